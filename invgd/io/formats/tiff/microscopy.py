"""The ImageJ and OME descriptions inside a TIFF file."""

from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile

_OME_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}
# Micrometres have too many spellings to list, and are the default.
_MICROMETRES = {
    "pm": 1e-6,
    "Å": 1e-4,
    "nm": 1e-3,
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
    "in": 25400.0,
    "inch": 25400.0,
}


def voxel_size(tiff: TiffFile) -> dict[str, float]:
    """The size along each of Z, Y and X that the file states, all in the unit of X."""
    try:
        stated = _ome_sizes(tiff) if tiff.is_ome else _imagej_sizes(tiff)
        x_unit = _MICROMETRES.get(stated["X"][1], 1)
    except (KeyError, ValueError, ZeroDivisionError, ElementTree.ParseError):
        return {}
    return {
        axis: abs(size) * (_MICROMETRES.get(unit, 1) / x_unit)
        for axis, (size, unit) in stated.items()
        if 0 < abs(size) < np.inf
    }


def standalone_ome(xml: str, dtype: np.dtype) -> bytes:
    """OME-XML for a file that holds every plane itself, in order.

    The original lists its planes by file name, which would lead readers back to the input.
    """
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    namespace = root.tag.removesuffix("OME")
    for pixels in root.iterfind(".//{*}Pixels"):
        if pixels.get("Type") != (name := _OME_TYPES.get(dtype.name, dtype.name)):
            pixels.set("Type", name)
            pixels.attrib.pop("SignificantBits", None)
        for entry in pixels.findall("{*}TiffData"):
            pixels.remove(entry)
        pixels.insert(
            len(pixels.findall("{*}Channel")), ElementTree.Element(f"{namespace}TiffData")
        )
    # Readers look for the plain `<OME>`, not for a prefixed one.
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace.strip("{}"))
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def _ome_sizes(tiff: TiffFile) -> dict[str, tuple[float, str]]:
    pixels = ElementTree.fromstring(tiff.ome_metadata or "").find(".//{*}Pixels")
    stated = {} if pixels is None else pixels.attrib
    return {
        axis: (float(stated[f"PhysicalSize{axis}"]), stated.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
        if f"PhysicalSize{axis}" in stated
    }


def _imagej_sizes(tiff: TiffFile) -> dict[str, tuple[float, str]]:
    stated = tiff.imagej_metadata or {}
    if "unit" not in stated and "spacing" not in stated:
        return {}
    unit = stated.get("unit", "µm")
    per_x, per_y = tiff.pages.first.resolution
    return {
        "Z": (float(stated.get("spacing", 1)), stated.get("zunit", unit)),  # ImageJ omits a 1.
        "Y": (1 / per_y, stated.get("yunit", unit)),
        "X": (1 / per_x, unit),
    }
