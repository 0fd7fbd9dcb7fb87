import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, signal
from skimage.restoration import wiener

from invgd import deblur, psf

# Neither symmetric nor square, so that a flipped or shifted kernel would show.
KERNEL = psf.motion(11, 20) * np.linspace(0.3, 1, 11)
KERNEL /= KERNEL.sum()


def photographed(scene, sigma=2.0):
    """The truth and a picture whose borders hold light from outside the frame."""
    blurred = signal.convolve(scene, KERNEL, "valid")
    return scene[2:-2, 5:-5], blurred + np.random.default_rng(0).normal(0, sigma, blurred.shape)


def test_real_borders(photo, psnr):
    truth, image = photographed(photo)
    result = deblur(image, KERNEL)
    padded = np.pad(image, 20, "symmetric")
    peers = [
        wiener(padded, KERNEL, b, clip=False)[20:-20, 20:-20] for b in np.geomspace(1e-3, 1, 9)
    ]
    assert psnr(result, truth) > max(psnr(peer, truth) for peer in peers) + 3
    assert psnr(result, truth) > psnr(deblur(image, KERNEL, boundary="periodic"), truth) + 4
    others = [deblur(image, KERNEL, beta=result.beta * factor) for factor in (0.4, 0.7, 1.4, 2.5)]
    assert psnr(result, truth) > max(psnr(other, truth) for other in others) - 0.3
    assert psnr(deblur(image, KERNEL, method="nonlocal"), truth) > psnr(result, truth) + 0.4


@pytest.mark.parametrize(
    ("boundary", "mode"), [("periodic", "wrap"), ("reflect", "reflect"), ("zero", "constant")]
)
def test_known_boundaries(photo, rng, psnr, boundary, mode):
    image = ndimage.convolve(photo, KERNEL, mode=mode) + rng.normal(size=photo.shape)
    assert psnr(deblur(image, KERNEL, boundary=boundary), photo) > psnr(image, photo) + 8


def test_even_kernel_is_centred_as_in_scipy(photo, rng, psnr):
    kernel = psf.gaussian((4, 6), 1.0)
    image = ndimage.convolve(photo, kernel) + rng.normal(size=photo.shape)
    assert psnr(deblur(image, kernel), photo) > psnr(image, photo) + 5


@pytest.mark.parametrize("quality", [None, 95, 75])
def test_errors_of_rounding_and_jpeg_are_not_amplified(photo, psnr, quality):
    scene = photo.copy()
    scene[:75] = 200  # A flat sky, which shows no noise at all.
    image = ndimage.convolve(scene, psf.disk(4)).round().astype(np.uint8)
    if quality:
        image = imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(image, quality))[3:, 5:]
    truth = scene[-60:, -image.shape[1] :]
    assert psnr(deblur(image, psf.disk(4)).x[-60:], truth) > psnr(image[-60:], truth) + 1.5


def test_kernel_in_counts_is_normalised(photo):
    _, image = photographed(photo)
    result = deblur(image, 4096 * KERNEL)
    assert_allclose(result.psf, KERNEL)
    assert_allclose(result.x, deblur(image, KERNEL).x)


def test_kernel_that_sums_to_zero_is_kept_with_a_warning(photo):
    image = ndimage.convolve(photo, psf.laplacian(0.2), mode="wrap")
    with pytest.warns(UserWarning, match="sums to zero.*mean is lost"):
        result = deblur(image, psf.laplacian(0.2), boundary="periodic", beta=0.01)
    assert_allclose(result.psf, psf.laplacian(0.2))
    assert np.corrcoef(result.x.ravel(), photo.ravel())[0, 1] > 0.5


def test_saturated_highlights_do_not_ring(photo, psnr):
    scene, far = photo.copy(), np.ones(photo.shape, bool)
    for y, x in (30, 40), (90, 80), (60, 100):
        scene[y : y + 3, x : x + 3], far[y - 8 : y + 11, x - 14 : x + 17] = 4000, False
    (truth, image), far = photographed(scene), far[2:-2, 5:-5]
    clipped = np.minimum(image, 255)
    ours = psnr(deblur(clipped, KERNEL).x[far], truth[far])
    assert ours > psnr(deblur(clipped, KERNEL, saturation=None).x[far], truth[far]) + 1.5
    assert ours > psnr(deblur(photographed(photo)[1], KERNEL).x[far], truth[far]) - 1.5


@pytest.mark.parametrize("blocks", [(30,), (4, 4, 4)], ids=str)
def test_signals_and_volumes(rng, psnr, blocks):
    truth = np.kron(rng.uniform(0, 255, blocks), np.ones((30,) if len(blocks) == 1 else (7, 7, 7)))
    kernel = psf.gaussian((7,) * truth.ndim, 1.2)
    image = ndimage.convolve(truth, kernel) + rng.normal(size=truth.shape)
    assert psnr(deblur(image, kernel), truth) > psnr(image, truth) + 4


@pytest.mark.parametrize(
    ("kernel", "options", "cause"),
    [
        (np.zeros((3, 3)), {}, "psf is all zero"),
        (np.ones((3, 3, 3)), {}, "psf has shape"),
        ("motion:9,0", {}, "psf must be an array"),
        (KERNEL, {"boundary": "valid"}, "boundary"),
        (KERNEL, {"saturation": "yes"}, "saturation"),
    ],
)
def test_bad_input(kernel, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        deblur(np.ones((20, 20)), kernel, **options)
