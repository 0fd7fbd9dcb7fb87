"""Digests by which a resumed run knows its files. Stored records hold them, so none may change."""

import hashlib
import json
from typing import Any

from invgd.io.names import split_variable
from invgd.io.windowed import files_of

_BLOCK, _MOST_BLOCKS = 1 << 16, 1 << 12


def of_value(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def of_stamps(source: str) -> str:
    """From the sizes and times of its files, which tell of an edit anywhere in them."""
    path, variable = split_variable(source)
    stats = ((file.relative_to(path).as_posix(), file.stat()) for file in files_of(path))
    return of_value([variable, sorted((name, s.st_size, s.st_mtime_ns) for name, s in stats)])


def of_contents(source: str) -> str:
    """From all its bytes up to 256 MiB, and from that many, evenly spread, of a larger one.

    Reading a terabyte would take too long, and two recordings differ wherever there is noise.
    """
    files = sorted(files_of(split_variable(source)[0]), key=lambda file: file.parts)
    counts = [-(-file.stat().st_size // _BLOCK) for file in files]
    step, first, digest = -(-sum(counts) // _MOST_BLOCKS) or 1, 0, hashlib.sha256()
    for file, count in zip(files, counts, strict=True):
        if blocks := range(-first % step, count, step):
            with file.open("rb") as stream:
                for block in blocks:
                    stream.seek(block * _BLOCK)
                    digest.update(stream.read(_BLOCK))
        first += count
    return digest.hexdigest()
