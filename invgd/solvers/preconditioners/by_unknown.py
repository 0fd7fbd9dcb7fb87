"""Block Jacobi: each of several unknowns gets the preconditioner that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.solvers.preconditioners.hessian import Hessian, Inverse


def by_unknown(hessian: Hessian, build: Callable[[Hessian], Inverse]) -> Inverse:
    """`build` makes the inverse of one diagonal block."""
    unknowns, inverses = hessian.data.unknowns, []
    for name in unknowns.dims:
        terms = [(factor, *gram.blocks[name]) for factor, gram in hessian.terms]
        kept = [(f * gain, gram) for n, (f, gain, gram) in enumerate(terms) if gain or n == 0]
        free = None if hessian.free is None else hessian.free[unknowns.place(name)]
        inverses.append((unknowns.place(name), build(replace(hessian, terms=kept, free=free))))

    def inverse(residual: NDArray) -> NDArray:
        return np.concatenate([each(residual[place]) for place, each in inverses])

    return inverse
