"""Telling noise from the scene in one plane of patches, by maximum likelihood.

The power of patch p in band f is Gamma-distributed about g(level of p)·(N(f) + S(f)). The noise's
spectrum N and its growth g are shared by all patches. The scene's S is one of a family of power
laws, of any strength, and changes from patch to patch. Expectation–maximisation (Dempster, Laird
and Rubin, 1977) fits N, g and the share of each S, with a step of Fisher scoring in each round.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import gammaincinv

from invgd.noise.patches import Patches, band_means, bands, frequencies
from invgd.noise.screening import quantile
from invgd.noise.shrinkage import kept

# N is white noise plus low-passed noises, with these cut-offs as shares of the highest frequency:
# any of the first along each axis, or one of the second along all.
_CUT_OFFS = {1: (0.3, 0.45, 0.65, 1), 2: (0.3, 0.45, 0.65, 1), 3: (0.3, 0.55, 1)}
_WIDE = (0.2, 0.14, 0.1)
#: For each kind of noise: where its spectra end among those, and the degree of the polynomial g.
#: A camera smooths chroma further than brightness.
_KINDS = {"plain": (1, 0), "white": (1, 3), "coloured": (-2, 3), "chroma": (None, 3)}
_LEAST_COLOUR = 0.1  # The share by which correlated power must raise the variance to count.
_SLOPES, _STRETCH, _BLURRED_SLOPES = (2, 3, 4.5, 7), 2.0, (1, 3)  # Of S.
_STRENGTHS = 0.5 * 3.0 ** np.arange(10)  # Of S at low frequencies, beside N there.
_ROUNDS, _SETTLED = 8, 0.005  # The second is the mean relative change of N and g that ends them.


class Fit(NamedTuple):
    """N, and arrays with an entry for each patch."""

    sides: tuple[int, ...]
    mix: NDArray  # The power of each of the first `_noises`.
    levels: NDArray
    growth: NDArray  # g, with a mean of one.
    information: NDArray  # What the patch tells of log g: the inverse of a variance.
    calm: NDArray  # Its weight, if it holds noise alone; less as the scene's share grows.

    @property
    def colouring(self) -> float:
        """Zero if N is as good as white, and soon one."""
        power = self.raw_power(self.sides)
        return kept(power.mean() / power.min() - 1, _LEAST_COLOUR)

    def raw_power(self, sides: tuple[int, ...]) -> NDArray:
        """N at each flattened cosine coefficient of such a patch."""
        return self.mix @ _noises(sides)[: len(self.mix)]

    def power(self, sides: tuple[int, ...]) -> NDArray:
        """The same, made level if it nearly is."""
        level = np.median(power := self.raw_power(sides))
        return level + self.colouring * (power - level)

    def towards(self, other: "Fit", share: float) -> "Fit":
        """A weighted mean with another fit to the same patches."""
        other = other._replace(mix=np.pad(other.mix, (0, len(self.mix) - len(other.mix))))
        pairs = zip(self[1:], other[1:], strict=True)
        return Fit(self.sides, *(own + share * (theirs - own) for own, theirs in pairs))


def fitted(patches: Patches, channel: int, kind: str) -> Fit:
    """For one of the `_KINDS` of noise."""
    sides, levels, (end, degree) = patches.sides, patches.levels[channel], _KINDS[kind]
    weights = (patches.weights[channel] + 1e-6).astype(np.float32)
    power = patches.power(channel)
    power = np.add(power, 1e-7 * power.mean(axis=0) + 1e-12, order="C")
    basis = band_means(_noises(sides)[:end], sides)
    terms = _bernstein(levels, degree)
    shape = bands(sides).sum(axis=1, dtype=np.float32) / 2  # Of each band's Gamma distribution.
    radii = band_means(np.linalg.norm(frequencies(sides), axis=0), sides)
    is_low, is_high = radii <= np.quantile(radii, 0.1), radii >= np.median(radii)
    laws = _scenes(sides)
    if patches.psf is not None:
        laws = np.vstack([laws, _blurred_scenes(sides, patches.psf)])
    laws = laws / laws[:, is_low].mean(axis=1, keepdims=True)
    family = np.vstack([0 * radii, *(strength * laws for strength in _STRENGTHS)])

    # The start takes the calmer patches at each level for noise alone.
    finest = shape[is_high] @ power[is_high]
    growth = np.array([quantile(finest, 0.2, weights * term**3) for term in terms]) @ terms
    spectrum = np.quantile((power / growth)[:, weights >= 1e-3 * weights.max()], 0.3, axis=1)
    spectrum *= shape / gammaincinv(shape, 0.3)
    spectrum = _mixed(basis, spectrum, shape / spectrum**2) @ basis
    shares = np.r_[0.3, np.full(len(family) - 1, 0.7 / len(family))].astype(np.float32)
    for _ in range(_ROUNDS):
        ratios = power / np.outer(spectrum.astype(np.float32), growth.astype(np.float32))
        of_noise = (spectrum / (spectrum + spectrum[is_low].mean() * family)).astype(np.float32)
        odds = _posterior(ratios, of_noise, shape, shares)
        # A patch that is busier than any S would pass for noise.
        excess = (of_noise[-len(laws)] @ ratios / len(ratios) / 3).clip(0, 1e3)
        odds *= weights / odds.sum(axis=0) / (1 + excess**4)
        shares = odds.sum(axis=1) / weights.sum()

        # The log-likelihood's slope and curvature, in the logarithm of the noise's power.
        curvature = (shape * of_noise**2).T @ odds
        slope = curvature * ratios - (shape * of_noise).T @ odds
        mix = _scored(basis, spectrum, slope.sum(axis=1), curvature.sum(axis=1))
        slope = slope.sum(axis=0) - (mix @ basis / spectrum - 1).astype(np.float32) @ curvature
        information, before = curvature.sum(axis=0, dtype=float) + 1e-9, (spectrum, growth)
        spectrum, growth = mix @ basis, _scored(terms, growth, slope, information) @ terms
        if max(_change(before[0], spectrum), _change(before[1], growth)) < _SETTLED:
            break
    mean, is_middle = np.average(growth, weights=weights), (radii > 0.12) & (radii < 0.5) | is_low
    calm = np.average(of_noise, 1, shape * is_middle) ** 4 @ odds + 1e-30
    return Fit(sides, mean * mix, levels, growth / mean, information, calm)


@functools.cache
def _noises(sides: tuple[int, ...]) -> NDArray:
    """The spectra that N is mixed from, for each coefficient. The first is white."""
    spanned = frequencies(sides)[np.array(sides) > 1]
    cut_offs = [*itertools.product((np.inf, *_CUT_OFFS[len(spanned)]), repeat=len(spanned))]
    cut_offs += [(each,) * len(spanned) for each in _WIDE]
    return np.exp(-((np.array(cut_offs) ** -2 @ spanned**2) ** 1.5))


@functools.cache
def _scenes(sides: tuple[int, ...]) -> NDArray:
    """Power laws, alike in all directions or stretched along one axis, for each band."""
    squares = frequencies(sides)[np.array(sides) > 1] ** 2
    axes = np.eye(len(squares))
    stretches = _STRETCH ** (2 * np.vstack([0 * axes[0], axes, -axes]))
    stretches = np.unique((stretches / stretches.sum(axis=1, keepdims=True)).round(9), axis=0)
    radii = np.sqrt(stretches @ squares + 0.05**2)
    return band_means(np.vstack([radii**-slope for slope in _SLOPES]), sides)


def _blurred_scenes(sides: tuple[int, ...], psf: NDArray) -> NDArray:
    """Power laws under the blur, as the cosines of a patch see them."""
    grid = np.maximum(np.multiply(4, sides), psf.shape).tolist()
    squares = sum(np.ix_(*((2 * scipy.fft.fftfreq(n)) ** 2 for n in grid))) + 0.05**2
    passed = np.abs(scipy.fft.fftn(psf, grid)) ** 2
    power = np.array([passed * squares ** (-slope / 2) for slope in _BLURRED_SLOPES])
    for side, n in zip(sides, grid, strict=True):
        windows = np.abs(scipy.fft.fft(scipy.fft.dct(np.eye(side), axis=0, norm="ortho"), n)) ** 2
        power = np.tensordot(power, windows, (1, 1))
    return band_means(power.reshape(len(power), -1), sides)


def _posterior(ratios: NDArray, of_noise: NDArray, shape: NDArray, shares: NDArray) -> NDArray:
    """The odds of each S for each patch, given its power over the noise's in each band."""
    odds = -(shape * of_noise) @ ratios
    odds += (np.log(shares + 1e-9) + np.log(of_noise) @ shape)[:, None]
    odds -= odds.max(axis=0)
    return np.exp(odds.clip(-20, out=odds), out=odds)  # Smaller numbers would be slow.


def _bernstein(levels: NDArray, degree: int) -> NDArray:
    """A constant, and then polynomials whose non-negative mixes hold every positive line."""
    if not (degree and np.ptp(levels)):
        return np.ones((1, len(levels)))
    t = (levels - levels.min()) / np.ptp(levels)
    return np.array(
        [t**0, *(math.comb(degree, k) * t**k * (1 - t) ** (degree - k) for k in range(degree + 1))]
    )


def _change(before: NDArray, after: NDArray) -> float:
    return float(np.abs(np.log(after / before)).mean())


def _scored(basis: NDArray, now: NDArray, slope: NDArray, curvature: NDArray) -> NDArray:
    """The mix after a damped step of Fisher scoring from the values `now`."""
    curvature = curvature.astype(float) + 1e-3 * curvature.mean() + 1e-30
    return _mixed(basis, now * (1 + slope / curvature).clip(1 / 3, 3), curvature / now**2)


def _mixed(basis: NDArray, target: NDArray, weights: NDArray) -> NDArray:
    """The non-negative mix that is nearest to the target. It always holds some of the first."""
    scale = np.sqrt(weights)
    matrix = basis * scale
    norms = np.linalg.norm(matrix, axis=1) + 1e-300
    mix = nnls((matrix / norms[:, None]).T, target * scale, maxiter=50 * len(basis))[0] / norms
    mix[0] = max(mix[0], 0.01 * target.min())
    return mix
