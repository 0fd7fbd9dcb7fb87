"""Inverse problems with nothing to tune.

Recipes (`denoise`, `deblur`, `deblur_blind`) take an image and choose the rest. They are built
from the same parts that you have: operators, a `Regularizer`, a `Problem` and `solve`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

__all__ = [
    "Cauchy",
    "Charbonnier",
    "ConvergenceWarning",
    "Denoiser",
    "Huber",
    "Interrupted",
    "Lp",
    "Noise",
    "Problem",
    "Quadratic",
    "Regularizer",
    "Result",
    "Tukey",
    "Uncertainty",
    "calibrate",
    "deblur",
    "deblur_blind",
    "denoise",
    "diffuse",
    "estimate_noise",
    "psf",
    "restore_file",
    "solve",
    "solve_each",
    "uncertainty",
]

if TYPE_CHECKING:
    from invgd._checks import ConvergenceWarning
    from invgd.error_bars import Uncertainty, uncertainty
    from invgd.jobs.call import restore_file
    from invgd.noise import Noise
    from invgd.objective import (
        Cauchy,
        Charbonnier,
        Denoiser,
        Huber,
        Lp,
        Problem,
        Quadratic,
        Regularizer,
        Tukey,
    )
    from invgd.operators import psf
    from invgd.recipes import deblur, deblur_blind, denoise, estimate_noise
    from invgd.solvers import Interrupted, Result, solve_each
    from invgd.solvers.calibrate import calibrate
    from invgd.solvers.solve import diffuse, solve

# Names load on first use: PyLops and Numba take a second to import, and `--help` needs neither.
_HOMES = {
    "_checks": ["ConvergenceWarning"],
    "recipes": ["deblur", "deblur_blind", "denoise", "estimate_noise"],
    "error_bars": ["Uncertainty", "uncertainty"],
    "jobs.call": ["restore_file"],
    "noise": ["Noise"],
    "objective": [
        *("Cauchy", "Charbonnier", "Huber", "Lp", "Quadratic", "Tukey"),
        *("Denoiser", "Problem", "Regularizer"),
    ],
    "operators": ["psf"],
    "solvers": ["Interrupted", "Result", "calibrate", "diffuse", "solve", "solve_each"],
}


def __getattr__(name: str) -> Any:
    if name in ("io", "operators", "solvers"):
        return import_module(f"invgd.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"invgd.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'invgd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "io", "operators", "solvers"]
