"""Estimating the parameters on which a problem depends."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

from invgd import _checks as check
from invgd.objective.functions.bounds import checked_bounds
from invgd.objective.problem import Problem
from invgd.solvers.evidence import Evidence
from invgd.solvers.monitor import Interrupted
from invgd.solvers.result import Result
from invgd.solvers.solve import solve

_DIFFERENCE = 1e-3  # Of a parameter's size: far above the rounding of single precision.
_DECIDED = 4.0  # A curvature at which the standard deviation is half of the scale.
_MOST_ROUNDS, _MOST_STEPS = 3, 40


def calibrate(
    make_problem: Callable[..., Problem],
    start: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    x0: Any = None,
) -> Result:
    """Solve a problem, and estimate the parameters on which it depends.

    They maximise the evidence, the likelihood of the data with the model integrated out (MacKay,
    1992), under a Gaussian prior on the regularizer's operators. β is chosen along with them,
    unless the problem gives it. The maximum is a local one.

    Args:
        make_problem: `make_problem(**parameters)` states the problem. Any of its arguments may
            depend on them, smoothly, but not the shapes.
        start: A first guess at each parameter, by its name.
        bounds: `(low, high)` for some of them. Either end may be `None`.
        x0: The first model, as for `solve`.

    Returns:
        The `Result` of `solve` at the estimates, with `parameters`, their standard deviations
        `parameter_std`, and the `problem` that they state. One that the data do not decide, to
        within half of its bounds' width or else of its start, gets infinity and a warning.

    >>> t = np.linspace(0, 4, 50)
    >>> decay = np.random.default_rng(0).normal(3 * np.exp(-0.8 * t), 0.002)
    >>> found = calibrate(lambda rate: Problem(np.exp(-rate * t)[:, None], decay), {"rate": 2})
    >>> round(found.parameters["rate"], 2), found.x.round(2)
    (0.8, array([3.]))
    """
    search = _Search(make_problem, start, bounds or {}, x0)
    try:
        search.choose()
        for _ in range(_MOST_ROUNDS):
            is_settled = search.descend()
            if not search.evidence.levels or search.choose():
                break
        std, problem = search.deviations(), search.problem_at(search.values)
        result = solve(problem, x0=None if x0 is None else search.evidence.x)
    except KeyboardInterrupt as stop:
        rough = Result(x=search.evidence.x, iterations=0, converged=False, message="interrupted")
        so_far = replace(getattr(stop, "result", rough), parameters=search.named(search.values))
        raise Interrupted(so_far) from None
    if undecided := [name for name, is_so in search.named(np.isinf(std)).items() if is_so]:
        check.warn(
            f"the data do not decide {', '.join(map(repr, undecided))}, since the model or another "
            f"parameter can make up for a change: give a known value, or a stricter prior"
        )
    elif not is_settled:
        result = replace(result, converged=False, message="the parameters still change")
        check.warn(f"calibrate stopped: {result.message}", check.ConvergenceWarning)
    found: Any = {"parameters": search.named(search.values), "parameter_std": search.named(std)}
    products = search.evidence.products + (result.products or 0)
    return replace(result, problem=problem, products=products, **found)


class _Search:
    """Fisher's scoring within the bounds. Moves are in units of each parameter's scale."""

    def __init__(self, make: Any, start: Mapping, bounds: Mapping, x0: Any) -> None:
        if not callable(make):
            raise TypeError(f"make_problem must be a function of the parameters, got {make!r}")
        if not (isinstance(start, Mapping) and isinstance(bounds, Mapping) and start):
            raise TypeError("start and bounds must be dicts, by the parameters' names")
        if strays := bounds.keys() - start.keys():
            raise ValueError(f"bounds has the keys {sorted(strays)}, which start has not")
        self._make, self._names, self.evidence = make, list(start), Evidence(x0)
        self.values = np.array([check.real(f"start[{k!r}]", value) for k, value in start.items()])
        ends = [checked_bounds(bounds.get(name), (1,)) or (-np.inf, np.inf) for name in start]
        self._low, self._high = np.transpose(ends)
        for name, value, (low, high) in zip(start, self.values, ends, strict=True):
            if not low <= value <= high or low == high:
                raise ValueError(f"start[{name!r}] is {value}, which is not within ({low}, {high})")
        widths, sizes = self._high - self._low, np.where(self.values, np.abs(self.values), np.inf)
        #: The width of each one's bounds, or else its first size.
        self.scales = np.where(widths < np.inf, widths, np.where(sizes < np.inf, sizes, 1))
        self._steps = _DIFFERENCE * np.minimum(self.scales, sizes.clip(_DIFFERENCE * self.scales))

    def named(self, values: NDArray) -> dict[str, Any]:
        return dict(zip(self._names, values.tolist(), strict=True))

    def problem_at(self, values: NDArray) -> Problem:
        if not isinstance(problem := self._make(**self.named(values)), Problem):
            raise TypeError(f"make_problem must return a Problem, got {type(problem).__name__}")
        return problem

    def choose(self) -> bool:
        return self.evidence.choose(self.problem_at(self.values))

    def descend(self) -> bool:
        """Returns whether it has arrived."""
        self._now, reach, stiffness = self._score(self.values), 0.25, 1.0
        for _ in range(_MOST_STEPS):
            now = self._now
            move = self._move(now.slope, stiffness * now.curvature, reach)
            is_short = np.all(np.abs(move) * self.scales < self._steps / 5)
            if (-now.slope @ move < 0.25 or is_short) and abs(now.change_of_beta) < 0.3:
                return True
            self.evidence.follow(now, move)
            then = self._score(values := self._moved(move))
            before, after = now.slope @ move, then.slope @ move
            # With no value to go by, a rise shows in the slope's turning, or in the noise.
            if abs(now.change_of_beta) < 0.3 < after + before or then.variance > 2 * now.variance:
                self.evidence.follow(now, 0 * move)
                reach = np.abs(move).max() * np.clip(before / (before - abs(after) or 1), 0.1, 0.5)
                self._now = now._replace(change_of_beta=0.0)
                continue
            if before < -0.1:
                seen = (after - before) / (move @ now.curvature @ move)
                stiffness = float(np.clip(seen, stiffness / 3, 3 * stiffness))
            self.values, self._now, reach = values, then, min(2 * reach, 0.5)
        return False

    def deviations(self) -> NDArray:
        """From the slope's change along each axis of the curvature, which may promise too much.

        No real model follows a Gaussian prior to better than a factor, however many data there are.
        So the shift that a factor of √e on β would bring is added.
        """
        now = self._now
        values, vectors = np.linalg.eigh(now.curvature)
        for k in np.flatnonzero(values > _DECIDED):
            way = min(max(2 / values[k] ** 0.5, 3 * _DIFFERENCE), 0.2) * vectors[:, k]
            moves = [(self._moved(each) - self.values) / self.scales for each in (way, -way)]
            move = max(moves, key=lambda each: abs(each @ way))
            self.evidence.follow(now, move)
            change = self._score(self._moved(move)).slope - now.slope
            values[k] *= np.clip(change @ move / (move @ now.curvature @ move or 1), 0, 1.5)
        covariance = vectors / values.clip(0.25) @ vectors.T
        doubt = np.linalg.solve(now.plain + np.eye(values.size), now.coupling)
        std = self.scales * np.sqrt(covariance.diagonal() + (doubt / 2) ** 2)
        return np.where(covariance.diagonal() * _DECIDED < 1, std, np.inf)

    def _moved(self, move: NDArray) -> NDArray:
        return (self.values + move * self.scales).clip(self._low, self._high)

    def _move(self, slope: NDArray, curvature: NDArray, reach: float) -> NDArray:
        values, vectors = np.linalg.eigh(curvature)
        roots, slopes = np.sqrt(values.clip(0) + 1), slope @ vectors
        slopes *= (values > _DECIDED) | (np.abs(slopes) > 3)  # What the data do not decide stays.
        ends = [
            ((end - self.values) / self.scales).clip(-reach, reach)
            for end in (self._low, self._high)
        ]
        return lsq_linear(roots[:, None] * vectors.T, -slopes / roots, ends, "bvls").x

    def _score(self, values: NDArray) -> Any:
        steps = self._steps * np.where(values + self._steps > self._high, -1, 1)
        nearby = {
            name: self.problem_at(values + step)
            for name, step in zip(self._names, np.diag(steps), strict=True)
        }
        return self.evidence.at(self.problem_at(values), nearby, self.scales / steps)
