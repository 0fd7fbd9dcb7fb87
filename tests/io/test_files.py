"""What holds for every format: rounding, limits, damaged files and atomic writing."""

import errno
import os
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from invgd import io
from invgd.io.atomic import atomic_writer
from invgd.io.files import quantise

SUFFIXES = [".png", ".jpg", ".tif", ".bmp", ".webp", ".npy", ".mat"]
SUFFIXES += [".ome.tif", ".fits", ".fits.gz", ".nii", ".nii.gz", ".mrc", ".mrc.gz"]
INTEGERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.floats(allow_nan=False, allow_infinity=False, width=32) | st.floats(-300, 300, width=32),
    st.sampled_from(["f4", "f8"]),
    st.sampled_from(INTEGERS),
)
def test_values_round_to_nearest_and_never_wrap(value, source, target):
    limits = np.iinfo(target)
    exact = min(max(round(Fraction(value)), limits.min), limits.max)
    stored = int(quantise(np.array([value], source), np.dtype(target))[0])
    assert abs(stored - exact) <= abs(exact) >> 52


def test_other_types_clip_too():
    assert quantise(np.array([-5, 300]), np.dtype("u1")).tolist() == [0, 255]
    assert quantise(np.array([200], "u1"), np.dtype("i1")).tolist() == [127]
    assert quantise(np.array([1e6]), np.dtype("f2")).tolist() == [65504]
    assert quantise(np.array([-3, 0.4, 0.6]), np.dtype(bool)).tolist() == [False, False, True]
    with pytest.raises(ValueError, match="NaN"):
        quantise(np.array([np.nan]), np.dtype("u1"))


@pytest.mark.parametrize(
    ("name", "pixels", "cause"),
    [
        ("a.jpg", np.ones((8, 8), "u2"), "JPEG cannot hold uint16"),
        ("a.png", np.ones((8, 8)), "PNG cannot hold float64"),
        ("a.png", np.ones((5, 8, 8), "u1"), "PNG cannot hold an image of 5×8×8"),
        ("a.webp", np.ones((1, 20000), "u1"), "side above 16383"),
        ("a.gif", np.ones((8, 8), "u1"), "extension must name a format"),
    ],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, pixels, cause):
    with pytest.raises(ValueError, match=cause):
        io.write(tmp_path / name, pixels)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_limit_counts_every_sample(tmp_path, noise, suffix):
    io.write(path := tmp_path / f"in{suffix}", noise((10, 10, 3)))
    assert io.read(path, max_pixels=300).pixels.size == 300
    with pytest.raises(ValueError, match=r"limit of 299 values.*--max-pixels"):
        io.read(path, max_pixels=299)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_cut_anywhere_gets_one_line(tmp_path, noise, suffix):
    io.write(path := tmp_path / f"in{suffix}", noise((30, 30, 3)))
    whole = path.read_bytes().rstrip(b"\0")  # FITS ends in padding, which it can do without.
    for length in [*range(0, 200, 7), *range(200, len(whole) - 40, 211)]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=rf"^\S+in\{suffix}: [^\n]+$"):
            io.read(path)


def test_missing_empty_and_foreign_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        io.read(path := tmp_path / "in.png")
    for contents, cause in ((b"", "empty"), (b"<html>Not found</html>", "not an image")):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=cause):
            io.read(path)


def test_an_existing_file_is_replaced_only_on_request(tmp_path):
    (path := tmp_path / "a.npy").write_bytes(b"precious")
    path.chmod(0o640)
    with pytest.raises(FileExistsError):
        io.write(path, np.eye(2))
    assert path.read_bytes() == b"precious"
    io.write(path, np.eye(2), overwrite=True)
    assert_array_equal(np.load(path), np.eye(2))
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_write_that_stops_leaves_things_as_they_were(tmp_path, error):
    (path := tmp_path / "a.png").write_bytes(b"precious")
    with pytest.raises(type(error)), atomic_writer(path, overwrite=True) as stream:
        stream.write(b"half")
        raise error
    assert [(p, p.read_bytes()) for p in tmp_path.iterdir()] == [(path, b"precious")]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    with pytest.raises(FileExistsError), atomic_writer(path := tmp_path / "a", overwrite=False):
        path.write_bytes(b"theirs")
    assert path.read_bytes() == b"theirs"


def test_a_file_system_without_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    io.write(tmp_path / "a.npy", np.eye(2))
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_disk_that_fills_up_is_noticed(tmp_path, noise, suffix):
    resource = pytest.importorskip("resource")
    pixels = noise((30, 30, 3))
    io.write(whole := tmp_path / f"whole{suffix}", pixels)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (whole.stat().st_size - 100, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write"):
            io.write(tmp_path / f"cut{suffix}", pixels)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list(tmp_path.iterdir()) == [whole]
