"""Penalties ρ on magnitudes s ≥ 0.

A penalty is any object with `value(s)` = ρ(s) and `weight(s)` = ρ′(s)/s. The built-in ones have a
threshold which, when it is `None`, follows the mean magnitude afresh at every step.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from invgd import _checks as check
from invgd._kernels import weights

_DECADES = 10.0 ** np.arange(-30, 31)


class Penalty(Protocol):
    def value(self, s: NDArray) -> NDArray: ...

    def weight(self, s: NDArray) -> NDArray: ...


class Thresholded:
    """A penalty that is quadratic below a threshold, which is fixed or adapts."""

    threshold_name: ClassVar[str] = "gamma"
    # The threshold, in standard deviations, that is 95 % efficient as a loss on Gaussian noise.
    efficient_threshold: ClassVar[float] = 1.345

    def __post_init__(self) -> None:
        if self.threshold is not None:
            checked = check.positive(self.threshold_name, self.threshold)
            object.__setattr__(self, self.threshold_name, checked)

    @property
    def threshold(self) -> Any:
        return getattr(self, self.threshold_name)

    def adaptive_threshold(self, mean: float, side: float) -> float:
        """The threshold for this mean magnitude on a grid of this side: the paper's by default."""
        return mean / side

    def with_threshold(self, threshold: float) -> Self:
        return replace(self, **{self.threshold_name: threshold})  # type: ignore[type-var]

    def _threshold(self, s: NDArray) -> float:
        if self.threshold is not None:
            return self.threshold
        side = np.size(s) ** (1 / max(np.ndim(s), 1))
        return self.adaptive_threshold(float(np.mean(s)), side) or 1.0


@dataclass(frozen=True)
class Huber(Thresholded):
    """Total variation with a rounded tip: ρ = s from γ up, and s²/(2γ) + γ/2 below. Convex.

    Args:
        gamma: γ. `None` takes mean(s)/n, where n is the grid's side (the geometric mean of its
            sides). A larger γ converges sooner and gives fewer staircases.

    >>> Huber(2.0).weight(np.array([0.0, 1, 4]))
    array([0.5 , 0.5 , 0.25])
    """

    gamma: float | None = None

    def value(self, s: NDArray) -> NDArray:
        gamma = self._threshold(s)
        return np.where(s < gamma, s**2 / (2 * gamma) + gamma / 2, s)

    def weight(self, s: NDArray) -> NDArray:
        return 1 / np.maximum(s, self._threshold(s))


@dataclass(frozen=True)
class Tukey(Thresholded):
    """The biweight: ρ = (1 − (1 − s²/c²)³)/3 up to the cut-off c = √5·γ, and 1/3 beyond.

    Jumps above the cut-off are left alone, which sharpens them. It is not convex, so start from a
    roughly restored image.

    Args:
        gamma: γ. `None` takes 0.6·mean(s).
    """

    gamma: float | None = None
    efficient_threshold = 4.685 / math.sqrt(5)

    def value(self, s: NDArray) -> NDArray:
        return (1 - np.maximum(1 - s**2 / (5 * self._threshold(s) ** 2), 0) ** 3) / 3

    def weight(self, s: NDArray) -> NDArray:
        squared_cutoff = 5 * self._threshold(s) ** 2
        return 2 / squared_cutoff * np.maximum(1 - s**2 / squared_cutoff, 0) ** 2

    def adaptive_threshold(self, mean: float, side: float) -> float:
        # Huber's γ, which the paper prescribes, is so small that nothing would be smoothed.
        return 0.6 * mean


@dataclass(frozen=True)
class Charbonnier(Thresholded):
    """Total variation that is smooth everywhere: ρ = √(s² + γ²). Convex.

    Args:
        gamma: γ. `None` adapts as Huber's does.
    """

    gamma: float | None = None

    def value(self, s: NDArray) -> NDArray:
        return np.sqrt(s**2 + self._threshold(s) ** 2)

    def weight(self, s: NDArray) -> NDArray:
        return 1 / self.value(s)


@dataclass(frozen=True)
class Cauchy(Thresholded):
    """Perona and Malik's penalty: ρ = ½·scale²·log(1 + s²/scale²). Not convex.

    Args:
        scale: Jumps far above it cost almost nothing more. `None` takes mean(s).
    """

    scale: float | None = None
    threshold_name = "scale"
    efficient_threshold = 2.385

    def value(self, s: NDArray) -> NDArray:
        scale = self._threshold(s)
        return 0.5 * scale**2 * np.log1p((s / scale) ** 2)

    def weight(self, s: NDArray) -> NDArray:
        return 1 / (1 + (s / self._threshold(s)) ** 2)

    def adaptive_threshold(self, mean: float, side: float) -> float:
        return mean


@dataclass(frozen=True)
class Lp(Thresholded):
    """A power with a rounded tip: ρ = (s² + γ²)^(p/2) / p. Convex for p ≥ 1.

    Args:
        p: The power, above zero. Below one it favours sparser jumps than total variation.
        gamma: γ. `None` adapts as Huber's does.
    """

    p: float
    gamma: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check.positive("p", self.p))
        super().__post_init__()

    def value(self, s: NDArray) -> NDArray:
        return (s**2 + self._threshold(s) ** 2) ** (self.p / 2) / self.p

    def weight(self, s: NDArray) -> NDArray:
        return (s**2 + self._threshold(s) ** 2) ** (self.p / 2 - 1)


@dataclass(frozen=True)
class Quadratic:
    """Tikhonov's penalty: ρ = s²/2. It smooths edges as much as noise."""

    def value(self, s: NDArray) -> NDArray:
        return s**2 / 2

    def weight(self, s: NDArray) -> NDArray:
        return np.ones_like(s)


def checked_penalty(name: str, penalty: Any) -> Penalty:
    check.require_methods(name, penalty, ["value(s)", "weight(s)"])
    return penalty


def adapts(penalty: Penalty) -> bool:
    return isinstance(penalty, Thresholded) and penalty.threshold is None


def weight_at(penalty: Penalty, s: float) -> float:
    """A penalty may have other parameters for each entry, so this is a mean."""
    return float(np.mean(penalty.weight(np.array([s]))))


def _slopes(penalty: Any) -> NDArray:
    """ρ′ at each power of ten. A penalty is known by these, so a user's is treated as ours are."""
    penalty = penalty.with_threshold(1.0) if adapts(penalty) else penalty
    with np.errstate(all="ignore"):
        if np.size(penalty.weight(np.ones(1))) == 1:
            return _DECADES * penalty.weight(_DECADES)
        return _DECADES * [weight_at(penalty, s) for s in _DECADES]


def is_quadratic(penalty: Penalty) -> bool:
    """With the same weight for every entry."""
    weights = _slopes(penalty) / _DECADES
    return np.size(penalty.weight(np.ones(1))) == 1 and np.ptp(weights) < 1e-12 * weights[0]


def is_convex(penalty: Penalty) -> bool:
    slopes = _slopes(penalty)
    return not np.any(slopes[1:] < 0.999 * slopes[:-1])


def cuts_off(penalty: Penalty) -> bool:
    """Whether it ignores large magnitudes altogether."""
    return bool(_slopes(penalty)[-1] == 0)


@dataclass(frozen=True)
class ConvexStandIn:
    """Huber's penalty, with the curvature at zero and the greatest slope that another has."""

    huber: Huber
    factor: float

    @classmethod
    def of(cls, penalty: Penalty) -> "ConvexStandIn":
        near = math.log(_DECADES[np.nanargmax(_slopes(penalty))])
        steepest = -minimize_scalar(
            lambda t: -math.exp(t) * weight_at(penalty, math.exp(t)),
            bounds=(near - 2.3, near + 2.3),
        ).fun
        return cls(Huber(steepest / weight_at(penalty, 0.0)), steepest)

    def value(self, s: NDArray) -> NDArray:
        return self.factor * self.huber.value(s)

    def weight(self, s: NDArray) -> NDArray:
        return self.factor * self.huber.weight(s)


def value_and_weights(penalty: Penalty, s: NDArray) -> tuple[float, NDArray]:
    """Σρ(s) and ρ′(s)/s."""
    with np.errstate(all="ignore"):
        return float(np.sum(penalty.value(s), dtype=np.float64)), checked_weights(penalty, s)


def checked_weights(penalty: Penalty, s: NDArray) -> NDArray:
    """With a clear error if a user's penalty gives weights that no solver can use."""
    if is_compiled(penalty):
        return penalty.weight(s)
    with np.errstate(all="ignore"):
        weight = np.broadcast_to(np.asarray(penalty.weight(s), s.dtype), s.shape)
    usable = np.isfinite(weight) & (weight >= 0)
    if not usable.all() and np.isfinite(at := s[~usable][0]):
        raise ValueError(
            f"{type(penalty).__name__}.weight(s) must be finite and not negative, "
            f"but is {weight[~usable][0]} at s = {at}"
        )
    return weight


_RULES = {
    Huber: weights.HUBER,
    Tukey: weights.TUKEY,
    Charbonnier: weights.CHARBONNIER,
    Cauchy: weights.CAUCHY,
    Quadratic: weights.QUADRATIC,
}


def is_compiled(penalty: Penalty) -> bool:
    return type(penalty) in _RULES  # Not `isinstance`: a subclass may have changed the formulas.


def compiled_rule(penalty: Any) -> tuple[int, float]:
    """The kernels' number and threshold for a compiled penalty whose threshold is fixed."""
    threshold = penalty.threshold if isinstance(penalty, Thresholded) else 1.0
    return _RULES[type(penalty)], threshold * (math.sqrt(5) if isinstance(penalty, Tukey) else 1)
