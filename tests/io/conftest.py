import numpy as np
import pytest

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
