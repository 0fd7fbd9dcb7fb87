"""OME-XML for an output: the input's own, made true of the new file, or a new one."""

import math
import re
import uuid
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import OmeXml, TiffFile, TiffPageSeries

from invgd.io.arrangement import arranged, long_axes, with_named_axes
from invgd.io.formats.tiff.microscopy import ome_images
from invgd.io.image import Image, calibration_of, describe

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
# Each position, R, is an image of its own. Up to three others are folded into C, T and Z.
_OWN_AXES, _FOLDED_AXES, _HOSTS = "RTCZYXS", "APHE", "CTZ"
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def as_ome(image: Image) -> Image:
    """The image, marked to be written as OME-TIFF whatever it came from."""
    native = image._metadata.native | {"wants_ome": True}
    return replace(image, _metadata=replace(image._metadata, native=native))


def ome_objection(image: Image, dtype: np.dtype) -> str | None:
    if dtype.kind in "iu" and dtype.itemsize > 4:
        return f"{dtype} values"
    others = long_axes(image, but=_OWN_AXES)
    free = sum(letter not in image.axes for letter in "TCZ")
    unnamed = len(others) - min(others.count("Q"), free) - sum(map(others.count, _FOLDED_AXES))
    is_repeated = any(image.axes.count(letter) > 1 for letter in _OWN_AXES + _FOLDED_AXES)
    if unnamed > 1 or is_repeated or len(others.replace("Q", "", free)) > len(_HOSTS):
        return f"an image of {describe(image)}"
    return None


def fits_as_it_is(image: Image) -> bool:
    """Whether OME can describe the pixels with no change to their type or their order."""
    axes, dtype = image.axes, image.pixels.dtype
    outer = long_axes(image, but="YXS")
    has_its_axes = axes.removesuffix("S").endswith("YX") and re.fullmatch("R?[TCZ]*", outer)
    return bool(has_its_axes) and dtype != np.float16 and not ome_objection(image, dtype)


def in_order(image: Image) -> Image:
    """The image with axes and a type that OME has."""
    image = with_named_axes(image)
    axes = "".join(a if a in _OWN_AXES + _FOLDED_AXES else "Q" for a in image.axes)
    image = replace(image, axes=axes, pixels=in_its_type(image.pixels))
    guests = dict(zip(_HOSTS, long_axes(image, but=_OWN_AXES), strict=False))
    hosts = dict.fromkeys([*(letter for letter in axes if letter in _HOSTS), *guests])
    order = "".join(host + guests.get(host, "") for host in hosts)
    order = f"R{order}YX" + "S" * ("S" in long_axes(image, but=""))
    return arranged(image, order, required="YX" + "".join(guests))


def in_its_type(pixels: Any) -> Any:
    return pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels


def new_description(image: Image, stored: Any, planes: str | None, remark: str) -> bytes:
    """For pixels in OME's order. `stored` is them as they are written, with their samples."""
    axes = long_axes(image, but="YXS")
    sides = dict(zip(image.axes, image.pixels.shape, strict=True))
    if any(letter not in _OWN_AXES for letter in axes):  # Their hosts must be named too.
        axes = image.axes[: image.axes.index("Y")]
    positions, axes = sides.get("R", 1), axes.replace("R", "")
    outer, page = [sides[letter] for letter in axes], stored.shape[-3 if planes else -2 :]
    separate, contig = (page[0], 1) if planes == "separate" else (1, page[2] if planes else 1)
    axes += {"separate": "SYX", "contig": "YXS", None: "YX"}[planes]
    layout = (math.prod(outer), separate, 1, sides["Y"], sides["X"], contig)

    calibration, stated = calibration_of(image), dict[str, Any]()
    for letter, size in calibration.sizes.items():
        if letter in image.axes:
            stated[f"PhysicalSize{letter}"] = size
            stated[f"PhysicalSize{letter}Unit"] = calibration.length_unit or "reference frame"
    if calibration.interval:
        stated |= {"TimeIncrement": calibration.interval, "TimeIncrementUnit": "s"}
    if calibration.channels:
        stated["Channel"] = [{"Name": name} if name else {} for name in calibration.channels]
    if remark:
        stated["Description"] = remark
    xml = OmeXml(UUID=str(uuid.uuid4()), Creator="invgd")
    for _ in range(positions):
        xml.addimage(stored.dtype, (*outer, *page), layout, axes=axes, **stated)
    return _NOT_IN_XML.sub("", xml.tostring(declaration=True)).encode()


def fitting_description(tiff: TiffFile, parts: list[TiffPageSeries]) -> str | None:
    """The file's OME-XML, for these parts alone and in their order; `None` if it does not fit."""
    root, images = ome_images(tiff, parts)
    part = parts[0]
    if root is None or part.kind not in ("ome", "mmstack"):
        return None
    if part.kind == "mmstack":  # Its index gives the axes, in another order than its XML.
        sides = dict(zip(part.axes, part.shape, strict=True))
        order = sorted("CZT", key=part.axes.find, reverse=True)
        for pixels in (pixels for image in images for pixels in image.findall("{*}Pixels")):
            if any(pixels.get(f"Size{axis}") != str(sides.get(axis, 1)) for axis in "XYCZT"):
                return None
            pixels.set("DimensionOrder", "XY" + "".join(order))
    if len(images) != (sides.get("R", 1) if part.kind == "mmstack" else len(parts)):
        return None
    _keep_only(root, images)
    return ElementTree.tostring(root, encoding="unicode")


def standalone(xml: str, dtype: np.dtype, pages: int) -> bytes:
    """OME-XML for a file that holds every plane itself, in order.

    The original lists its planes by file name, which would lead readers back to the input.
    """
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    namespace, each = root.tag.removesuffix("OME"), root.findall("{*}Image/{*}Pixels")
    for number, pixels in enumerate(each):
        if pixels.get("Type") != (name := _TYPES.get(dtype.name, dtype.name)):
            pixels.set("Type", name)
            pixels.attrib.pop("SignificantBits", None)
        for entry in pixels.findall("{*}TiffData"):
            pixels.remove(entry)
        run = {"IFD": str(number * pages // len(each)), "PlaneCount": str(pages // len(each))}
        entry = ElementTree.Element(f"{namespace}TiffData", run)
        pixels.insert(len(pixels.findall("{*}Channel")), entry)
    # Readers look for the plain `<OME>`, not for a prefixed one.
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace.strip("{}"))
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _keep_only(root: ElementTree.Element, images: list[ElementTree.Element]) -> None:
    """Remove the other images, and what refers to them."""
    kept = {image.get("ID") for image in images}
    for parent in [root, *root.iterfind(".//{*}ImageRef/..")]:
        for child in parent.findall("{*}Image" if parent is root else "{*}ImageRef"):
            if child.get("ID") not in kept:
                parent.remove(child)
