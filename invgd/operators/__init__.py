"""PyLops operators for blur, projections and derivatives, and ways to make your own."""

from invgd.operators import psf
from invgd.operators.autodiff import from_jax, from_torch
from invgd.operators.blur import Blur
from invgd.operators.differences import Gradient, Hessian
from invgd.operators.diffusion import Diffusion
from invgd.operators.distributed import Distributed
from invgd.operators.nonlinear import NonlinearOperator
from invgd.operators.nonlocal_gradient import NonlocalGradient
from invgd.operators.radon import Radon

__all__ = [
    "Blur",
    "Diffusion",
    "Distributed",
    "Gradient",
    "Hessian",
    "NonlinearOperator",
    "NonlocalGradient",
    "Radon",
    "from_jax",
    "from_torch",
    "psf",
]
