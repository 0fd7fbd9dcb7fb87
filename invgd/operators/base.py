"""What our operators share, and the way in for everyone else's."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import pylops
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import DTypeLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd._kernels.loops import Loops

_ONE = pylops.Identity(1)  # PyLops does not export the classes of its compositions.
_PRODUCT, _SUM, _SCALED = type(_ONE @ _ONE), type(_ONE + _ONE), type(2 * _ONE)
#: Called before each product, so that a solve can keep to its budget.
before_product: ContextVar[Callable[[], None]] = ContextVar("before_product", default=lambda: None)


class Operator(pylops.LinearOperator):
    """A PyLops operator written on shaped arrays. The output keeps the input's precision."""

    is_adjoint_proven = True  # Not if it is built on a user's code.

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...], dtype: DTypeLike) -> None:
        if np.dtype(dtype).char not in "fdFD":
            raise TypeError(f"dtype must be float32, float64 or complex, got {np.dtype(dtype)}")
        super().__init__(dtype=np.dtype(dtype), dims=dims, dimsd=dimsd, name=type(self).__name__)

    def _forward(self, x: NDArray) -> NDArray:
        raise NotImplementedError

    def _backward(self, y: NDArray) -> NDArray:
        raise NotImplementedError

    def _details(self) -> list[str]:
        return []

    def _matvec(self, x: NDArray) -> NDArray:
        return self._forward(self._floating(x).reshape(self.dims)).ravel()

    def _rmatvec(self, y: NDArray) -> NDArray:
        return self._backward(self._floating(y).reshape(self.dimsd)).ravel()

    def _floating(self, x: NDArray) -> NDArray:
        return np.asarray(x, check.working_dtype(x.dtype) if x.dtype.kind in "fc" else self.dtype)

    def __repr__(self) -> str:
        shapes = f"{shape_text(self.dims)} -> {shape_text(self.dimsd)}"
        return f"{type(self).__name__}({', '.join([shapes, *self._details(), str(self.dtype)])})"


class Differences(Operator):
    """A stack of k local differences, `dimsd == (k, *dims)`, that has fused kernels."""

    axes: tuple[int, ...]

    def loops(self, gains: NDArray, coupled: bool) -> Loops | None:
        """Fused passes in the precision of `gains`, the squared weight of each channel.

        With `coupled`, the first axis holds the channels. `None` if no kernel fits.
        """
        raise NotImplementedError

    def gram(self, weights: NDArray) -> scipy.sparse.csr_array:
        """Dᵀ diag(weights) D, for weights shaped as `dimsd`."""
        raise NotImplementedError

    def gram_diagonal(self, weights: NDArray) -> NDArray:
        raise NotImplementedError

    def gram_spectrum(self, frequencies: list[NDArray]) -> NDArray:
        """The transfer function closest to DᵀD, on a mesh of angular frequencies."""
        raise NotImplementedError


def as_operator(name: str, operator: Any) -> pylops.LinearOperator:
    """A PyLops operator from one, from a SciPy operator, or from a dense or sparse matrix."""
    if isinstance(operator, pylops.LinearOperator):
        if isinstance(operator.dims, tuple | list):
            return operator
        # PyLops' `apply_columns` gives a number for `dims`, which its own methods fail on.
        pair = operator.matvec, operator.rmatvec
        return pylops.FunctionOperator(*pair, *operator.shape, dtype=operator.dtype)
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        return pylops.aslinearoperator(operator)
    if scipy.sparse.issparse(operator):
        matrix = scipy.sparse.csr_array(operator)
        check.require_finite(name, matrix.data)
    elif is_matrix(operator):
        if isinstance(operator, list | tuple) and len(set(map(np.size, operator))) > 1:
            raise ValueError(f"{name} has rows of different lengths")
        matrix = check.finite_array(name, operator, allow_complex=True)
    else:
        raise TypeError(
            f"{name} must be a PyLops or SciPy LinearOperator or a matrix, got "
            f"{type(operator).__name__}; wrap a pair of functions in pylops.FunctionOperator, "
            f"or a function with no adjoint in NonlinearOperator(function, None, dims, dimsd)"
        )
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a 2-D matrix, got shape {matrix.shape}")
    return pylops.MatrixMult(matrix, dtype=np.result_type(matrix.dtype, np.float32))


def by_rows(values: NDArray, columns: NDArray, size: int) -> scipy.sparse.csr_array:
    """From equally many entries for each row, of which some may be zero or share a column."""
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), size))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def is_matrix(candidate: Any) -> bool:
    """Whether it is an array to NumPy. A list of operators is not, but one of rows is."""
    if not isinstance(candidate, list | tuple):
        return hasattr(candidate, "__array__") and not hasattr(candidate, "rmatvec")
    first: Any = candidate[0] if candidate else None
    if isinstance(first, list | tuple):
        return bool(first) and np.isscalar(first[0])
    return np.isscalar(first) or getattr(first, "ndim", None) == 1


def forward(operator: pylops.LinearOperator, x: NDArray) -> NDArray:
    """Ax. PyLops' real operators drop an imaginary part, so they get the two parts in turn."""
    return _in_kind(operator, x, is_adjoint=False)


def backward(operator: pylops.LinearOperator, y: NDArray, real: bool) -> NDArray:
    """Aᴴy; its real part is the adjoint for a real model."""
    try:
        x = _in_kind(operator, y, is_adjoint=True)
    except (NotImplementedError, AttributeError) as error:
        # A PyLops subclass with no adjoint looks for one in the operator that it does not wrap.
        if isinstance(error, AttributeError) and error.name not in ("Op", "reshape"):
            raise
        raise TypeError(
            f"the operator {operator!r} has no adjoint; the solvers need rmatvec as well as matvec"
        ) from error
    return x.real if real else x


def _in_kind(operator: pylops.LinearOperator, x: NDArray, is_adjoint: bool) -> NDArray:
    """Factor by factor, each on a copy of its own in the type that it declares."""
    before_product.get()()
    for factor in factors(operator)[:: 1 if is_adjoint else -1]:
        product = factor.rmatvec if is_adjoint else factor.matvec
        x = product(x) if is_ours(factor) else _foreign(factor, product, x, is_adjoint)
    return x


def _foreign(
    operator: pylops.LinearOperator, product: Any, x: NDArray, is_adjoint: bool
) -> NDArray:
    if type(operator) in (_SUM, _SCALED) and hasattr(operator, "args"):
        # PyLops would hand their real factors complex vectors. It has not counted this product.
        first, second = operator.args
        y = np.array(_in_kind(first, x, is_adjoint))
        operator.matvec_count += 1
        if type(operator) is _SUM:
            return y + _in_kind(second, x, is_adjoint)
        return y * (np.conj(second) if is_adjoint else np.asarray(second)).item()
    if np.iscomplexobj(x) and operator.dtype.kind != "c" and operator.clinear:
        real, imaginary = (np.array(product(_for(operator, v))) for v in (x.real, x.imag))
        y = real + 1j * imaginary
    else:
        y = np.asarray(product(_for(operator, x)))
    if not (operator.explicit or np.isfinite(y).all()) and np.isfinite(x).all():
        name = f"{'the adjoint of ' * is_adjoint}the operator {operator!r}"
        check.require_finite(f"the output of {name}", y)
    return y


def _for(operator: pylops.LinearOperator, x: NDArray) -> NDArray:
    """A copy, since an operator may work in place. A matrix takes any precision."""
    takes_any = operator.explicit or isinstance(operator, pylops.Identity)
    like = x.dtype if takes_any or operator.dtype.kind not in "fc" else operator.dtype
    is_complex = np.iscomplexobj(x) or (operator.dtype.kind == "c" and operator.clinear)
    return x.astype(np.result_type(np.zeros(0, like).real.dtype, 1j if is_complex else 1.0))


def factors(operator: pylops.LinearOperator) -> list[pylops.LinearOperator]:
    """The factors of a product, from left to right."""
    if type(operator) is _PRODUCT and hasattr(operator, "args"):
        return [factor for side in operator.args for factor in factors(side)]
    return [operator]


def is_ours(operator: pylops.LinearOperator) -> bool:
    """Whether the adjoint is known to be exact and each call returns a new array."""
    return all(type(factor).__module__.startswith("invgd.") for factor in factors(operator))


def matrix_of(operator: pylops.LinearOperator) -> Any:
    """The dense or sparse matrix that an operator holds, or `None`."""
    matrix = getattr(operator, "A", None) if operator.explicit else None
    return matrix if getattr(matrix, "shape", None) == operator.shape else None
