import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from invgd.jobs import quality


@pytest.mark.parametrize(
    ("shape", "channel_axis"),
    [((50,), None), ((20, 30), None), ((20, 30, 3), -1), ((9, 8, 7), None)],
)
def test_scores_agree_with_scikit_image(shape, channel_axis):
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 200, shape, np.uint8)
    image = truth + rng.integers(0, 50, shape, np.uint8)
    expected = structural_similarity(image, truth, channel_axis=channel_axis)
    assert quality.ssim(image, truth, 255, channel_axis) == pytest.approx(expected)
    assert quality.psnr(image, truth, 255) == pytest.approx(peak_signal_noise_ratio(truth, image))


def test_a_tiny_perfect_copy():
    image = np.arange(4.0).reshape(2, 2)
    assert quality.ssim(image, image, 3) == pytest.approx(1)
    assert quality.psnr(image, image, 3) == np.inf
