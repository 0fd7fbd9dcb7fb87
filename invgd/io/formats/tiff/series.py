"""Which of a TIFF file's pages make up its image."""

from pathlib import Path

from tifffile import TiffFile, TiffPageSeries

from invgd._checks import shape_text
from invgd.io.formats import UnsupportedError
from invgd.io.formats.tiff.microscopy import calibration_of_series

_REDUCED_OR_MASK = 0b101
# What tifffile, and Bio-Formats in an OME file, call the pictures that come with a slide.
_BESIDE_A_SLIDE = {"Thumbnail", "Label", "Macro", "Map", "label image", "macro image"}


def open_tiff(path: Path) -> TiffFile:
    # tifffile counts the pages of an early ScanImage file by its size, which hides a cut.
    # Only above 2 GB must it, since their offsets overflow there.
    with path.open("rb") as stream:
        is_classic = b"*" in stream.read(4)
    is_small = is_classic and path.stat().st_size < 2**31
    return TiffFile(path, is_scanimage=False) if is_small else TiffFile(path)


def all_series(tiff: TiffFile) -> list[TiffPageSeries]:
    """As the description that says most of the axes has them."""
    if tiff.is_shaped and tiff.is_ome and '"axes"' not in str(tiff.pages.first.shaped_description):
        tiff.is_shaped = False  # type: ignore[attr-defined]
    return list(tiff.series)


def parts_of(tiff: TiffFile) -> list[TiffPageSeries]:
    """One series; or one for each position, or for each page if it was written that way."""
    series = all_series(tiff)
    parts = [part for part in series if not _is_accessory(part)] or series
    if (
        tiff.pages.first.is_svs
    ):  # Its first series is the slide, even where tifffile has no name for the rest.
        return parts[:1]
    is_ome = parts[0].kind == "ome"
    kinds = {(part.shape, part.dtype, is_ome and part.axes) for part in parts}
    if len(kinds) > 1 or (is_ome and not _share_a_calibration(tiff, parts)):
        sizes = ", ".join(shape_text(part.shape) for part in parts[:4])
        raise UnsupportedError(
            f"it holds {len(parts)} separate images ({sizes}); save each to its own file"
        )
    return parts


def _is_accessory(part: TiffPageSeries) -> bool:
    is_named_so = part.kind != "shaped" and part.name in _BESIDE_A_SLIDE
    return is_named_so or bool(part.keyframe.subfiletype & _REDUCED_OR_MASK)


def _share_a_calibration(tiff: TiffFile, parts: list[TiffPageSeries]) -> bool:
    first, *others = calibration_of_series(tiff, parts)
    return all((other.sizes, other.unit) == (first.sizes, first.unit) for other in others)
