"""PyLops operators for blur, derivatives and diffusion, in any number of dimensions."""

from invgd.operators import psf
from invgd.operators.blur import Blur
from invgd.operators.differences import Gradient, Hessian
from invgd.operators.diffusion import Diffusion
from invgd.operators.nonlinear import NonlinearOperator
from invgd.operators.nonlocal_gradient import NonlocalGradient

__all__ = [
    "Blur",
    "Diffusion",
    "Gradient",
    "Hessian",
    "NonlinearOperator",
    "NonlocalGradient",
    "psf",
]
