"""MRC and CCP4. Z, Y and X are the file's sections, rows and columns."""

import warnings
from pathlib import Path
from typing import Any, BinaryIO

import mrcfile
import numpy as np
from mrcfile import constants, utils
from mrcfile.dtypes import HEADER_DTYPE
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.io.arrangement import arranged, long_axes
from invgd.io.calibration import Calibration
from invgd.io.formats import UnsupportedError, plain
from invgd.io.image import Image, Metadata, calibrated
from invgd.io.limits import Limit
from invgd.io.units import converted
from invgd.io.windowed import slabs

_OTHER_MODES = {3: "complex", 4: "complex", 16: "RGB", 101: "4-bit"}
_TYPES = ("int8", "int16", "uint16", "float16", "float32")
_IMOD_STAMP, _IMOD_STAMP_WORD = 1146047817, 38


def read(path: Path, limit: Limit) -> Image:
    return plain.loaded(_open(path, limit))


def open_windowed(path: Path, limit: Limit) -> Image | None:
    return None if plain.is_gzipped(path) else _open(path, limit)


def write(stream: BinaryIO, image: Image) -> None:
    native = image._metadata.native
    if "header" in native:
        header = native["header"].copy()
        if "Z" in image.axes and header.ispg == constants.IMAGE_STACK_SPACEGROUP:
            header.ispg = constants.VOLUME_SPACEGROUP  # Under another name it would be a stack.
    else:
        image, header = _with_new_header(image)
    data = image.pixels
    if data.dtype == np.uint8 and _has_unsigned_bytes(header):
        header.mode, dtype = 0, data.dtype
    else:
        data = _in_a_known_type(data, _has_unsigned_bytes(header))
        header.mode = utils.mode_from_dtype(data.dtype)
        dtype = utils.data_dtype_from_header(header)
    # Early files lack these two.
    header.map = constants.MAP_ID
    header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    header.dmin, header.dmax, header.dmean, header.rms = _statistics(data)
    stream.write(header.tobytes() + native.get("extended", b""))
    plain.write_numbers(stream, data, dtype)


def _open(path: Path, limit: Limit) -> Image:
    plain.require_room(path, _extended_size(path), "extended header")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the identifiers that early files lack.
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header, extended = file.header.copy(), file.extended_header
    if kind := _OTHER_MODES.get(int(header.mode)):
        raise UnsupportedError(f"it holds {kind} values, which are not supported")
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    if extended is None or min(shape) < 0:
        raise ValueError("its header does not fit it")
    limit.check(shape)
    if dtype == np.int8 and _has_unsigned_bytes(header):
        dtype = np.dtype(np.uint8)
    # IMOD long gave its tomograms the space group of a stack.
    suffixes = [suffix.lower() for suffix in path.suffixes]
    is_stack = header.ispg == constants.IMAGE_STACK_SPACEGROUP and ".rec" not in suffixes
    is_stack = is_stack or ".mrcs" in suffixes
    axes = "TYX" if is_stack and len(shape) == 3 else "TZYX"[-len(shape) :]
    is_placed = any(header.origin.item()) or header.nxstart or header.nystart or header.nzstart
    metadata = Metadata(
        calibration=_calibration(header),
        untranslatable="the orientation" if is_placed or _cell_axes(header) != "xyz" else None,
        native={"header": header, "extended": extended.tobytes()},
    )
    pixels = plain.numbers_in(path, header.nbytes + extended.nbytes, shape, dtype)
    return calibrated(pixels, axes, metadata)


def _extended_size(path: Path) -> int:
    """mrcfile sets that much aside on opening. The mode, being small, tells the byte order."""
    with plain.opened(path) as stream:
        head = stream.read(HEADER_DTYPE.itemsize)
    is_big = any(head[14:16]) or (not any(head[12:16]) and head[212:213] == b"\x11")
    return int.from_bytes(head[92:96], "big" if is_big else "little")


def _cell_axes(header: Any) -> str:
    """The axes of the cell along which the columns, rows and sections run."""
    numbers = [int(header.mapc), int(header.mapr), int(header.maps)]
    return "".join("xyz"[n - 1] for n in numbers) if sorted(numbers) == [1, 2, 3] else "xyz"


def _calibration(header: Any) -> Calibration:
    with np.errstate(all="ignore"):
        sizes = [header.cella[axis] / header[f"m{axis}"] for axis in _cell_axes(header)]
    return Calibration.of({a: (f"{size:.7g}", "Å") for a, size in zip("XYZ", sizes, strict=True)})


def _has_unsigned_bytes(header: Any) -> bool:
    """The standard's bytes are signed, but IMOD's are so only under a flag of its own."""
    words = np.frombuffer(header.tobytes(), header.mode.dtype)
    stamp, flags = words[_IMOD_STAMP_WORD : _IMOD_STAMP_WORD + 2]
    return bool(stamp == _IMOD_STAMP and not flags & 1)


def _in_a_known_type(data: NDArray, has_unsigned_bytes: bool) -> NDArray:
    if data.dtype.name in ("bool", "uint8") or (data.dtype == np.int8 and has_unsigned_bytes):
        return data.astype(np.uint16 if data.dtype == np.uint8 else np.int16)
    if data.dtype.name in _TYPES:
        return data
    single = data.astype(np.float32)
    if not np.array_equal(single, data, equal_nan=True):
        check.warn(f"MRC cannot hold {data.dtype}, so the values are rounded to float32")
    return single


def _statistics(data: NDArray) -> tuple[float, ...]:
    """The least, the greatest, the mean and the deviation, which viewers scale by."""
    mean = data.mean(dtype=float)
    if not np.isfinite(mean):
        return 0, -1, -2, -1  # The standard's mark for unknown.
    squares = sum(np.square(data[window] - mean, dtype=float).sum() for window in slabs(data.shape))
    return data.min(), data.max(), mean, np.sqrt(squares / data.size)


def _with_new_header(image: Image) -> tuple[Image, Any]:
    is_stack, is_volume = bool(long_axes(image, but="ZYX")), "Z" in image.axes
    image = arranged(image, "ZYX")
    *outer, rows, columns = image.pixels.shape
    header: Any = np.zeros((), HEADER_DTYPE).view(np.recarray)
    header.nx, header.ny, header.nz = columns, rows, np.prod(outer)
    header.mx, header.my, header.mz = columns, rows, outer[-1] if is_volume else 1
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb, header.nversion = (90, 90, 90), 20141
    if is_volume:
        header.ispg = constants.VOLUME_STACK_SPACEGROUP if is_stack else constants.VOLUME_SPACEGROUP
    calibration = image._metadata.calibration
    for letter, size in calibration.sizes.items():
        in_angstroms = converted(size, calibration.length_unit, "Å")
        header.cella[letter.lower()] = in_angstroms * header[f"m{letter.lower()}"]
    return image, header
