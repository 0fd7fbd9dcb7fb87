"""Solvers for any `Problem`, and the choice of β. Nothing here knows of images."""

from invgd.solvers._descent import GradientDescent, NonlinearCG
from invgd.solvers._irls import IRLS
from invgd.solvers._result import Result
from invgd.solvers._solve import diffuse, solve
from invgd.solvers.beta.path import beta_path
from invgd.solvers.beta.search import estimate_beta

__all__ = [
    "IRLS",
    "GradientDescent",
    "NonlinearCG",
    "Result",
    "beta_path",
    "diffuse",
    "estimate_beta",
    "solve",
]
