import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from invgd._kernels import fft, wide_fft
from invgd._kernels.threads import limited_to

sides = st.sampled_from([16, 18, 25, 27, 28, 33, 45, 49, 60, 77, 81, 128])


@given(st.lists(sides, min_size=2, max_size=3), st.integers(1, 3), st.booleans())
@pytest.mark.slow
def test_the_wide_transform_is_numpys(grid, channels, skips_first):
    x = np.random.default_rng(0).standard_normal((channels, *grid), np.float32)
    axes = tuple(range(1 + (skips_first and len(grid) == 3), x.ndim))
    expected = np.fft.rfftn(x.astype(float), axes=axes)
    spectrum = wide_fft.forward(x, axes)
    assert np.abs(spectrum - expected).max() < 1e-6 * np.abs(expected).max()
    spectrum[..., 0] += 1j * x[..., 0]  # No real array has such a spectrum.
    expected = np.fft.irfftn(spectrum.astype(complex), [x.shape[a] for a in axes], axes)
    assert np.abs(wide_fft.inverse(spectrum, x.shape[-1], axes) - expected).max() < 1e-5


@pytest.mark.parametrize(("shape", "is_wide"), [((540, 600), True), ((533, 600), False)])
def test_either_transform_pads_and_ignores_the_threads(shape, is_wide, rng):
    assert wide_fft.suits(shape, (0, 1)) == is_wide
    x, spectra = rng.standard_normal((530, 591), np.float32), []
    for count in (1, 3):
        with limited_to(count):
            spectra.append(fft.forward(x, shape, (0, 1)))
    assert np.array_equal(*spectra)
    assert np.abs(spectra[0] - np.fft.rfft2(x.astype(float), shape)).max() < 1e-2
