"""Counting how often the user's operator is applied."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from invgd.objective.data import for_each_operator
from invgd.objective.problem import Problem
from invgd.operators.base import Operator, backward, before_product, factors, forward, matrix_of
from invgd.operators.nonlinear import NonlinearOperator

_REMEMBERED = 1 << 24  # Bytes.


def counted(problem: Problem) -> tuple[Problem, Callable[[], int]]:
    """The same problem, and a function that tells its products from now on."""
    found: dict[int, Any] = {}

    def noted(A: Any) -> Any:
        return found.setdefault(id(A), _CountedModel(A) if isinstance(A, NonlinearOperator) else A)

    operators = for_each_operator(problem.arguments["operator"], noted)
    distinct = [A for A in found.values() if A is not None]
    if any(isinstance(A, _CountedModel) for A in distinct):
        problem = problem.replace(operator=operators)
    before = sum(map(_count, distinct))
    return problem, lambda: sum(map(_count, distinct)) - before


def _count(operator: Any) -> int:
    """PyLops counts on the whole or on each factor, whichever is called."""
    if isinstance(operator, _CountedModel):
        return operator.count
    each = factors(operator)
    return (
        operator.matvec_count + operator.rmatvec_count + (len(each) > 1 and min(map(_count, each)))
    )


class _CountedModel(NonlinearOperator):
    def __init__(self, model: NonlinearOperator) -> None:
        super().__init__(model.function, model.jacobian, model.dims, model.dimsd)
        self._given, self.count, self.is_complex = model, 0, model.is_complex
        self._outputs: dict[bytes, NDArray] = {}
        self._last: tuple[Any, Any] = None, None  # A model's key, and its Jacobian.

    def __call__(self, x: Any) -> NDArray:
        """No model is simulated twice, as long as the outputs fit in a little memory."""
        if (key := _key_of(x)) not in self._outputs:
            before_product.get()()
            self.count += 1
            output = np.array(self._given(x))
            while len(self._outputs) > max(_REMEMBERED // (output.nbytes + 200), 3):
                del self._outputs[next(iter(self._outputs))]
            self._outputs[key] = output
        return self._outputs[key].copy()

    def __repr__(self) -> str:
        return repr(self._given)

    def linearised(self, x: Any) -> pylops.LinearOperator:
        if (key := _key_of(x)) != self._last[0]:
            if (
                self.jacobian is None
            ):  # Its differences are counted, and their matrix costs nothing.
                self._last = key, super().linearised(x)
            else:
                self._last = key, _CountedJacobian(self._given.linearised(x), self)
        return self._last[1]


def _key_of(x: Any) -> bytes:
    return hashlib.blake2b(
        np.asarray(x, np.result_type(x, float)).tobytes(), digest_size=16
    ).digest()


class _CountedJacobian(Operator):
    def __init__(self, jacobian: pylops.LinearOperator, model: _CountedModel) -> None:
        dtype = np.result_type(jacobian.dtype, np.float32)
        super().__init__(jacobian.shape[1:], jacobian.shape[:1], dtype)
        self._jacobian, self._model = jacobian, model
        self.A, self.explicit = matrix_of(jacobian), jacobian.explicit

    def _forward(self, x: NDArray) -> NDArray:
        self._model.count += 1
        return np.array(forward(self._jacobian, x))

    def _backward(self, y: NDArray) -> NDArray:
        self._model.count += 1
        return np.array(backward(self._jacobian, y, real=False))
