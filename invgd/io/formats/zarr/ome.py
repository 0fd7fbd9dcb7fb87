"""The attributes of an OME-Zarr image: what they say of its axes, and new ones for an output."""

import math
from typing import Any

import numpy as np

from invgd.io.arrangement import arranged, long_axes, with_named_axes
from invgd.io.calibration import Calibration
from invgd.io.image import Image, calibration_of, describe
from invgd.io.units import UNITS

Attributes = dict[str, Any]

LEVEL = "0"
_BY_NAME = {"time": "T", "channel": "C"} | {letter.lower(): letter for letter in "TCZYXS"}
_TYPES = {"T": "time", "C": "channel", "S": "channel"}
_RGB = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_SAMPLE_SIDE = 256


def pyramid_in(attributes: Attributes) -> Attributes | None:
    return next(iter(attributes.get("ome", attributes).get("multiscales") or ()), None)


def axes_in(pyramid: Attributes) -> list[Attributes]:
    """As versions 0.4 and 0.5 have them. Before, they were bare names, or always these five."""
    systems = pyramid.get("coordinateSystems")
    stated = pyramid.get("axes") or (systems[0]["axes"] if systems else "tczyx")
    return [axis if isinstance(axis, dict) else {"name": axis} for axis in stated]


def letters(axes: list[Attributes]) -> str:
    """The type decides before the name. Space is Z, Y, X, unless so named in another order."""
    kinds = [str(axis.get("type") or axis["name"]).lower() for axis in axes]
    found = [_BY_NAME.get(kind, "Q") for kind in kinds]
    places = [i for i, kind in enumerate(kinds) if kind in ("space", "z", "y", "x")]
    names = [str(axes[i]["name"]).upper() for i in places]
    if len(set(names) & {*"ZYX"}) < len(names):
        names = list("ZYX".rjust(len(places), "Q")[-len(places) :])
    for place, name in zip(places, names, strict=True):
        found[place] = name
    return "".join("Q" if letter in found[i + 1 :] else letter for i, letter in enumerate(found))


def calibration_in(attributes: Attributes, level: Attributes) -> Calibration:
    pyramid: Any = pyramid_in(attributes)
    axes = axes_in(pyramid)
    scales = [*_scales(level), *_scales(pyramid)]
    steps = {
        letter: (math.prod(scale[number] for scale in scales), axis.get("unit"))
        for number, (letter, axis) in enumerate(zip(letters(axes), axes, strict=True))
        if scales
    }
    channels = attributes.get("ome", attributes).get("omero", {}).get("channels", ())
    return Calibration.of(steps, [channel.get("label") for channel in channels])


def with_one_level(attributes: Attributes, level: Attributes) -> Attributes:
    holder = attributes.get("ome", attributes)
    holder = holder | {"multiscales": [holder["multiscales"][0] | {"datasets": [level]}]}
    return attributes | {"ome": holder} if "ome" in attributes else holder


def is_complete(attributes: Attributes) -> bool:
    """Whether they can stand for an output as they are."""
    holder, pyramid = attributes.get("ome", attributes), pyramid_in(attributes)
    return bool(pyramid and (holder.get("version") or pyramid.get("version")))


def ome_objection(image: Image, _: np.dtype) -> str | None:
    """Besides space and time, it has room for one axis."""
    others = long_axes(image, but="TZYX")
    for letter in "TZ":
        others = others.replace("Q", "", letter not in image.axes)
    return f"an image of {describe(image)}" if len(others) > 1 else None


def in_order(image: Image) -> Image:
    image = with_named_axes(image)
    other = long_axes(image, but="TZYX") or "C"
    return arranged(image, f"T{other}ZYX")


def new_attributes(image: Image, zarr_format: int) -> Attributes:
    """For pixels in order: of version 0.5 in Zarr 3, and 0.4 in Zarr 2."""
    calibration = calibration_of(image)
    axes, scale = [], []
    for letter in image.axes:
        kind = "space" if letter in "ZYX" else _TYPES.get(letter, "other")
        size = calibration.interval if letter == "T" else calibration.sizes.get(letter)
        unit = size and ("s" if letter == "T" else calibration.length_unit)
        name = "c" if letter == "S" else letter.lower()
        axes.append({"name": name, "type": kind} | ({"unit": UNITS[unit].name} if unit else {}))
        scale.append(size or 1.0)
    level = {"path": LEVEL, "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    pyramid = {"name": "image", "axes": axes, "datasets": [level]}
    channels = _channels(image, calibration.channels)
    rendering = {"omero": {"channels": channels}} if channels else {}
    if zarr_format == 2:
        return {"multiscales": [pyramid | {"version": "0.4"}], **rendering}
    return {"ome": {"version": "0.5", "multiscales": [pyramid], **rendering}}


def _scales(holder: Attributes) -> list[list[float]]:
    steps = holder.get("coordinateTransformations") or holder.get("transformations") or ()
    return [scale for s in steps for scale in ([s["scale"]] if "scale" in s else _scales(s))]


def _channels(image: Image, names: tuple[str, ...]) -> list[Attributes]:
    """A name can only be given together with a colour and a range to show."""
    letter, colours = "C", [_COLOURS[number % len(_COLOURS)] for number in range(len(names))]
    if image._metadata.colour == "rgb" and "S" in image.axes:
        letter, names, colours = "S", tuple(_RGB), list(_RGB.values())
    if not names or len(names) != image.pixels.shape[image.axes.index(letter)]:
        return []
    middle = [
        slice(max(side - _SAMPLE_SIDE, 0) // 2, (side + _SAMPLE_SIDE) // 2)
        if axis in "YX"
        else slice(None)
        if axis == letter
        else side // 2
        for axis, side in zip(image.axes, image.pixels.shape, strict=True)
    ]
    sample = np.nan_to_num(np.asarray(image.pixels[*middle], float), posinf=0, neginf=0)
    return [
        {
            "label": name,
            "color": colour,
            "active": True,
            "window": _window(plane, image.pixels.dtype),
        }
        for name, colour, plane in zip(names, colours, sample, strict=True)
    ]


def _window(plane: Any, dtype: np.dtype) -> dict[str, float]:
    start, end = float(plane.min()), float(plane.max())
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (start, end)
    return {"min": low, "max": high, "start": start, "end": end}
