"""How a TIFF file stored its pixels, so that the output can store them the same way."""

from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE

XMP_TAG = 700


@dataclass(frozen=True)
class Layout:
    """The defaults suit pixels that come from another format."""

    byteorder: Literal["<", ">"] = "<"
    bigtiff: bool = False
    compression: int = COMPRESSION.NONE
    predictor: bool = False
    tile: tuple[int, ...] | None = None
    samples: Literal["contig", "separate"] | None = None
    alpha: int = EXTRASAMPLE.UNASSALPHA
    white_is_zero: bool = False
    #: Whether reading inverted the values, as it does for unsigned ones when white is zero.
    inverted: bool = False
    lookup_table: NDArray | None = None
    #: `None` if the input's would not be true of the output, which then needs a new one.
    description: str | None = None
    is_ome: bool = False
    #: The axis of positions, which OME wants first, each as an image of its own.
    position_axis: int = 0
    #: Free text for a new description.
    remark: str = ""
    has_exif: bool = False
    #: Arguments to `tifffile.imwrite` that need no thought.
    options: dict[str, Any] = field(default_factory=dict)
    tags: tuple[Any, ...] = ()
