"""Solvers for any `Problem`, and the choice of β. Nothing here knows of images."""

from invgd.solvers.beta.formula import estimate_beta
from invgd.solvers.figures import along as along
from invgd.solvers.figures import panels as panels
from invgd.solvers.figures import picture as picture
from invgd.solvers.figures import shared_out as shared_out
from invgd.solvers.frozen_system import FrozenSystem as FrozenSystem
from invgd.solvers.labelled import axes_of as axes_of
from invgd.solvers.labelled import by_name as by_name
from invgd.solvers.labelled import dataset as dataset
from invgd.solvers.methods.admm import ADMM
from invgd.solvers.methods.augmented_lagrangian import AugmentedLagrangian
from invgd.solvers.methods.dense import Inverse as Inverse
from invgd.solvers.methods.dense import real_matrix as real_matrix
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.methods.irls import IRLS
from invgd.solvers.methods.newton import is_small as is_small
from invgd.solvers.methods.nonlinear_cg import NonlinearCG
from invgd.solvers.methods.scaled_descent import ScaledDescent
from invgd.solvers.methods.split_bregman import SplitBregman
from invgd.solvers.methods.split_bregman import can_split as can_split
from invgd.solvers.named import as_plain as as_plain
from invgd.solvers.path import BetaPath
from invgd.solvers.products import counted as counted
from invgd.solvers.result import Result
from invgd.solvers.run import Solver
from invgd.solvers.solve import checked_solver as checked_solver
from invgd.solvers.solve import diffuse, iterate, solve
from invgd.solvers.sweep import beta_path
from invgd.solvers.watch import Callback as Callback
from invgd.solvers.watch import checked_callback as checked_callback

__all__ = [
    "ADMM",
    "IRLS",
    "AugmentedLagrangian",
    "BetaPath",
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
