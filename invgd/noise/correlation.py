"""Measuring the correlation of noise.

Calm patches hold the noise's spectrum plus the scene's faintest texture. Two things tell them
apart. Towards low frequencies noise levels off, where a scene keeps rising. And noise is alike
everywhere, where texture comes and goes.
"""

import itertools
import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from invgd.noise.patches import Patches, cosines, frequencies
from invgd.noise.spectrum import Spectrum, rings_of
from invgd.sampling.layout import Pixels

# Set on all the captured shots, against scikit-image's pictures and textures.
_FEWEST_PATCHES, _FEWEST_CALM = 60, 24
_CALM_SHARE, _CALM_RANGE = 0.25, 1.6
_WHITE_TILT = 1.2  # White noise is no stronger than this just below its highest frequencies.
# The scatter of the calmer patches' power, over that of chance.
_EVEN, _UNEVEN, _PATCHY = 2.3, 3.5, 4.5
# The most that noise gains over the octave below the middle ring: in brightness and in chroma.
_MOST_GAIN, _MOST_CHROMA_GAIN = 3.0, 10.0
# A spectrum counts as noise if it gains no more than the first number over that octave, and its
# middle ring holds no more than the second times the image's variance.
_FAINT = ((35.0, 0.04), (7.0, 0.1))
# A stronger one must have no features, nor small patches that are far calmer, as between letters.
_STRONG = ((5.7, 0.2), (4.5, 0.3))
_STRONG_AND_EVEN = ((12.0, 0.45), (6.0, math.inf))
_LEVELLED, _CUT_OFF = 3.2, 7.0  # Ratios between the powers of successive rings.
# Uneven calm patches hold some texture; those of a colour camera hide as much noise.
_TEXTURE_DISCOUNT = 0.75
_STEEPEST_IF_BLURRED = 6.0  # Blur makes texture faint and even, but steeper too.
_FAR_CALMER, _MOST_DIRECTED, _MOST_KURTOSIS = 4.0, 1.7, 4.2
_SKEW = (-0.14, 0.55)  # Photons skew noise upwards, and shadows skew texture downwards.
_SHARED = 1.6  # The ratio between the noise's principal variances from which colours correlate.


#: What is known of the scene's share in the calm patches: nothing; that it is blurred; that it is
#: absent from them; or that it is all there is besides white noise.
Scene = Literal["unknown", "blurred", "absent", "present"]


def has_white_floor(patches: Patches, step: float) -> bool:
    """Whether the highest frequencies are level, and hold more than the error of rounding."""
    usable = patches.whole & ~patches.constant
    if np.count_nonzero(usable) < _FEWEST_PATCHES:
        return True
    low, inner, top = (patches.band(*band)[usable] for band in ((0, 0.4), (0.4, 0.75), (0.75, 1)))
    calm = np.argsort(low)[: max(int(0.1 * len(low)), _FEWEST_CALM)]
    chance = 3 * math.sqrt(30 / (len(calm) * len(patches.order)))
    is_level = inner[calm].mean() <= max(_WHITE_TILT, 1 + chance) * top[calm].mean()
    return bool(is_level and top[calm].mean() > step**2 / 4)


def colours_of_white(patches: Patches, channels: int) -> Spectrum | None:
    """The correlation between the channels of white noise, if there is any."""
    usable = (patches.whole & ~patches.constant).reshape(channels, -1).all(axis=0)
    if channels == 1 or np.count_nonzero(usable) < _FEWEST_CALM:
        return None
    low = patches.band(0, 2 / 3).reshape(channels, -1).sum(axis=0)
    calm = np.flatnonzero(usable)[np.argsort(low[usable])[: max(usable.sum() // 10, _FEWEST_CALM)]]
    rows = patches.deviations.reshape(channels, len(usable), -1)[:, calm]
    top = cosines(rows, patches.sides)[..., patches.order[2 * len(patches.order) // 3 :]]
    top = top / np.sqrt(np.square(top).mean(axis=(1, 2), keepdims=True)).clip(1e-30)
    variances, colours = _principal(top)
    if variances[0] < _SHARED * variances[-1]:
        return None
    return Spectrum(colours, variances.clip(0).reshape(-1, *[1] * len(patches.sides)))


def measure_spectrum(
    sample: Pixels, small: Patches, scene: Scene
) -> tuple[Spectrum, NDArray] | None:
    """The spectrum of the calmest patches, and each channel's variance there.

    `None` if it cannot be told from texture. `small` are the sample's patches of the usual size.
    """
    values, valid = sample
    channels = len(values)
    patches = Patches.of(values.reshape(-1, *values.shape[2:]), valid, zoom=2)
    usable = (patches.whole & ~patches.constant).reshape(channels, -1).all(axis=0)
    if np.count_nonzero(usable) < _FEWEST_PATCHES or any(1 < n < 8 for n in patches.sides):
        return None
    rows = patches.deviations.reshape(channels, len(usable), -1)[:, usable]
    rows = _without_slopes(rows, patches.sides)
    coefficients = cosines(rows, patches.sides)
    ring = rings_of(patches.sides)
    halves = np.indices(patches.sides).sum(axis=0).ravel() % 2 == 0
    calm, scatter = _calmest(np.square(coefficients).sum(axis=0), ring, halves)

    # Each half of the coefficients comes from the patches that the other half picked.
    picked = np.where(halves, coefficients[:, calm[1]], coefficients[:, calm[0]])
    colours = _principal(picked[..., (ring == 2) | (ring == 3)])[1]
    power = np.square(np.einsum("cd,dpk->cpk", colours, picked)).mean(axis=1) + 1e-30
    spread = values.var(dtype=float, where=True if valid is None else valid) / patches.unit**2
    busy = small.band(0.16, 0.7)[small.whole & (small.clipped < len(small.order) / 4)]
    has_gaps = not busy.size or np.quantile(busy, 0.2) > _FAR_CALMER * np.quantile(busy, 0.02)
    is_plain = not has_gaps and _is_featureless(rows[:, calm[0]].sum(axis=0), power[0, ring == 2])
    if scene != "absent" and not _is_noise(
        power, ring, spread, scatter if is_plain else math.inf, scene
    ):
        return None

    if channels == 1 and scatter > _UNEVEN and scene != "absent":
        power[:, ring <= 2] *= _TEXTURE_DISCOUNT
    _level_off(power, ring, patches.sides)
    variances = np.einsum("c,cd->d", power.mean(axis=1), colours**2) * patches.unit**2
    return Spectrum(colours, (power / power.mean()).reshape(channels, *patches.sides)), variances


def has_separate_planes(sample: Pixels) -> bool:
    """Whether it is of a stack whose finest detail is unrelated from one plane to the next."""
    if sample.values.ndim < 5 or min(sample.values.shape[2:]) < 3:
        return False
    signs = np.sign(np.diff(np.diff(sample.values, 2, axis=-1), 2, axis=-2))
    return bool(abs(np.mean(signs[:, :, 1:] * signs[:, :, :-1])) < 0.1)


def measure_within_planes(sample: Pixels, scene: Scene) -> tuple[Spectrum, NDArray] | None:
    """As `measure_spectrum`, for a stack whose planes were taken and processed one by one."""
    shape = (len(sample.values), -1, *sample.values.shape[-2:])
    planes = Pixels(
        sample.values.reshape(shape), None if sample.valid is None else sample.valid.reshape(shape)
    )
    small = Patches.of(planes.values.reshape(-1, *shape[2:]), planes.valid)
    if (found := measure_spectrum(planes, small, scene)) is None:
        return None
    return Spectrum(found[0].colours, found[0].power[:, None]), found[1]


def _is_noise(power: NDArray, ring: NDArray, spread: float, scatter: float, scene: Scene) -> bool:
    """Whether a spectrum is more likely noise than texture, in an image of variance `spread`.

    `scatter` is infinite for patches that show features.
    """
    low, middle, high, highest = (power[0, ring == each].mean() for each in (1, 2, 3, 4))
    gain, share = low / middle, power[:, ring == 2].mean() / spread
    if scene == "blurred" and gain > _STEEPEST_IF_BLURRED:
        return False
    rules = _FAINT + _STRONG * (scatter < _PATCHY) + _STRONG_AND_EVEN * (scatter < _EVEN)
    return bool(
        any(gain <= steepest and share <= largest for steepest, largest in rules)
        # It has levelled off further out, whatever smooth scene lies under it.
        or (scatter < _EVEN and middle < _LEVELLED * high)
        # It is level, and then cut off, as by resizing. Blurred texture is never level.
        or (scatter < math.inf and gain < _STRONG[-1][0] and high > _CUT_OFF * highest)
    )


def _is_featureless(rows: NDArray, power: NDArray) -> bool:
    """Whether patches lack what lines and specks would give them: a direction, skew or tails."""
    values = rows / np.sqrt(np.square(rows).mean(axis=1, keepdims=True)).clip(1e-30)
    skew, kurtosis = np.mean(values * values * values), np.mean(np.square(np.square(values)))
    is_even = power.mean() < _MOST_DIRECTED * np.median(power)
    return bool(is_even and _SKEW[0] < skew < _SKEW[1] and kurtosis < _MOST_KURTOSIS)


def _without_slopes(rows: NDArray, sides: tuple[int, ...]) -> NDArray:
    """Shading would leak into every frequency."""
    for frequency in frequencies(sides):
        if (ramp := (frequency - frequency.mean()).astype(np.float32)).any():
            ramp /= np.linalg.norm(ramp)
            rows = rows - np.einsum("...k,k->...", rows, ramp)[..., None] * ramp
    return rows


def _calmest(power: NDArray, ring: NDArray, halves: NDArray) -> tuple[list[NDArray], float]:
    """The calm patches by each half of the coefficients, and how their power scatters."""
    scores = []
    for half in (halves, ~halves):
        energies = np.array([power[:, half & (ring == r)].mean(axis=1) for r in (1, 2, 3)])
        typical = np.quantile(energies, 0.1, axis=1, keepdims=True) + 1e-30
        scores.append(np.average(energies / typical, axis=0, weights=(1, 2, 1)))
    orders = [np.argsort(score) for score in scores]
    by_rank = (scores[0][orders[1]] + scores[1][orders[0]]) / 2
    rings = [power[:, ring == r] for r in (1, 2, 3)]
    whitened = np.hstack([e / (np.median(e[:, ::3].mean(axis=1)) or 1) for e in rings]).mean(1)
    lowest, lower = np.quantile(whitened, (0.05, 0.35))
    # In units of what chance would make it, for this many coefficients.
    scatter = math.log((lower + 1e-30) / (lowest + 1e-30)) / (
        1.26 * math.sqrt(2 / np.isin(ring, (1, 2, 3)).sum())
    )
    so_far = np.cumsum(by_rank) / np.arange(1, len(power) + 1)
    within = np.count_nonzero(so_far <= _CALM_RANGE * so_far[_FEWEST_CALM])
    count = max(min(within, int(_CALM_SHARE * len(power))), _FEWEST_CALM)
    return [order[:count] for order in orders], scatter


def _principal(samples: NDArray) -> tuple[NDArray, NDArray]:
    """The variances and the rows of the principal colours of (channel, ...), largest first."""
    flat = samples.reshape(len(samples), -1).astype(float)
    variances, columns = np.linalg.eigh(np.einsum("ci,di->cd", flat, flat) / flat.shape[1])
    return variances[::-1], columns.T[::-1]


def _level_off(power: NDArray, ring: NDArray, sides: tuple[int, ...]) -> None:
    """Cut each ring down, in place, so that it gains no more than the one outside it did."""
    spanned = frequencies(sides)[np.array(sides) > 1]
    corner = (spanned.min(axis=0) >= 1 / 2) & (ring == 4)
    for colour, each in enumerate(power):
        most = _MOST_CHROMA_GAIN if colour else _MOST_GAIN
        gain = each[ring == 3].mean() / each[corner].mean()
        for outer, inner in itertools.pairwise((3, 2, 1)):
            measured = each[ring == inner].mean() / each[ring == outer].mean()
            # Chroma's highest frequencies are only rounding, and say nothing of its slope.
            allowed = math.inf if colour else max(gain, 1.0)
            gain = min(measured, allowed, most if inner == 1 else math.inf)
            each[ring == inner] *= gain / measured
        # The lowest frequencies always belong to the scene.
        each[ring == 0] = each[ring == 1].mean() * math.sqrt(max(gain, 1.0))
