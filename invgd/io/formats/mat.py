"""MATLAB's `.mat`, up to version 7. The other variables in a file are copied as they are."""

import sys
from pathlib import Path
from typing import BinaryIO

import numpy as np
from scipy.io import loadmat, matlab, savemat, whosmat
from scipy.sparse import issparse

from invgd import _checks as check
from invgd.io.formats import UnsupportedError
from invgd.io.formats.mat_sizes import HEADER_SIZE, require_sizes
from invgd.io.image import Image, Metadata, guess_axes, to_samples
from invgd.io.limits import Limit

_NATIVE_ORDER = b"IM" if sys.byteorder == "little" else b"MI"
_DTYPES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_SELF_CONTAINED = {*_DTYPES, "char", "cell", "struct", "sparse"}

Listing = dict[str, tuple[tuple[int, ...], str]]


def read(path: Path, limit: Limit, variable: str | None = None) -> Image:
    with path.open("rb") as stream:
        if (version := matlab.matfile_version(stream)[0]) == 2:
            raise UnsupportedError("it is a version 7.3 file; save it from MATLAB with '-v7'")
        require_sizes(path, version)
        listing = {name: (shape, kind) for name, shape, kind in whosmat(stream)}
        name = _choose(listing, variable, path)
        shape, kind = listing[name]
        limit.check(shape)
        values = loadmat(stream, variable_names=[name])[name]
        others = _other_variables(stream, listing, name)
    if issparse(values):  # SciPy lists a sparse mask as logical.
        values.tocsc().check_format()
        values = values.toarray()
    if np.iscomplexobj(values):
        raise UnsupportedError(f"{name} holds complex values; expected real numbers")
    # MATLAB stores whole numbers in the smallest type that fits, and stacks planes along the end.
    pixels = values.astype(_DTYPES[kind])
    axes = "YXZ" if guess_axes(shape) == "ZYX" else guess_axes(shape)
    native = {"name": name, "others": others, "lost": sorted(set(listing) - {name, *others})}
    return Image(pixels, axes, _metadata=Metadata(native=native))


def write(stream: BinaryIO, image: Image) -> None:
    native, samples = image._metadata.native, to_samples(image)
    if samples.dtype == np.float16:
        samples = samples.astype(np.float32)
    savemat(stream, {native.get("name", "image"): samples})
    stream.writelines(native.get("others", {}).values())
    if lost := native.get("lost"):
        check.warn(f"these variables cannot be copied to the output: {', '.join(lost)}")


def _choose(listing: Listing, variable: str | None, path: Path) -> str:
    arrays = [name for name, (_, kind) in listing.items() if kind in _DTYPES and name[0] != "_"]
    if variable in arrays:
        return variable
    if variable is not None:
        raise UnsupportedError(f"it has no array {variable}; it has {', '.join(arrays) or 'none'}")
    # Scalars and vectors beside a matrix are its parameters.
    matrices = [name for name in arrays if min(listing[name][0][:2]) > 1]
    candidates = matrices or [name for name in arrays if max(listing[name][0]) > 1] or arrays
    if not candidates:
        raise UnsupportedError("it holds no numeric array")
    if len(candidates) > 1:
        raise UnsupportedError(
            f"it holds several arrays ({', '.join(candidates)}); "
            f"name one, as in {path.name}:{candidates[0]}"
        )
    return candidates[0]


def _other_variables(stream: BinaryIO, listing: Listing, chosen: str) -> dict[str, bytes]:
    """Each one still encoded, if it can be appended to a file that SciPy writes."""
    stream.seek(HEADER_SIZE - 2)
    if len(listing) == 1 or stream.read(2) != _NATIVE_ORDER:
        return {}
    wanted = {name for name, (_, kind) in listing.items() if kind in _SELF_CONTAINED} - {chosen}
    files = matlab.varmats_from_mat(stream)
    return {name: file.getvalue()[HEADER_SIZE:] for name, file in files if name in wanted}
