"""The minimum of a convex quadratic within bounds on x, and limits on rows times x."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from invgd._kernels.active_set import box_minima
from invgd.linalg.direct import MatrixForm
from invgd.linalg.sparse import identity, squared

_MOST_BARRIER_STEPS = 80
_STIFFNESS = 1e8  # Of a row that is held, beside the quadratic's own curvature along it.


class Face(NamedTuple):
    """A move d, and for each entry of x and then each row, what holds it."""

    d: NDArray
    sides: NDArray  # −1 at its lower end, 1 at its upper, and 0 between.
    forces: NDArray  # The multipliers of the rows alone.


class Program:
    """gradient·d + ½·dᵀHd, with `low` ≤ (d, Cd) ≤ `high`.

    C is the last `count` matrices of the form, where their weights are zero.
    """

    def __init__(self, form: MatrixForm, count: int) -> None:
        self.form, self._size = form, form.matrices[0].shape[1]
        self._limited: Sequence[Any] = form.matrices[len(form.matrices) - count :]
        self._cuts = np.cumsum([self._size] + [each.shape[0] for each in self._limited])[:-1]

    def minimum(self, gradient: NDArray, low: NDArray, high: NDArray, sides: NDArray) -> Face:
        """`sides` is a guess, which is right or soon corrected after a nearby solve."""
        form, size, self._low, self._high = self.form, self._size, low, high
        is_small_box = hasattr(form.factoriser, "gram") and not self._limited
        if not (is_small_box and size < 150) and (face := self._corrected(gradient, sides)):
            return face
        if is_small_box:
            hessian = form.factoriser.gram(form.matrices, form.weights, form.diagonal)
            d, slope, ends = np.zeros((1, size)), gradient[None].copy(), (self._low, self._high)
            if box_minima(hessian, slope, *ends, d, d[:0])[0] == 0:
                return Face(d[0], (d[0] == self._high) * 1 - (d[0] == self._low), d[0, :0])
        face = self._interior(gradient)
        return self._corrected(gradient, face.sides) or face

    def inverse(self, sides: NDArray) -> Any:
        """On a face."""
        if not sides[self._size :].any():
            return self.form.inverse(sides[: self._size] == 0)
        weights = np.append(np.zeros(self._size), self._stiffness(sides))
        return self._tied(weights).inverse(sides[: self._size] == 0)

    def _corrected(self, gradient: NDArray, sides: NDArray) -> Face | None:
        """A few primal–dual active-set steps (Hintermüller, Ito and Kunisch, 2002)."""
        low, high, size = self._low, self._high, self._size
        sides = np.where(low == high, -1, sides)
        counts: list[Any] = []  # Of the corrections, which must keep falling.
        while len(counts) < 3 or counts[-1] < 0.7 * counts[-3]:
            ends = np.where(sides < 0, low, np.where(sides > 0, high, 0))
            d, inverse, stiffness = ends[:size], self.inverse(sides), self._stiffness(sides)
            forces = np.zeros(stiffness.size)
            # The method of multipliers makes the stiff rows exact.
            for _ in range(3 if stiffness.any() else 1):
                trial = forces + stiffness * (self._outputs(d) - ends)[size:]
                d = d - inverse(self._slope(gradient, d, trial))
                forces += stiffness * ((outputs := self._outputs(d)) - ends)[size:]
            pushes = np.append(-self._slope(gradient, d, forces), forces)
            slack = 1e-12 * np.abs(outputs).max() * (np.arange(sides.size) >= size)
            crossed = (outputs > high + slack) * 1 - (outputs < low - slack)
            found = np.where(sides == 0, crossed, sides * ((sides * pushes >= 0) | (low == high)))
            if np.array_equal(found, sides):
                return Face(d, sides, forces)
            counts.append(np.count_nonzero(found != sides))
            sides = found
        return None

    def _interior(self, gradient: NDArray) -> Face:
        """Mehrotra's method (1992), for ends G·d ≥ h that are each in units of √energy."""
        form, size, total = self.form, self._size, self._low.size
        lower, upper = np.flatnonzero(self._low > -np.inf), np.flatnonzero(self._high < np.inf)
        places, signs = np.append(lower, upper), np.repeat([1.0, -1.0], [lower.size, upper.size])
        gains = signs * np.append(form.curvatures, self._row_curvatures)[places] ** 0.5
        whole = scipy.sparse.vstack(
            [identity(size), *map(scipy.sparse.csr_array, self._limited)], "csr"
        )
        rows = scipy.sparse.diags_array(gains, format="csr") @ whole[places]
        columns, ends = rows.T, gains * np.append(self._low[lower], self._high[upper])

        pull = np.abs(gradient / form.curvatures**0.5).max()
        reach = max(ends.max(), pull) or 1.0
        ends -= 1e-11 * reach  # An equation, or an empty row, would leave no interior.
        d, slope = np.zeros(size), gradient
        slack = np.maximum(-ends, 0) + reach
        force = reach**2 / slack
        miss, first = -ends - slack, slack @ force
        for _ in range(_MOST_BARRIER_STEPS):
            if (gap := slack @ force) < 1e-14 * first:
                break
            ratios = force / slack
            inverse = self._tied(np.bincount(places, gains**2 * ratios, total)).inverse(
                is_rough=True
            )
            target: Any = 0.0
            for is_corrector in (False, True):
                move = inverse(columns @ (target - ratios * miss) - slope)
                slack_move = rows @ move + miss
                force_move = target - ratios * slack_move - force
                step = 0.99 / max(-(slack_move / slack).min(), -(force_move / force).min(), 0.99)
                if not is_corrector:
                    left = (slack + step * slack_move) @ (force + step * force_move) / gap
                    target = (left**3 * gap / slack.size - step * slack_move * force_move) / slack
            d, miss = d + step * move, (1 - step) * miss
            slack, force = slack + step * slack_move, force + step * force_move
            slope = gradient + form.times(d)
        sides = np.zeros(total, int)
        sides[places[force > slack]] = -signs[force > slack]
        held = np.where(sides < 0, self._low, self._high)[:size]
        d = np.where(sides[:size], held, d).clip(self._low[:size], self._high[:size])
        return Face(d, sides, -np.bincount(places, gains * force, total)[size:])

    def _outputs(self, d: NDArray) -> NDArray:
        return np.concatenate([d, *(each @ d for each in self._limited)])

    def _slope(self, gradient: NDArray, d: NDArray, forces: NDArray) -> NDArray:
        slope = gradient + self.pull(forces)
        return slope + self.form.times(d) if d.any() else slope

    def pull(self, forces: NDArray) -> Any:
        """Cᵀ·forces."""
        parts = np.split(forces, self._cuts[1:] - self._size)
        return sum(part @ each for part, each in zip(parts, self._limited, strict=False))

    def _stiffness(self, sides: NDArray) -> NDArray:
        is_held = sides[self._size :] != 0
        return _STIFFNESS * self._row_curvatures * is_held if is_held.any() else 0.0 * is_held

    @functools.cached_property
    def _row_curvatures(self) -> NDArray:
        """The weight at which each row would be as stiff as the form is, were that diagonal."""
        yields = np.concatenate(
            [[], *(squared(m) @ (1 / self.form.curvatures) for m in self._limited)]
        )
        return 1 / np.where(yields > 0, yields, 1)

    def _tied(self, weights: NDArray) -> MatrixForm:
        form, (diagonal, *others) = self.form, np.split(weights, self._cuts)
        kept = form.weights[: len(form.weights) - len(others)]
        return replace(form, weights=[*kept, *others], diagonal=form.diagonal + diagonal)
