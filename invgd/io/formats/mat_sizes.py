"""Whether the sizes and types in a `.mat` file are possible.

SciPy sets memory aside for any size, and an unknown type crashes it. The layouts are those of
MathWorks' *MAT-File Format*.
"""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from invgd.io.limits import MOST_INFLATION, require_size

HEADER_SIZE = 128
_HEAD_SIZE = 1 << 16
_TYPES, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 15
_SPARSE, _NUMERIC_CLASSES = 5, range(6, 16)
_ITEM_SIZES = (8, 4, 4, 2, 2, 1)  # By the tens of a version 4 type.


def require_sizes(path: Path, version: int) -> None:
    """`version` is SciPy's: 0 for MATLAB 4, and 1 for MATLAB 5 to 7."""
    with path.open("rb") as stream:
        head, size = stream.read(HEADER_SIZE), path.stat().st_size
        is_little = head[-2:] == b"IM" if version else head[2:4] == bytes(2)
        at = HEADER_SIZE if version else 0
        while at < size:
            stream.seek(at)
            at += (_variable if version else _early_variable)(stream, "<" if is_little else ">")
            require_size(path, at, "variables")


def _early_variable(stream: BinaryIO, order: str) -> int:
    """Its length in bytes."""
    kind, rows, columns, is_complex, name = struct.unpack(f"{order}5I", stream.read(20))
    return 20 + name + rows * columns * _ITEM_SIZES[kind // 10 % 10] * (1 + bool(is_complex))


def _variable(stream: BinaryIO, order: str) -> int:
    """Its length in bytes, once the elements that SciPy may read are known to be sound."""
    kind, length = struct.unpack(f"{order}2I", stream.read(8))
    head, room = stream.read(min(length, _HEAD_SIZE)), length
    if kind == _COMPRESSED:
        head = zlib.decompressobj().decompress(head, _HEAD_SIZE)
        room = min(struct.unpack_from(f"{order}I", head, 4)[0], length * MOST_INFLATION)
        head = head[8:]
    at = 16  # After the flags.
    for _ in range(_element_count(*struct.unpack_from(f"{order}I", head, 8))):
        if at + 8 > room:
            raise ValueError("a variable lacks some of its elements")
        if at + 8 > len(head):
            break
        kind, count = struct.unpack_from(f"{order}2I", head, at)
        count = 0 if kind >> 16 else count  # A small element lies within its tag.
        if kind & 0xFFFF not in _TYPES or at + 8 + count > room:
            raise ValueError(f"a variable claims {count:,} bytes of type {kind & 0xFFFF}")
        at += 8 + count + -count % 8
    return 8 + length


def _element_count(flags: int) -> int:
    """The sides and the name and then, for an array of numbers, each part of it."""
    kind, is_logical, is_complex = flags & 0xFF, flags >> 9 & 1, flags >> 11 & 1
    if kind in _NUMERIC_CLASSES or (is_logical and kind == _SPARSE):
        return 3 + is_complex + 2 * (kind == _SPARSE)
    if is_logical:
        raise ValueError(f"a variable of class {kind} claims to be logical")
    return 2
