"""The paper's closed formula for β."""

import numpy as np
from numpy.typing import ArrayLike

from invgd import _checks as check
from invgd.objective.regularizer import Regularizer


def estimate_beta(smoothed: ArrayLike, data: ArrayLike, regularizer: Regularizer) -> float:
    """The paper's β for denoising: the one that keeps the misfit of `smoothed` as it is.

    β = −‖m − b‖² / ⟨m − b, ∇R(m)⟩. It is about twice the β with the least error.

    Args:
        smoothed: m, the data after a few steps of `diffuse`.
        data: b, the noisy data.
        regularizer: R.
    """
    model = check.finite_array("smoothed", smoothed, allow_complex=True)
    noisy = check.finite_array("data", data, allow_complex=True)
    if not check.fits(model.shape, noisy.shape):
        raise ValueError(f"smoothed has shape {model.shape}, but data has shape {noisy.shape}")
    residual = model.ravel().astype(np.result_type(model, noisy, float)) - noisy.ravel()
    if not residual.any():
        return 0.0
    pull = -float(np.sum((residual.conj() * regularizer.gradient(model).ravel()).real))
    if pull <= 0:
        raise ValueError("smoothed must be a smoothed copy of data: the formula gives no β above 0")
    return float(np.sum(np.abs(residual) ** 2)) / pull
