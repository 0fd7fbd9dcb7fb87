"""An objective's operators as matrices, if factorising them costs less than iterating would.

Costs are nominal seconds, reckoned from sizes alone, so that a choice never depends on the machine.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import as_real
from invgd.linalg.banded import band_cost
from invgd.linalg.dense import dense_cost
from invgd.linalg.direct import factoriser
from invgd.linalg.matrices import Matrix, aligned
from invgd.linalg.sparse import LONGEST_ROW, MOST_ENTRIES, least_bandwidth
from invgd.objective.lower import Objective

USUAL_PRODUCTS = 400  # Of an iterative solve.
_FACTORISATIONS = 40  # Those of a direct one that is not quadratic.


@dataclass(frozen=True, eq=False)
class Structure:
    """The data's matrix, and then each term's: the smooth ones, the others, and the limits."""

    key: tuple[Any, ...]
    operators: tuple[Any, ...]  # They are kept, so that their numbers in the key stay theirs.
    matrices: list[Matrix]
    factoriser: Any


def ordered_terms(objective: Objective) -> list[Any]:
    return objective.smooth + sorted(objective.proximal, key=lambda term: bool(term.limits))


def structure_within(
    objective: Objective, x: NDArray, products: float, most_formed: float = math.inf
) -> Structure | None:
    """If a direct solve costs no more than iterations that take so many `products`.

    At most `most_formed` products may go to forming a matrix.
    """
    terms, size = ordered_terms(objective), as_real(x).size
    operators = objective.operator, *(term.operator for term in terms)
    rows = objective.data.size + sum(x.size if D is None else D.shape[0] for D in operators[1:])
    # Iterations end far sooner on a quadratic, too.
    count = _FACTORISATIONS / (8 if objective.is_quadratic and not objective.bounds else 1)
    # Iterations are slow to pass signal among unknowns, and to find which constraints hold.
    slowness = 4 if objective.unknowns or objective.proximal else 2 if objective.bounds else 1
    allowed = products * slowness / 2 * (1e-4 * (1 + len(objective.terms)) + 4e-8 * rows)
    band = max(map(least_bandwidth, operators))
    if count * band_cost(size, band) > allowed:
        return None
    of_columns = USUAL_PRODUCTS * 5e-10 * size * objective.data.size
    may_be_dense = count * dense_cost(size) <= allowed + of_columns
    found = structure_of(objective, x, min(products, most_formed) * may_be_dense)
    if found is None:
        return None
    plan, entries = found.factoriser, sum(each.rows.size for each in found.matrices)
    varies = [not objective.is_least_squares, *(not term.is_quadratic for term in terms)]
    forming = sum(c * (count if v else 1) for c, v in zip(plan.forming, varies, strict=True))
    is_cheap = count * plan.cost + forming <= allowed + products * 5e-10 * entries
    return found if is_cheap and plan.entries <= max(MOST_ENTRIES, LONGEST_ROW * size) else None


def structure_of(objective: Objective, x: NDArray, most: float = math.inf) -> Structure | None:
    """`None` if a matrix takes over the `most` products to form, or is huge."""
    terms, known = ordered_terms(objective), objective.matrices
    operators = objective.operator, *(term.operator for term in terms)
    x = x.astype(np.result_type(x, float), copy=False)
    key = as_real(x).size, np.iscomplexobj(objective.data), *map(id, operators)
    if known.last and known.last.key == key:
        return known.last
    matrices = []
    for term in terms:  # The user's operator comes last, since its products are what counts.
        if (matrix := known.of(term.operator, x, most)) is None:
            return None
        matrices.append(_grouped(matrix, term.groups) if term.is_smooth else matrix)
    if (data := known.of(objective.operator, x, most, is_costly=True)) is None:
        return None
    data = data.complexified() if np.iscomplexobj(objective.data) else data
    matrices.insert(0, _grouped(data, None))
    may_band = all(term.limits for term in objective.proximal)
    known.last = Structure(
        key, operators, matrices, factoriser([m.rows for m in matrices], may_band)
    )
    return known.last


def _grouped(matrix: Matrix, groups: NDArray | None) -> Matrix:
    """Newton's method mixes the rows of a group, and the two parts of a complex number."""
    if matrix.is_complex:
        groups = (np.arange(matrix.rows.shape[0] // 2) if groups is None else groups).repeat(2)
    return matrix if groups is None else Matrix(aligned(matrix.rows, groups), matrix.is_complex)
