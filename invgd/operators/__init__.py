"""PyLops operators for blur, derivatives and diffusion, in any number of dimensions."""

from invgd.operators import psf
from invgd.operators._blur import Blur
from invgd.operators._differences import Gradient, Hessian
from invgd.operators._diffusion import Diffusion
from invgd.operators._nonlinear import NonlinearOperator
from invgd.operators._nonlocal import NonlocalGradient

__all__ = [
    "Blur",
    "Diffusion",
    "Gradient",
    "Hessian",
    "NonlinearOperator",
    "NonlocalGradient",
    "psf",
]
