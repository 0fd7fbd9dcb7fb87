"""File names: the part of a file that one picks, and the name that a result takes."""

import glob
import os
import re
from contextlib import suppress
from pathlib import Path

from invgd.io import formats

PathLike = str | os.PathLike[str]

_WITH_PART = re.compile(
    r"(.+\.(?:mat|fits?|fts|fz)(?:\.gz)?)(?::([\w,-]+)|\[([\w, -]+)\])", re.IGNORECASE
)


def split_variable(source: PathLike) -> tuple[Path, str | None]:
    """`data.mat:name` or `frame.fits[name]` as a file and a part of it."""
    match = _WITH_PART.fullmatch(os.fspath(source))
    is_part = match and not os.path.lexists(source)
    return (Path(match[1]), match[2] or match[3]) if match and is_part else (Path(source), None)


def expanded(source: str) -> list[str]:
    """The files that `*` and `?` stand for, which Windows' shells leave to the program.

    A name that is a file's, or that matches none, stays as it is.
    """
    path, variable = split_variable(source)
    if os.path.lexists(path):
        return [source]
    part = "" if variable is None else f"[{variable}]"
    matches = sorted(glob.glob(os.fspath(path).replace("[", "[[]")))  # noqa: PTH207
    return [match + part for match in matches] or [source]


def stem_of(source: PathLike) -> str:
    """The file's name without its extension, of which `.gz` or `.fz` is only the end."""
    path = split_variable(source)[0]
    is_packed = path.suffix.lower() in (".gz", ".fz") and formats.by_extension(Path(path.stem))
    return Path(path.stem).stem if is_packed else path.stem


def result_name(source: PathLike) -> str:
    """The input's own name; with the extension of its format, if its own is none that we write."""
    path = split_variable(source)[0]
    if formats.by_extension(path) is None:
        with suppress(OSError, ValueError):  # Reading the file will tell of it.
            if format_ := formats.by_content(path):
                # In `scan.001`, the number is all that tells one file from the next.
                stem = stem_of(path) if path.suffix[1:2].isalpha() else path.name
                return stem + format_.extensions[0]
    return path.name
