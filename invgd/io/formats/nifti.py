"""NIfTI-1 and -2 in one file. The axes are in the order of the bytes, the reverse of nibabel's."""

from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import nibabel
import numpy as np
from nibabel.spatialimages import HeaderDataError

from invgd.io.arrangement import arranged, long_axes
from invgd.io.calibration import Calibration
from invgd.io.formats import UnsupportedError, plain
from invgd.io.formats.logs import silenced
from invgd.io.image import Image, Metadata, calibrated
from invgd.io.limits import Limit
from invgd.io.scaling import Scaling
from invgd.io.units import converted
from invgd.io.windowed import mapped

_AXES = "XYZTCQQ"
_RGB = np.dtype([(colour, "u1") for colour in "RGB"])
_UNITS = {"µm": "micron", "mm": "mm", "m": "meter"}
_CIFTI_INTENTS = range(3000, 3100)
_LONGEST_SIDE_IN_VERSION_1 = 2**15 - 1


def read(path: Path, limit: Limit) -> Image:
    return plain.loaded(_open(path, limit))


def open_windowed(path: Path, limit: Limit) -> Image | None:
    return None if plain.is_gzipped(path) else _open(path, limit)


def write(stream: BinaryIO, image: Image) -> None:
    header, scaling = image._metadata.native.get("header"), image._metadata.scaling
    is_rgb = _is_rgb(image)
    if header is None:
        image, header = _with_new_header(image, is_rgb)
    elif header.get_data_dtype() == _RGB and not is_rgb:
        image = arranged(image, "STZYX", required="TZYX")
    data, slope, intercept = image.pixels, 1.0, 0.0
    if scaling and (numbers := scaling.numbers(data)) is not None:
        data, slope, intercept = numbers, scaling.scale, scaling.offset
    if is_rgb:
        data = np.ascontiguousarray(data).view(_RGB)[..., 0]
    data = plain.widened(data)
    kind = nibabel.Nifti2Image if isinstance(header, nibabel.Nifti2Header) else nibabel.Nifti1Image
    # With no affine of its own, nibabel leaves both of the header's as they are.
    volume: Any = kind(data.T, None, header, dtype=data.dtype)
    volume.header.set_slope_inter(slope, intercept)
    volume.to_stream(stream)


def _is_rgb(image: Image) -> bool:
    """NIfTI has a type for three colours of 8 bits. Any others go along its fifth axis."""
    has_three = image.axes.endswith("S") and image.pixels.shape[-1] == 3
    return has_three and image._metadata.colour == "rgb" and image.pixels.dtype == np.uint8


def _open(path: Path, limit: Limit) -> Image:
    header, offset = _header(path)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    axes = _AXES[: len(shape)][::-1]
    if header["intent_code"] in _CIFTI_INTENTS:
        raise UnsupportedError("it is CIFTI, which holds values on a surface and not an image")
    if is_colour := dtype == _RGB:
        shape, dtype, axes = (*shape, 3), np.dtype(np.uint8), axes + "S"
    if dtype.kind not in "iuf":
        held = header.get_value_label("datatype")
        raise UnsupportedError(f"it holds {held} values; expected real numbers")
    limit.check(shape)
    pixels, scaling = plain.numbers_in(path, offset, shape, dtype), None
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0) and not is_colour:
        scaling = Scaling(pixels.dtype, slope, intercept)
        pixels = mapped(pixels, scaling.values)
    is_oriented = header["qform_code"] or header["sform_code"]
    metadata = Metadata(
        colour="rgb" if is_colour else None,
        calibration=_calibration(header),
        scaling=scaling,
        nan_is_missing=True,
        directions=_directions(header) if is_oriented else None,
        untranslatable="the orientation" if is_oriented else None,
        native={"header": header},
    )
    return calibrated(pixels, axes, metadata)


def _header(path: Path) -> tuple[Any, int]:
    """And where the pixels start. nibabel gets no more, whatever an extension claims."""
    with plain.opened(path) as stream, silenced("nibabel.global"):
        head = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kind: Any = nibabel.Nifti2Header if head[4:8] == b"n+2\0" else nibabel.Nifti1Header
        offset = max(kind(head[: kind.sizeof_hdr]).get_data_offset(), kind.single_vox_offset)
        plain.require_room(path, offset, "header")
        stream.seek(0)
        return kind.from_fileobj(BytesIO(stream.read(offset))), offset


def _directions(header: Any) -> str | None:
    with suppress(HeaderDataError, TypeError, ValueError):  # An affine that is singular has none.
        return "".join(nibabel.aff2axcodes(header.get_best_affine()))
    return None


def _calibration(header: Any) -> Calibration:
    codes = int(header["xyzt_units"])
    space, time = (nibabel.nifti1.unit_codes.label.get(codes & bits) for bits in (0o07, 0o70))
    steps = zip("XYZT", map(str, header.get_zooms()), [space] * 3 + [time], strict=False)
    return Calibration.of({letter: (size, unit) for letter, size, unit in steps})


def _with_new_header(image: Image, is_rgb: bool) -> tuple[Image, Any]:
    order = "TZYXS" if is_rgb else "TZYX"
    others, kept = long_axes(image, but=order), set(image.axes)
    # An axis has its meaning by its place, so those before it must be there.
    required = "TZYX" if others else "ZYX" if "T" in kept else "YX" if kept & {*"ZY"} else "X"
    image = arranged(image, order, required)
    is_long = max(image.pixels.shape) > _LONGEST_SIDE_IN_VERSION_1
    header: Any = nibabel.Nifti2Header() if is_long else nibabel.Nifti1Header()

    calibration = image._metadata.calibration
    sizes, unit = calibration.sizes, calibration.length_unit
    if unit and unit not in _UNITS:
        sizes, unit = {a: converted(size, unit, "µm") for a, size in sizes.items()}, "µm"
    header.set_data_shape(image.pixels.shape[: -1 if is_rgb else None][::-1])
    header["pixdim"][1:5] = *(sizes.get(letter, 1) for letter in "XYZ"), calibration.interval or 1
    header.set_xyzt_units(unit and _UNITS[unit], calibration.interval and "sec")
    return image, header
