"""Solvers for any `Problem`, and the choice of β. Nothing here knows of images."""

from invgd.solvers.beta.formula import estimate_beta
from invgd.solvers.calibrate import calibrate as calibrate
from invgd.solvers.each import solve_each as solve_each
from invgd.solvers.figures import along as along
from invgd.solvers.figures import panels as panels
from invgd.solvers.figures import picture as picture
from invgd.solvers.figures import shared_out as shared_out
from invgd.solvers.labelled import axes_of as axes_of
from invgd.solvers.labelled import by_name as by_name
from invgd.solvers.labelled import dataset as dataset
from invgd.solvers.loop import Solver
from invgd.solvers.loop import finish as finish
from invgd.solvers.methods.default import ADMM, AugmentedLagrangian
from invgd.solvers.methods.gradient_descent import GradientDescent
from invgd.solvers.methods.irls import IRLS
from invgd.solvers.methods.nonlinear_cg import NonlinearCG
from invgd.solvers.methods.scaled_descent import ScaledDescent
from invgd.solvers.methods.split_bregman import SplitBregman
from invgd.solvers.methods.split_bregman import can_split as can_split
from invgd.solvers.monitor import Callback as Callback
from invgd.solvers.monitor import Interrupted as Interrupted
from invgd.solvers.monitor import checked_callback as checked_callback
from invgd.solvers.named import balanced as balanced
from invgd.solvers.path import BetaPath
from invgd.solvers.products import counted as counted
from invgd.solvers.result import Result
from invgd.solvers.solve import checked_solver as checked_solver
from invgd.solvers.solve import diffuse, iterate, solve
from invgd.solvers.stopping import Drift as Drift
from invgd.solvers.sweep import beta_path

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
