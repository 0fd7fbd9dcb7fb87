"""One estimate of the noise in a sample: its spectrum, its growth with the signal and its tails.

Each part is drawn towards plain white noise, and reaches it where the difference is negligible.
So the estimate varies smoothly with the image, and plain noise takes the quickest paths.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels.blas import serial_blas
from invgd.noise.field import Field
from invgd.noise.growth import curve_of
from invgd.noise.mixture import Fit, fitted
from invgd.noise.patches import Noiseless, Patches, frequencies, sides_for
from invgd.noise.screening import quantile
from invgd.noise.shrinkage import NEGLIGIBLE, kept, shrunk
from invgd.noise.spectrum import Spectrum
from invgd.noise.trust import is_doubtful, trust_in
from invgd.sampling.layout import Pixels

MEDIAN_OF_NORMAL = 0.6745
# Beside the variance about a polynomial, of which the widest noise keeps about a tenth.
_MOST_FLOOR, _MOST_POWER = 1.5, 30


@serial_blas()
def estimate(
    sample: Pixels, typical: Pixels, *, white: bool = False, psf: NDArray | None = None
) -> Field:
    """`sigma` is the root mean square over `typical`. With `white`, only colours may correlate."""
    try:
        patches = Patches.of(sample, psf)
    except Noiseless:
        return Field(0.0)
    if patches is None:
        return Field(rough_level(*sample), is_rough=True)
    colours, sides = _colours(patches), sides_for(sample.values.shape[2:])
    planes, numbers = patches.in_colours(colours), range(len(colours))
    fits = [fitted(planes, k, "plain" if white else "chroma" if k else "coloured") for k in numbers]
    # A smooth field with little noise leaks far more than that into a patch's cosines.
    power, roughness = fits[0].growth.min() * fits[0].power(sides), planes.roughness(0)
    if power.min() > _MOST_FLOOR * roughness or power.mean() > _MOST_POWER * roughness:
        powers = [np.full(power.shape, planes.roughness(k)) for k in numbers]
        return _stationary(powers, patches, colours, sides)[0]
    if white:
        return _stationary([fit.power(sides) for fit in fits], patches, colours, sides)[0]

    trust = trust_in(fits[0], patches) if len(fits) > 1 or fits[0].colouring else 0.0
    doubt = is_doubtful(trust, fits[0], patches)
    fits = [_weighed(planes, k, fits[k], trust) for k in numbers]
    field, shares = _stationary([fit.power(sides) for fit in fits], patches, colours, sides)
    field = replace(field, tails=_tails(planes, fits[0]), is_doubtful=doubt)
    if len(fits) > 1:  # The variance follows each channel's own level.
        fits = [_weighed(patches, k, fitted(patches, k, "coloured"), trust) for k in numbers]
    curves = tuple(curve_of(fits[k], patches).scaled(shares[k]) for k in numbers)
    if np.ptp(shares) or any(curve.varies for curve in curves):
        return _normalised(replace(field, curves=curves), typical)
    mean = np.mean([curve.variances for curve in curves])
    return replace(field, sigma=field.sigma * math.sqrt(mean))


def white_level(data: NDArray, valid: NDArray | None) -> float | None:
    """The standard deviation of white noise on a grid; `None` if it cannot be measured."""
    shape = (1, -1, *data.shape[-3:])
    sample = Pixels(data.reshape(shape), None if valid is None else valid.reshape(shape))
    field = estimate(sample, sample, white=True)
    return None if field.is_rough else field.sigma


def rough_level(data: NDArray, valid: NDArray | None) -> float:
    """An upper estimate for any data, from the jumps between successive values."""
    jumps = np.abs(np.diff(data.ravel() if valid is None else data[valid]))
    return float(np.median(jumps)) / MEDIAN_OF_NORMAL / math.sqrt(2) if jumps.size else 0.0


def _colours(patches: Patches) -> NDArray:
    """Orthonormal rows in which the calm patches' middle frequencies are uncorrelated."""
    if len(patches.values) == 1:
        return np.eye(1)
    radii = np.linalg.norm(frequencies(patches.sides), axis=0)
    middle = patches.coefficients[..., (radii > 0.25) & (radii < 0.75)]
    power, weights = np.square(middle).mean(axis=(0, 2), dtype=float), patches.weights.max(axis=0)
    scales = np.sqrt(weights) / (power + quantile(power, 0.2, weights) + 1e-30)
    flat = (middle * scales[:, None]).reshape(len(middle), -1)
    return np.linalg.eigh(np.einsum("ci,di->cd", flat, flat))[1].T[::-1]


def _weighed(patches: Patches, channel: int, coloured: Fit, trust: float) -> Fit:
    """The mean of a fit of coloured noise and one of white noise, by the odds of each."""
    doubt = (1 - trust) * coloured.colouring
    return coloured.towards(fitted(patches, channel, "white"), doubt) if doubt > 0.01 else coloured


def _stationary(
    powers: list[NDArray], patches: Patches, colours: NDArray, sides: tuple[int, ...]
) -> tuple[Field, NDArray]:
    """The level and the spectrum, from each colour's power; and each channel's share."""
    power = np.array(powers)
    sigma, power = patches.unit * math.sqrt(power.mean()), power / power.mean()
    variances = power.mean(axis=1, keepdims=True)
    shares = np.exp(shrunk(np.log(variances.ravel() @ colours**2), 2 * NEGLIGIBLE))
    alike = np.exp(shrunk(np.log(variances), NEGLIGIBLE))
    power, spectrum = power / variances * alike / alike.mean(), None
    if np.ptp(power, axis=1).any():
        spectrum = Spectrum(colours, power.reshape(-1, *sides))
    elif np.ptp(alike):
        spectrum = Spectrum(colours, power[:, 0].reshape(-1, *[1] * len(sides)))
    return Field(sigma, spectrum=spectrum), shares


def _tails(planes: Patches, fit: Fit) -> tuple[float, float]:
    """Stein's kernel for the Pearson distribution with the calm patches' skew and kurtosis."""
    squares = np.square(z := planes.values[0])
    variance = squares.mean(axis=1, dtype=float) + 1e-30
    skew, kurtosis = (
        np.average(np.einsum("pk,pk->p", squares, each) / z.shape[1] / scale, weights=fit.calm)
        for each, scale in ((z, variance**1.5), (squares, variance**2))
    )
    bend = max(kurtosis / 3 - 1 - skew**2 / 2, 0) / max(kurtosis - 1 - skew**2, 1)
    tails = planes.density * np.array([skew * (0.5 - bend), bend])
    slope, bend = (tails * kept(np.abs(tails).sum(), NEGLIGIBLE / 2)).tolist()
    return slope, bend


def _normalised(field: Field, typical: Pixels) -> Field:
    """The same variances, with `sigma` their root mean square and the curves relative to it."""
    relative: Any = field.relative_variance(typical.values)
    # The brightest hundredth is left out, so that a hot pixel or a star does not set the level.
    known = Pixels(relative, typical.valid).known()
    mean = float(np.minimum(known, np.quantile(known, 0.99)).mean(dtype=float))
    curves = tuple(curve.scaled(1 / mean) for curve in field.curves)
    return replace(field, sigma=field.sigma * math.sqrt(mean), curves=curves)
