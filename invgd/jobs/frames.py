"""An image as the frames that a recipe takes: one for each time point and separate channel."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.io import Image
from invgd.io.image import metadata_of, spatial_axes, with_axes


def label_axes(image: Image, axes: str | None, channel_axis: int | None) -> Image:
    """The image under the axes that the flags give it. None may remain unknown."""
    shape = image.pixels.shape
    if channel_axis is not None:
        if not 2 <= len(shape) <= 4:
            raise ValueError(f"--channel-axis does not fit a {shape_text(shape)} image; use --axes")
        at, space = check.axis("--channel-axis", channel_axis, len(shape)), "ZYX"[1 - len(shape) :]
        axes = f"{space[:at]}S{space[at:]}"
    if axes:
        return with_axes(image, axes)
    if any(letter == "Q" and n > 1 for letter, n in zip(image.axes, shape, strict=True)):
        raise ValueError(
            f"it does not say what its {shape_text(shape)} axes are; name them, as in --axes TZYX"
        )
    return image


class Frames:
    """Cuts arrays of the image's shape into frames with axes (Z)(Y)X(S)."""

    def __init__(self, image: Image) -> None:
        lengths = zip(image.axes, image.pixels.shape, strict=True)
        # A single slice is a picture, not a volume.
        self.axes = "".join(
            "Q" if (a, n) == ("Z", 1) and "X" in image.axes else a for a, n in lengths
        )
        self.shape = image.pixels.shape
        self.space = spatial_axes(self.axes)
        self.channel_axis = -1 if "S" in self.axes else None
        self.spacing = image.spacing[-len(self.space) :] if image.spacing else None
        self.unit = metadata_of(image).calibration.unit
        self._order = sorted(range(len(self.axes)), key=lambda i: "ZYXS".find(self.axes[i]))
        self._outer = [i for i in self._order if self.axes[i] not in "ZYXS"]
        self._inner = self._order[len(self._outer) :]
        self.grid = self.in_frame(self.shape)[: len(self.space)]

    def split(self, array: NDArray) -> list[NDArray]:
        """Views, so that assigning to them fills `array`."""
        arranged = array.transpose(self._order)
        return [arranged[index] for index in np.ndindex(arranged.shape[: len(self._outer)])]

    def labels(self) -> list[str]:
        """For instance `T=3 C=0`; empty if there is one frame."""
        counts = [self.shape[i] for i in self._outer]
        return [
            " ".join(
                f"{self.axes[i]}={n}"
                for i, n in zip(self._outer, index, strict=True)
                if self.shape[i] > 1
            )
            for index in np.ndindex(*counts)
        ]

    def in_frame(self, per_axis: Sequence[int]) -> tuple[int, ...]:
        """From an item for each axis of the image, one for each axis of a frame."""
        return tuple(per_axis[i] for i in self._inner)

    def locate(self, number: int, window: Sequence[slice]) -> tuple[slice, ...]:
        """Where a window of one frame lies in the image. Axes left out are taken whole."""
        place = [slice(0, side) for side in self.shape]
        index = np.unravel_index(number, [self.shape[i] for i in self._outer])
        for axis, at in zip(self._outer, map(int, index), strict=True):
            place[axis] = slice(at, at + 1)
        for axis, part in zip(self._inner, window, strict=False):
            place[axis] = part
        return tuple(place)

    def fit_psf(self, kernel: NDArray) -> NDArray:
        """A kernel with as many axes as a frame has in space. A flat one blurs each plane."""
        surplus = kernel.ndim - len(self.space)
        if surplus <= 0:
            return kernel.reshape((1,) * -surplus + kernel.shape)
        thin = [i for i, n in enumerate(kernel.shape) if n == 1]
        if len(thin) < surplus:
            raise ValueError(
                f"the PSF is {shape_text(kernel.shape)}, but the image is {len(self.space)}-D"
            )
        return kernel.squeeze(tuple(thin[:surplus]))


def precise(frame: NDArray) -> NDArray:
    """Wide integers as float64: the recipes would take them as float32, and lose digits.

    Narrow ones stay as they are, since their type tells a recipe where they saturate.
    """
    if frame.dtype.kind in "iu" and frame.dtype.itemsize > 2:
        return frame.astype(np.float64)
    return frame.astype(np.float32) if frame.dtype == bool else frame
