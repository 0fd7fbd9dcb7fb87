"""Block Jacobi: each of several unknowns gets the preconditioner that suits it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.quadratic import Inverse, QuadraticForm


def by_unknown(form: QuadraticForm, build: Callable[[QuadraticForm], Inverse]) -> Inverse:
    """`build` makes the inverse of one diagonal block."""
    unknowns, inverses = form.data.unknowns, []
    for name in unknowns.dims:
        terms = [(factor, *gram.blocks[name]) for factor, gram in form.terms]
        kept = [(f * gain, gram) for n, (f, gain, gram) in enumerate(terms) if gain or n == 0]
        free = None if form.free is None else form.free[unknowns.place(name)]
        inverses.append((unknowns.place(name), build(replace(form, terms=kept, free=free))))

    def inverse(residual: NDArray) -> NDArray:
        return np.concatenate([each(residual[place]) for place, each in inverses])

    return inverse
