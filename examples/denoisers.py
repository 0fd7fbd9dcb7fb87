"""One problem under three priors: total variation, our denoiser, and one of scikit-image's."""

import numpy as np
from showcase import compare, square
from skimage import data
from skimage.restoration import denoise_nl_means

from invgd import Denoiser, Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient

rng = np.random.default_rng(0)
truth, sigma = square(data.astronaut()), 0.01
A = Blur(truth.shape, psf.motion(9, 30))
known = rng.random(truth.shape) < 0.5
b = np.where(known, rng.normal(A @ truth, sigma), 0)


def nonlocal_means(image: np.ndarray, sigma: float) -> np.ndarray:
    return denoise_nl_means(image, 5, 6, h=0.8 * sigma, sigma=sigma)


priors = {
    "Total variation": Regularizer(Gradient(truth.shape), Huber()),
    "Non-local means": Denoiser(nonlocal_means),
    "Denoiser()": Denoiser(),
}
results = {
    name: solve(Problem(A, b, prior, weights=known, sigma=sigma)) for name, prior in priors.items()
}

compare("denoisers", truth, results, data={"Blurred, and half lost": b})
