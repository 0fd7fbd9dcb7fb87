"""A user's likelihood: any object with `value(y, b)`, `gradient(y, b)` and `curvature(y, b)`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.objective.functions.losses import LeastSquares

METHODS = "value", "gradient", "curvature"
_STEEPEST = 1e6  # A curvature, beside the usual one, beyond which a parabola takes over.
_MOST_STEPS = 50  # Of any search along each entry.


class Extended:
    """The likelihood of data b, made finite for every prediction, so that no step can leave it.

    Attributes:
        working: For each datum, a prediction that suits it alone. As in a generalised linear
            model, starts and misfits take these for the data.
        usual: The curvature there.
    """

    def __init__(self, likelihood: Any, b: NDArray, weights: NDArray | None) -> None:
        known = b if weights is None else b[weights > 0]
        b = b if weights is None else np.where(weights > 0, b, known.flat[0])
        self.likelihood, self._b = likelihood, b.astype(float)
        self.working = self._suiting()
        _, slope, bend = self._stated(self.working)
        self.usual = np.maximum(np.maximum(np.abs(bend), slope**2), 1e-300)
        self._ends = self._end(-1), self._end(1)

    def __call__(self, y: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The value, the slope and the curvature, which is taken as positive."""
        inside = y.clip(*self._ends)
        (value, slope, bend), beyond = self._stated(inside), y - inside
        bend = np.where(beyond, _STEEPEST * self.usual, np.abs(bend).clip(self.usual / _STEEPEST))
        return value + beyond * (slope + bend * beyond / 2), slope + bend * beyond, bend

    def _stated(self, y: NDArray) -> NDArray:
        """Where any of the three is not finite, the value is infinite."""
        found, shaped = np.empty((3, *self._b.shape)), y.reshape(self._b.shape)
        for row, name in zip(found, METHODS, strict=True):
            with np.errstate(all="ignore"):
                given = np.asarray(getattr(self.likelihood, name)(shaped.copy(), self._b.copy()))
            if given.size != y.size and (given.ndim or name == "value"):
                raise ValueError(
                    f"the loss's {name}(y, b) must give an entry for each of the {y.size} data, "
                    f"got shape {given.shape}: do not sum them"
                )
            row[...] = given
        found = found.reshape(3, -1)
        found[0, ~np.isfinite(found).all(axis=0)] = np.inf
        return found

    def _suiting(self) -> NDArray:
        """Newton's method from the best of a few guesses, to within half a standard deviation."""
        b = self._b.ravel()
        guesses = np.array([b, *(np.full(b.size, each) for each in (b.mean(), 0, 0.5, -1, 2))])
        y = guesses[np.argmin([self._stated(each)[0] for each in guesses], axis=0), range(b.size)]
        now, reach = self._stated(y), np.ones(b.size)
        check.require_finite("the loss, at a prediction near each datum,", now[0])
        for _ in range(_MOST_STEPS):
            bend = np.where(now[2], np.abs(now[2]), now[1] ** 2).clip(1e-300)
            move = -now[1] / bend * (now[1] ** 2 > bend / 4)
            if not move.any():
                break
            is_lower = (there := self._stated(y + reach * move))[0] < now[0] - reach * 0.01
            y, now = np.where(is_lower, y + reach * move, y), np.where(is_lower, there, now)
            reach = np.where(is_lower, np.minimum(2 * reach, 1), reach / 4)
        return y

    def _end(self, way: int) -> NDArray:
        """By bisection, the furthest prediction at which it is finite and not too steep."""

        def is_inside(y: NDArray) -> NDArray:
            value, _, bend = self._stated(y)
            return np.isfinite(value) & (bend <= _STEEPEST * self.usual)

        near = self.working
        far = near + way * _STEEPEST * (np.abs(near).max() + self.usual**-0.5)
        if is_inside(far).all():
            return far
        for _ in range(_MOST_STEPS):
            is_in = is_inside(middle := (near + far) / 2)
            near, far = np.where(is_in, middle, near), np.where(is_in, far, middle)
        return near

    def __repr__(self) -> str:
        return repr(self.likelihood)


class Likelihood(LeastSquares):
    """Σ weights·value(y, b). `data` are the working ones, and a change of them tilts the loss.

    So the perturbed fits never hand the user's functions a datum that cannot occur.
    """

    varies = is_likelihood = True

    def __init__(self, data: NDArray, weights: Any, background: Any, function: Extended) -> None:
        background = None if background is None else background.real
        super().__init__(data := data.real, weights, background)
        self._function, self._background = function, 0.0 if background is None else background
        self._tilt = function.usual * (data - function.working.astype(data.dtype))

    def freeze(self, y: NDArray) -> float:
        value, self._slope, self._bend = self._at(y)
        self.squared_misfit = self._total((y - self.data) ** 2)
        self._set_weights(self._weighted(self._bend).astype(y.dtype))
        return self._total(value)

    def gradient(self, y: NDArray, out: NDArray, add: bool = False) -> None:
        out[:] = self._weighted(self._slope)

    @property
    def metric(self) -> NDArray:
        return self._weighted(self._function.usual).astype(self.data.dtype)

    def prox(self, v: NDArray, step: float, near: NDArray) -> NDArray:
        """Newton's method, with bisection wherever that would leave the bracket."""
        mu, z = self._function.usual / step, near.astype(float)
        low, high = np.full(z.size, -np.inf), np.full(z.size, np.inf)
        for _ in range(_MOST_STEPS):
            _, slope, bend = self._at(self.data + z)
            slope += mu * (z - v)
            if np.all(np.abs(slope) <= 1e-6 * np.sqrt(mu + bend) * min(step, 1 / step) ** 0.5):
                break
            low, high = np.where(slope < 0, z, low), np.where(slope > 0, z, high)
            z = z - slope / (bend + mu)
            is_out = (z < low) | (z > high)
            z[is_out] = (low[is_out] + high[is_out]) / 2
        return z.astype(v.dtype)

    def scatter(self, y: NDArray) -> tuple[float, float]:
        """The mean square of the slope is the mean curvature, if the likelihood is right."""
        count, usual = super().scatter(y)[1], self._function.usual
        expected = np.sum(self._bend / usual, where=True if self.given is None else self.given > 0)
        return count * self._total(self._slope**2 / usual) / expected, count

    def deviance(self, y: NDArray) -> float:
        return 2 * (self.freeze(y) - self._total(self._at(self.data)[0]))

    def nudges(self, level: float) -> NDArray:
        return (super().nudges(level) / np.sqrt(self._function.usual)).astype(self.data.dtype)

    def gain(self, y: NDArray) -> NDArray:
        return self._at(y)[2].clip(max=1e2 * self._function.usual) / self._function.usual

    def _at(self, y: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        value, slope, bend = self._function(y.astype(float) + self._background)
        return value - self._tilt * (y - self.data), slope - self._tilt, bend
