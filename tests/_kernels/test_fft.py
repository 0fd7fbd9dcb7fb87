import numpy as np

from invgd._kernels import fft
from invgd._kernels.threads import limited_to


def test_the_transform_pads_and_ignores_the_threads(rng):
    x, shape, spectra = rng.standard_normal((730, 591), np.float32), (750, 600), []
    for count in (1, 3):
        with limited_to(count):
            spectra.append(fft.forward(x, shape, (0, 1)))
    assert np.abs(spectra[0] - spectra[1]).max() < 1e-2
    assert np.abs(spectra[0] - np.fft.rfft2(x.astype(float), shape)).max() < 1e-2
