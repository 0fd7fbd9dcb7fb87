"""The voxel size, the time step and the channels' names, as each kind of TIFF file states them."""

import re
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
from tifffile import RESUNIT, TiffFile, TiffPageSeries

from invgd.io.calibration import Calibration
from invgd.io.units import converted, symbol_of


def calibration_of_series(tiff: TiffFile, parts: list[TiffPageSeries]) -> list[Calibration]:
    """One for each part, or one for all."""
    images = ome_images(tiff, parts)[1] if tiff.is_ome else []
    try:
        stated = [_of_ome(image) for image in images]
        if stated and (stated[0] != Calibration() or parts[0].kind == "ome"):
            return stated
        kind = parts[0].kind
        if kind not in _READERS:
            kind = "svs" if tiff.pages.first.is_svs else "imagej"
        return [_READERS[kind](tiff, parts[0])]
    except (AttributeError, LookupError, TypeError, ValueError, ZeroDivisionError):
        return [Calibration()]  # The pixels are of use without it.


def ome_root(tiff: TiffFile) -> Element | None:
    try:
        return fromstring(tiff.ome_metadata or "")
    except ParseError:
        return None


def ome_images(tiff: TiffFile, parts: list[TiffPageSeries]) -> tuple[Element | None, list[Element]]:
    """The OME-XML, and its images that have pixels: those of `parts`, where that can be told."""
    if (root := ome_root(tiff)) is None:
        return None, []
    images = [each for each in root.findall("{*}Image") if each.find("*/{*}TiffData") is not None]
    if parts[0].kind == "ome" and len(images) == len(tiff.series):
        wanted = set(map(id, parts))
        images = [each for each, one in zip(images, tiff.series, strict=True) if id(one) in wanted]
    return root, images


def _of_ome(image: Element) -> Calibration:
    pixels: Any = image.find("{*}Pixels")
    steps = {
        axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
    }
    steps["T"] = pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
    return Calibration.of(steps, [each.get("Name") for each in pixels.findall("{*}Channel")])


def _of_imagej(tiff: TiffFile, part: TiffPageSeries) -> Calibration:
    stated = tiff.imagej_metadata or {}
    steps = {"T": (stated.get("finterval"), stated.get("tunit", "s"))}
    if "unit" in stated or "spacing" in stated:
        unit, (per_x, per_y) = stated.get("unit"), tiff.pages.first.resolution
        steps |= {
            # ImageJ omits a 1.
            "Z": (stated.get("spacing", "Z" in part.axes), stated.get("zunit", unit)),
            "Y": (1 / per_y, stated.get("yunit", unit)),
            "X": (1 / per_x, unit),
        }
    return Calibration.of(steps, _channel_labels(stated.get("Labels", ()), part))


def _channel_labels(labels: Any, part: TiffPageSeries) -> list[str]:
    """ImageJ labels each plane. A label that all planes of a channel share is its name."""
    outer = part.shape[: part.axes.index("Y")]
    if "C" not in part.axes or np.size(labels) != np.prod(outer):
        return []
    by_channel = np.moveaxis(np.reshape(labels, outer), part.axes.index("C"), 0)
    return [str(each.flat[0]) if len(set(each.flat)) == 1 else "" for each in by_channel]


def _of_lsm(tiff: TiffFile, _: TiffPageSeries) -> Calibration:
    stated: Any = tiff.lsm_metadata
    steps = {axis: (converted(stated[f"VoxelSize{axis}"], "m", "µm"), "µm") for axis in "ZYX"}
    steps["T"] = stated.get("TimeIntervall"), "s"
    return Calibration.of(steps, (stated.get("ChannelColors") or {}).get("ColorNames", ()))


def _of_micro_manager(tiff: TiffFile, _: TiffPageSeries) -> Calibration:
    summary = (tiff.micromanager_metadata or {})["Summary"]
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata") or {}
    pixel = summary.get("PixelSize_um") or plane.get("PixelSizeUm"), "µm"
    steps = {"X": pixel, "Y": pixel, "Z": (summary.get("z-step_um"), "µm")}
    steps["T"] = summary.get("Interval_ms"), "ms"
    return Calibration.of(steps, summary.get("ChNames", ()))


def _of_metamorph(tiff: TiffFile, _: TiffPageSeries) -> Calibration:
    stated: Any = tiff.stk_metadata
    if not stated.get("SpatialCalibration"):
        return Calibration()
    unit = stated.get("CalibrationUnits")
    steps = {axis: (stated[f"{axis}Calibration"], unit) for axis in "YX"}
    # The file names no unit for Z. A stage's is the micrometre.
    return Calibration.of(
        steps | {"Z": (stated["ZDistance"][0], "µm" if symbol_of(unit) else unit)}
    )


def _of_fluoview(tiff: TiffFile, _: TiffPageSeries) -> Calibration:
    dimensions = (tiff.fluoview_metadata or {})["Dimensions"]
    return Calibration.of({name.upper(): (step, unit) for name, _, _, step, unit in dimensions})


def _of_aperio(tiff: TiffFile, _: TiffPageSeries) -> Calibration:
    (size,) = re.findall(r"\|MPP ?= ?([\d.]+)", tiff.pages.first.description)[:1]
    return Calibration.of(dict.fromkeys("YX", (size, "µm")))


def _of_scanner(_: TiffFile, part: TiffPageSeries) -> Calibration:
    """In other files, the resolution is that of a print."""
    per_x, per_y = part.keyframe.get_resolution(RESUNIT.MICROMETER)
    is_stated = part.keyframe.resolutionunit == RESUNIT.CENTIMETER
    steps = {"Y": (1 / per_y, "µm"), "X": (1 / per_x, "µm")} if is_stated else {}
    texts = [page.aspage().description for page in part if page] if "C" in part.axes else []
    return Calibration.of(steps, ["".join(re.findall("<Name>(.*?)<", text)[:1]) for text in texts])


_READERS: dict[str, Callable[[TiffFile, TiffPageSeries], Calibration]] = {
    "imagej": _of_imagej,
    "lsm": _of_lsm,
    "mmstack": _of_micro_manager,
    "ndtiff": _of_micro_manager,
    "stk": _of_metamorph,
    "fluoview": _of_fluoview,
    "svs": _of_aperio,
    **dict.fromkeys(("ndpi", "qpi", "scn"), _of_scanner),
}
