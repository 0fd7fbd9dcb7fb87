"""Forward models that are not linear."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.operators.base import as_operator, forward
from invgd.operators.finite_differences import by_differences


class NonlinearOperator:
    """A forward model F, for `Problem`. The solvers freeze its Jacobian, as Gauss and Newton do.

    Args:
        function: From a model of shape `dims` to data of shape `dimsd`, or the same flat.
        jacobian: From a model to the Jacobian of F there: a PyLops or SciPy operator, a dense or
            sparse matrix, or `None` for the identity. With no such function, `None`, it is taken
            by finite differences, which cost one evaluation of F for each unknown.
        dims: The shape of the model.
        dimsd: The shape of the data.

    >>> square = NonlinearOperator(np.square, lambda x: np.diag(2 * x), 2, 2)
    >>> square([1.0, 3.0])
    array([1., 9.])
    """

    is_complex = False  # Whether the model is known to be, before a start says so.

    def __init__(
        self,
        function: Callable[[NDArray], ArrayLike],
        jacobian: Callable[[NDArray], Any] | None,
        dims: int | tuple[int, ...],
        dimsd: int | tuple[int, ...],
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function of the model, got {function!r}")
        if jacobian is not None and (not callable(jacobian) or hasattr(jacobian, "rmatvec")):
            raise TypeError(
                f"jacobian must be a function of the model, or None for finite differences, got "
                f"{jacobian!r}"
            )
        self.function, self.jacobian = function, jacobian
        self.dims, self.dimsd = check.shape("dims", dims), check.shape("dimsd", dimsd)
        self.shape = math.prod(self.dimsd), math.prod(self.dims)

    def __call__(self, x: ArrayLike) -> NDArray:
        """F(x), shaped as `dimsd`."""
        output = np.asarray(self.function(self._model(x)))
        if not check.fits(output.shape, self.dimsd):
            raise ValueError(f"function returned shape {output.shape}, but dimsd is {self.dimsd}")
        return output.reshape(self.dimsd)

    def linearised(self, x: ArrayLike) -> pylops.LinearOperator:
        """The Jacobian at x, as a PyLops operator."""
        if self.jacobian is None:
            return by_differences(self, self._model(x))
        given = self.jacobian(self._model(x))
        jacobian = as_operator(
            "the result of jacobian", pylops.Identity(self.shape[1]) if given is None else given
        )
        if jacobian.shape != self.shape:
            raise ValueError(
                f"jacobian returned shape {jacobian.shape}, but {self.shape[0]} data and "
                f"{self.shape[1]} unknowns need {self.shape}"
            )
        return jacobian

    def _model(self, x: ArrayLike) -> NDArray:
        """A copy, since a Jacobian may keep it while the solver moves on."""
        return np.array(x).reshape(self.dims)

    def __repr__(self) -> str:
        return f"NonlinearOperator({shape_text(self.dims)} -> {shape_text(self.dimsd)})"


def predict(operator: Any, x: NDArray) -> NDArray:
    """The flat output of any forward model, or of `None` for the identity, on a flat x."""
    if isinstance(operator, NonlinearOperator):
        return operator(x).ravel()
    return x if operator is None else forward(operator, x)


def linearised(operator: Any, x: NDArray) -> pylops.LinearOperator | None:
    """The Jacobian of any forward model, which for a linear one is itself."""
    return operator.linearised(x) if isinstance(operator, NonlinearOperator) else operator


def behind(outer: pylops.LinearOperator, operator: Any) -> Any:
    """Any forward model, and then a linear operator."""
    if not isinstance(operator, NonlinearOperator):
        return outer if operator is None else outer @ operator
    model = NonlinearOperator(
        lambda x: forward(outer, operator(x).ravel()),
        lambda x: outer @ operator.linearised(x),
        operator.dims,
        operator.dimsd,
    )
    model.is_complex = operator.is_complex
    return model
