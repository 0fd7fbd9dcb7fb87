"""PNG. Pillow handles the metadata and libpng the pixels, since Pillow cuts 16-bit colour to 8."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
import PIL.Image
from PIL import PngImagePlugin
from PIL.PngImagePlugin import ChunkStream, PngImageFile, PngInfo

from invgd.io.formats import UnsupportedError, pillow
from invgd.io.formats.logs import silenced
from invgd.io.image import Image, collapse_grey, from_samples, to_samples
from invgd.io.limits import MOST_INFLATION, Limit, require_size

_SIGNATURE_END, _HEADER_END = 8, 33
_COLOUR_CHUNKS = (b"cHRM", b"cICP", b"gAMA", b"sRGB")
_XMP_KEY = "XML:com.adobe.xmp"
_TEXT_LIMIT = threading.Lock()


def read(path: Path, limit: Limit) -> Image:
    chunks = _colour_chunks(path)
    with _room_for_text(), PngImageFile(path) as picture:
        pillow.check_header(picture, limit)
        require_size(path, picture.width * picture.height // 8, "pixels", MOST_INFLATION)
        metadata = pillow.metadata_of(picture, text=picture.text, chunks=chunks)
    with silenced("imagecodecs"):  # libpng remarks on harmless things, such as interlacing.
        samples = imagecodecs.png_decode(path.read_bytes())
    if picture.mode == "1" and samples.ndim == 2:
        samples = samples > 0
    elif picture.mode == "P" and not metadata.icc:
        samples = collapse_grey(samples)
    return from_samples(samples, metadata)


def write(stream: BinaryIO, image: Image) -> None:
    options = pillow.save_options(image._metadata) | {"pnginfo": _info(image)}
    if image.pixels.dtype == bool:
        pillow.picture_of(image).save(stream, "PNG", **options)
        return
    # The metadata chunks come from a one-pixel PNG, where they follow the header.
    PIL.Image.new("L", (1, 1)).save(buffer := BytesIO(), "PNG", **options)
    carrier = buffer.getvalue()
    chunks = carrier[_HEADER_END : carrier.rindex(b"IDAT") - 4]
    encoded = bytes(imagecodecs.png_encode(np.ascontiguousarray(to_samples(image))))
    stream.writelines([encoded[:_HEADER_END], chunks, encoded[_HEADER_END:]])


@contextmanager
def _room_for_text() -> Iterator[None]:
    """Pillow unpacks at most 1 MB of a text or a profile, which an editor's history outgrows.

    Its limit on all of them together still holds. It has no setting but the process-wide one.
    """
    with _TEXT_LIMIT:
        usual, most = PngImagePlugin.MAX_TEXT_CHUNK, PngImagePlugin.MAX_TEXT_MEMORY
        PngImagePlugin.MAX_TEXT_CHUNK = max(usual, most)
        try:
            yield
        except ValueError as error:
            if "MAX_TEXT" not in str(error):
                raise
            message = f"its metadata unpack to more than {most >> 20} MB; strip them"
            raise UnsupportedError(message) from error
        finally:
            PngImagePlugin.MAX_TEXT_CHUNK = usual


def _colour_chunks(path: Path) -> dict[bytes, bytes]:
    """The chunks that say what the values mean, byte for byte. All must lie within the file."""
    found, size = {}, path.stat().st_size
    with path.open("rb") as stream:
        stream.seek(_SIGNATURE_END)
        for name, start, length in iter(ChunkStream(stream).read, None):
            require_size(path, start + length, "chunks")
            if name in _COLOUR_CHUNKS:
                found[name] = stream.read(length)
            if stream.seek(start + length + 4) + 8 > size or name == b"IEND":
                break
    return found


def _info(image: Image) -> PngInfo:
    metadata, info = image._metadata, PngInfo()
    for name, contents in metadata.native.get("chunks", {}).items():
        info.add(name, contents)
    for key, text in metadata.native.get("text", {}).items():
        if key != _XMP_KEY:
            info.add_text(key, text)
    if metadata.xmp:
        info.add_itxt(_XMP_KEY, metadata.xmp)
    return info
