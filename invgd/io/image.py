"""What a file holds, whatever its format."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from invgd._checks import shape_text
from invgd.io.calibration import Calibration
from invgd.io.scaling import Scaling

SPATIAL_AXES = "ZYX"


@dataclass(frozen=True)
class Metadata:
    """Whatever must survive from reading to writing, besides the pixels."""

    format: str | None = None
    colour: Literal["rgb", "cmyk"] | None = None
    orientation: int = 1
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    calibration: Calibration = field(default_factory=Calibration)
    #: How the file's integers stand for the pixels, if they are not the pixels themselves.
    scaling: Scaling | None = None
    #: Whether NaN is the file's mark for a pixel with no data, rather than a fault.
    nan_is_missing: bool = False
    #: How many pixels are so marked, once a command has counted them.
    missing: int = 0
    #: Where X, Y and Z point in a scanned body, such as `RAS`.
    directions: str | None = None
    #: What in `native` a user would miss in another format, in words.
    untranslatable: str | None = None
    #: Meaningful only to the format that was read, and dropped on the way to another.
    native: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Image:
    """The contents of a file, as returned by `read`.

    Attributes:
        pixels: The values in the file's own type, upright and without alpha.
        axes: A letter for each axis of `pixels`: Z, Y and X for space, S for colour samples,
            C for separate channels, T for time, Q for unknown.
        spacing: The voxel size in Z, Y, X order, if the file states it.
        alpha: The opacity, shaped as `pixels` without S, if the file has one.
    """

    pixels: NDArray
    axes: str
    spacing: tuple[float, ...] | None = None
    alpha: NDArray | None = None
    _metadata: Metadata = field(default_factory=Metadata)

    @property
    def channel_axis(self) -> int | None:
        """The axis of colour samples, or else of channels, as the recipes want it."""
        return next((self.axes.index(letter) for letter in "SC" if letter in self.axes), None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.array(self.pixels, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Image {describe(self)}>"


def describe(image: Image) -> str:
    """For instance `480×640×3 YXS uint8 with alpha`."""
    alpha = "" if image.alpha is None else " with alpha"
    return f"{shape_text(image.pixels.shape)} {image.axes} {image.pixels.dtype}{alpha}"


def guess_axes(shape: tuple[int, ...]) -> str:
    """Axes for a bare array: a last axis of up to four entries holds colours."""
    samples = "S" if len(shape) > 2 and shape[-1] <= 4 else ""
    others = len(shape) - len(samples)
    return (SPATIAL_AXES[-others:] if others <= 3 else "YX".rjust(others, "Q")) + samples


def with_axes(image: Image, axes: str) -> Image:
    """The same pixels under other axis letters."""
    if len(axes) != image.pixels.ndim:
        raise ValueError(f"axes {axes} do not fit a {shape_text(image.pixels.shape)} image")
    return replace(image, axes=axes, spacing=calibration_of(image).spacing(axes))


def metadata_of(image: Image) -> Metadata:
    """What the file said besides its pixels. It is the package's own, and no part of `Image`."""
    return image._metadata


def with_metadata(image: Image, **changes: Any) -> Image:
    return replace(image, _metadata=replace(image._metadata, **changes))


def calibration_of(image: Image) -> Calibration:
    """As far as it fits the image, whose `spacing` and `axes` may have been changed."""
    calibration = image._metadata.calibration
    sizes = dict(zip(spatial_axes(image.axes)[::-1], (image.spacing or ())[::-1], strict=False))
    count = image.pixels.shape[image.axes.index("C")] if "C" in image.axes else 0
    return replace(
        calibration,
        sizes=calibration.sizes | {letter: float(size) for letter, size in sizes.items()},
        channels=calibration.channels if len(calibration.channels) == count else (),
    )


def calibrated(pixels: Any, axes: str, metadata: Metadata, alpha: Any = None) -> Image:
    """An image with the voxel size that its metadata state."""
    return Image(pixels, axes, metadata.calibration.spacing(axes), alpha, metadata)


def spatial_axes(axes: str) -> str:
    return "".join(letter for letter in SPATIAL_AXES if letter in axes)


def from_samples(samples: NDArray, metadata: Metadata) -> Image:
    """An image from grey, RGB or CMYK samples, the first two with or without alpha."""
    samples, alpha = np.atleast_3d(samples), None
    if samples.shape[-1] in (2, 4) and metadata.colour != "cmyk":
        samples, alpha = samples[..., :-1], samples[..., -1]
    if samples.shape[-1] == 1:
        return Image(samples[..., 0], "YX", None, alpha, metadata)
    return Image(samples, "YXS", None, alpha, replace(metadata, colour=metadata.colour or "rgb"))


def to_samples(image: Image) -> NDArray:
    """The pixels with alpha, if there is any, as one more sample."""
    if image.alpha is None:
        return image.pixels
    pixels = image.pixels if image.pixels.ndim > image.alpha.ndim else image.pixels[..., None]
    return np.concatenate([pixels, image.alpha[..., None].astype(pixels.dtype)], axis=-1)


def collapse_grey(samples: NDArray) -> NDArray:
    """RGB or RGBA samples as grey ones, if they are all grey."""
    return samples[..., 2:] if (samples[..., :2] == samples[..., 2:3]).all() else samples
