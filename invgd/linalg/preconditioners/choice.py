"""From a user's `preconditioner` argument to a preconditioner, and the choice that "auto" makes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.linalg.preconditioners.by_unknown import by_unknown
from invgd.linalg.preconditioners.jacobi import jacobi
from invgd.linalg.preconditioners.multigrid import multigrid, regularizer_inverse
from invgd.linalg.preconditioners.spectral import cosine, fourier
from invgd.linalg.quadratic import Inverse, QuadraticForm
from invgd.operators.base import as_operator, forward

FEW_DIRECTIONS = 100  # As an operator's effective rank.
_CLEARLY = 0.1  # A difference between two mean logarithms that the probes' scatter cannot make.


class Kind(NamedTuple):
    build: Callable[[QuadraticForm], Inverse]
    approximation: str = "diagonal"  # Which of `Gram`'s it takes for the data term.


KINDS = {
    "amg": Kind(multigrid),
    "cosine": Kind(cosine, "cosine_spectrum"),
    "fourier": Kind(fourier, "fourier_spectrum"),
    "jacobi": Kind(jacobi),
    "regularizer": Kind(regularizer_inverse),
}


def checked_preconditioner(choice: Any) -> None:
    if isinstance(choice, str):
        check.one_of("preconditioner", choice, ["auto", *KINDS])
    elif choice is not None:
        as_operator("preconditioner", choice)


def is_named(choice: Any, *names: str | None) -> bool:
    """A matrix cannot be compared with a name."""
    return isinstance(choice, str | None) and choice in names


def kind_of(choice: Any, form: QuadraticForm) -> Kind:
    if choice is None:
        return Kind(lambda _: lambda residual: residual)
    if not isinstance(choice, str):
        given = _given(choice, np.prod(form.data.dims))
        return Kind(lambda _: given)
    if choice in ("amg", "regularizer") and any(g.matrix is None for _, g in form.priors):
        check.warn(
            f"preconditioner={choice!r} gets only the diagonal of a regularizer whose operator is "
            f"not sparse: give that as a sparse matrix if it is one, or use 'auto'"
        )
    if choice == "auto" and form.data.unknowns:
        return Kind(lambda whole: by_unknown(whole, lambda one: KINDS[closest(one)].build(one)))
    return KINDS[closest(form) if choice == "auto" else choice]


def closest(form: QuadraticForm) -> str:
    """The name of the preconditioner whose basis comes nearest to making the data term diagonal.

    In every basis the diagonal has the matrix's trace, and by Hadamard's inequality at least its
    determinant. So the nearest has the least mean logarithm.
    """
    data = form.data
    is_grid = all(gram.is_even_stencil or gram.operator is None for _, gram in form.priors)
    if data.blur is not None and data.blur.boundary == "periodic":
        return "fourier"
    if not is_grid and data.effective_rank < FEW_DIRECTIONS:
        return "amg"
    is_grid &= len(data.dims) > 1  # Along a line, multigrid is a quick and exact factorisation.
    scores = {
        "amg": _mean_logarithm(data.diagonal) + (_CLEARLY if is_grid else -_CLEARLY),
        "cosine": _mean_logarithm(data.cosine_spectrum),
        "fourier": _mean_logarithm(data.fourier_spectrum) + _CLEARLY,
    }
    return min(scores, key=scores.__getitem__)


def _mean_logarithm(values: NDArray) -> float:
    return float(np.mean(np.log(values / (values.mean() or 1) + 1e-6)))


def _given(choice: Any, size: Any) -> Inverse:
    operator = as_operator("preconditioner", choice)
    if operator.shape != (size, size):
        raise ValueError(
            f"preconditioner has shape {operator.shape}, but the model has {size} entries"
        )

    def inverse(residual: NDArray) -> NDArray:
        result = forward(operator, residual)
        return np.array(result if np.iscomplexobj(residual) else result.real, residual.dtype)

    return inverse
