from pathlib import Path

import numpy as np
import pytest
import tifffile

from invgd import io


@pytest.fixture
def noise():
    """Random pixels over the whole range of a type, so that no lost bit goes unseen."""

    def make(shape, dtype="uint8"):
        rng, dtype = np.random.default_rng(0), np.dtype(dtype)
        if dtype.kind == "f":
            return rng.normal(0, 100, shape).astype(dtype)
        if dtype.kind == "b":
            return rng.random(shape) < 0.5
        return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)

    return make


@pytest.fixture
def copy():
    """Read a file and write it again by way of floats, as a recipe would."""

    def copy_file(path, suffix=None, **options):
        image = io.read(path)
        target = path.with_name(f"copy{suffix or ''.join(path.suffixes)}")
        io.write(target, image.pixels.astype(float), like=image, **options)
        return target

    return copy_file


@pytest.fixture(scope="session")
def ome_planes():
    """For each image of a valid OME-TIFF: its `Pixels`, and its planes as TCZYX(S).

    The planes are placed as the specification says, with no help from tifffile's series.
    """
    ome_types, xmlschema = pytest.importorskip("ome_types"), pytest.importorskip("xmlschema")
    schema = xmlschema.XMLSchema(
        Path(ome_types.__file__).with_name("ome-2016-06.xsd"), allow="local"
    )

    def planes_of(pixels, pages):
        order = pixels.dimension_order.value[:1:-1]
        sides = {"T": pixels.size_t, "C": len(pixels.channels), "Z": pixels.size_z}
        shape, found = [sides[letter] for letter in order], {}
        for run in pixels.tiff_data_blocks:
            first = [getattr(run, f"first_{letter.lower()}") for letter in order]
            for step in range(run.plane_count):
                found[np.ravel_multi_index(first, shape) + step] = pages[run.ifd + step]
        stack = np.reshape([found[n] for n in range(np.prod(shape))], (*shape, *found[0].shape))
        return pixels, np.moveaxis(stack, [order.index(letter) for letter in "TCZ"], range(3))

    def read(path):
        with tifffile.TiffFile(path) as tiff:
            xml, pages = tiff.pages.first.description, [page.asarray() for page in tiff.pages]
        schema.validate(xml)
        return [planes_of(image.pixels, pages) for image in ome_types.from_xml(xml).images]

    return read
