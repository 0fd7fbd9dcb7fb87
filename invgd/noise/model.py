"""What is known of the noise in an image."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.noise.field import Field
from invgd.noise.measurement import measure
from invgd.sampling.layout import checked_image
from invgd.sampling.lazy import is_lazy

_WORTH_SAYING = 0.1  # The least correlation that a description mentions.


@dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """The noise in an image. `Noise.measure` finds it; `Noise(sigma)` is white, of one level.

    The recipes take one as `noise=`, and return the one that they used as `result.noise`.

    Attributes:
        sigma: The standard deviation, as a root mean square over the image, in its units.
        defect_count: How many defective pixels were found; `None` if they were not counted.

    >>> import numpy as np
    >>> counts = np.random.default_rng(0).poisson(np.linspace(5, 200, 300), (300, 300))
    >>> noise = Noise.measure(4 * counts + 100)
    >>> round(noise.sigma, -1), float(noise.variance(500).round(-2))
    (40.0, 1600.0)
    """

    sigma: float
    _: KW_ONLY
    defect_count: int | None = None
    #: The same noise for working arrays. It is for the package's own use.
    field: Field = Field(0.0)  # noqa: RUF009

    def __post_init__(self) -> None:
        sigma = check.non_negative("sigma", self.sigma)
        object.__setattr__(self, "sigma", sigma)
        object.__setattr__(self, "field", replace(self.field, sigma=sigma))

    @classmethod
    def measure(
        cls, image: Any, *, channel_axis: int | None = None, mask: Any = None, spacing: Any = None
    ) -> "Noise":
        """Measure how the noise grows with the signal, how it is correlated, and its defects.

        Args:
            image: With one to three spatial axes: a picture, or a flat frame from the same camera.
                It may be a Dask array or a masked array.
            channel_axis: The axis of colour channels.
            mask: True where a pixel is valid. The others may be NaN.
            spacing: Any value marks an array with 3 or 4 entries on its last axis as a volume.
        """
        layout, image, mask = checked_image(image, mask, channel_axis, spacing)
        field = measure(layout, image, mask).field
        if field.is_rough:
            check.warn("image has too few valid neighbours to measure its noise: σ is a guess")
        field.warn_of_doubts()
        count = None if is_lazy(image) else field.repair(layout.whole(image, mask)).defect_count
        return cls(field.sigma, defect_count=count, field=field)

    def variance(self, level: ArrayLike) -> NDArray:
        """The variance where the noise-free image has this value, as a mean over the channels."""
        levels = np.asarray(level, float)
        each = [curve(levels) for curve in self.field.curves] or [np.ones(levels.shape)]
        return self.sigma**2 * np.mean(each, axis=0)

    def defects(self, image: Any, *, channel_axis: int | None = None) -> NDArray:
        """True at an image's hot and dead pixels, and in areas that were left blank."""
        layout, image, mask = checked_image(np.ma.masked_invalid(image), None, channel_axis, 1.0)
        pixels = layout.whole(image, mask)
        repair = self.field.repair(pixels)
        found = np.zeros(pixels.values.shape, bool)
        for marks in (repair.filled, repair.blank):
            found |= False if marks is None else marks
        return layout.image(found)

    def as_dict(self) -> dict[str, Any]:
        """The main figures, for JSON. `gain` is the variance's slope, if it follows a line."""
        curves, spectrum = self.field.curves, self.field.spectrum
        gains = [self.sigma**2 * curve.slope for curve in curves if curve.is_line]
        return {
            "sigma": self.sigma,
            "depends_on_signal": any(curve.varies for curve in curves),
            "gain": float(np.mean(gains)) if gains and len(gains) == len(curves) else None,
            "neighbour_correlation": spectrum.between_neighbours if spectrum else 0.0,
            "colour_correlation": spectrum.between_colours if spectrum else 0.0,
            "defects": self.defect_count,
            "description": str(self),
        }

    def __str__(self) -> str:
        """What kind of noise it is, without its level."""
        curves, spectrum, found = self.field.curves, self.field.spectrum, []
        if curves and all(curve.is_line for curve in curves):
            gain = self.sigma**2 * np.mean([curve.slope for curve in curves])
            found.append(f"grows with the signal as photons of gain {_figure(gain)} do")
        elif any(curve.varies for curve in curves):
            found.append("depends on the signal")
        elif curves:
            found.append("differs between the channels")
        pairs = (spectrum.between_neighbours, spectrum.between_colours) if spectrum else (0, 0)
        for name, value in zip(("neighbours", "colours"), pairs, strict=True):
            found += [f"correlated by {value:.2f} between {name}"] * (abs(value) >= _WORTH_SAYING)
        if not found:
            found = ["not measurable" if self.field.is_rough else "white" if self.sigma else "none"]
        if self.defect_count:
            found.append(f"{self.defect_count} defective pixel{'s' * (self.defect_count > 1)}")
        return ", ".join(found)

    def __repr__(self) -> str:
        return f"Noise(sigma {_figure(self.sigma)}: {self})"


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}" if math.isfinite(value) else str(value)
