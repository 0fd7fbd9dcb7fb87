"""Solvers for any `Problem`, and the choice of β. Nothing here knows of images."""

from invgd.solvers._admm import ADMM
from invgd.solvers._bregman import SplitBregman
from invgd.solvers._bregman import can_split as can_split
from invgd.solvers._descent import GradientDescent, NonlinearCG
from invgd.solvers._driver import Solver
from invgd.solvers._irls import IRLS
from invgd.solvers._lagrangian import AugmentedLagrangian
from invgd.solvers._result import Result
from invgd.solvers._scaled import ScaledDescent
from invgd.solvers._solve import checked_solver as checked_solver
from invgd.solvers._solve import diffuse, iterate, solve
from invgd.solvers._watch import Callback as Callback
from invgd.solvers._watch import checked_callback as checked_callback
from invgd.solvers.beta.formula import estimate_beta
from invgd.solvers.beta.path import beta_path

__all__ = [
    "ADMM",
    "IRLS",
    "AugmentedLagrangian",
    "GradientDescent",
    "NonlinearCG",
    "Result",
    "ScaledDescent",
    "Solver",
    "SplitBregman",
    "beta_path",
    "diffuse",
    "estimate_beta",
    "iterate",
    "solve",
]
