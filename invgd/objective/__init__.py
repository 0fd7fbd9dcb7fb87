"""What is minimised: penalties, regularizers, data terms and the `Problem` that joins them."""

from invgd.objective.denoiser import Denoiser
from invgd.objective.functions.penalties import Cauchy, Charbonnier, Huber, Lp, Quadratic, Tukey
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer

__all__ = [
    "Cauchy",
    "Charbonnier",
    "Denoiser",
    "Huber",
    "Lp",
    "Problem",
    "Quadratic",
    "Regularizer",
    "Tukey",
]
