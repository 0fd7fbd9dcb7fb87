"""`.npy` and `.mat`."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat
from scipy.sparse import csc_array

from invgd import io
from invgd.io.files import open_within
from invgd.io.limits import Limit


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((9,), "X"),
        ((9, 3), "YX"),
        ((9, 8, 1), "YXS"),
        ((9, 8, 3), "YXS"),
        ((5, 9, 8), "ZYX"),
        ((2, 5, 9, 8), "QQYX"),
    ],
)
def test_npy(tmp_path, noise, copy, shape, axes):
    pixels = noise(shape, "float32")
    np.save(path := tmp_path / "in.npy", np.asfortranarray(pixels.astype(">f4")))
    assert io.read(path).axes == axes
    assert_array_equal(np.load(copy(path)), pixels, strict=True)
    assert_array_equal(tifffile.imread(copy(path, ".tif")).reshape(shape), pixels, strict=True)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, []], dtype=object), "pickled"),
        (np.ones((3, 3), complex), "complex128"),
        (np.array(["a"]), "real numbers"),
        (np.ones((0, 4)), "no image"),
        (np.array(1.0), "no image"),
    ],
)
def test_npy_that_is_no_image(tmp_path, array, cause):
    np.save(tmp_path / "in.npy", array)
    with pytest.raises(ValueError, match=cause):
        io.read(tmp_path / "in.npy")


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_keeps_its_name_and_the_other_variables(tmp_path, noise, compressed):
    pixels = noise((9, 13), "uint16")
    variables = {"gain": 2.5, "scan": pixels, "note": "día", "setup": {"lens": 40}, "t": [1, 2, 3]}
    savemat(tmp_path / "in.mat", variables, do_compression=compressed)
    image = io.read(tmp_path / "in.mat")
    io.write(tmp_path / "out.mat", image.pixels // 2, like=image)
    written = loadmat(tmp_path / "out.mat", simplify_cells=True)
    assert_array_equal(written["scan"], pixels // 2, strict=True)
    assert (written["gain"], written["note"], written["setup"]) == (2.5, "día", {"lens": 40})


def test_mat_with_several_arrays_needs_a_name(tmp_path):
    savemat(path := tmp_path / "in.mat", {"blurred": np.ones((9, 9)), "psf": np.eye(3)})
    with pytest.raises(ValueError, match=r"several arrays \(blurred, psf\).*in.mat:blurred"):
        io.read(path)
    with pytest.raises(ValueError, match="no array k; it has blurred, psf"):
        io.read(f"{path}:k")
    assert_array_equal(io.read_psf(f"{path}:psf"), np.eye(3))


def test_mat_volumes_have_their_planes_last(tmp_path, noise, copy):
    savemat(path := tmp_path / "in.mat", {"v": (volume := noise((9, 13, 5)))})
    assert io.read(path).axes == "YXZ"
    assert_array_equal(loadmat(copy(path))["v"], volume)
    assert_array_equal(tifffile.imread(copy(path, ".tif")), np.moveaxis(volume, -1, 0))


def test_mat_doubles_stored_as_bytes_are_doubles(tmp_path, noise):
    savemat(path := tmp_path / "in.mat", {"a": (pixels := noise((9, 13)))})
    contents = bytearray(path.read_bytes())
    assert contents[144] == 9  # The class: uint8.
    contents[144] = 6
    path.write_bytes(contents)
    assert_array_equal(io.read(path).pixels, pixels.astype(float), strict=True)


def test_a_sparse_mat_mask_is_an_array(tmp_path):
    savemat(path := tmp_path / "in.mat", {"a": csc_array(mask := np.tri(5, 7, dtype=bool))})
    assert_array_equal(io.read(path).pixels, mask, strict=True)


def test_mat_version_4_says_what_it_cannot_copy(tmp_path, copy):
    savemat(path := tmp_path / "in.mat", {"a": np.eye(4), "gain": 2.0}, format="4")
    with pytest.warns(UserWarning, match="cannot be copied to the output: gain"):
        assert_array_equal(loadmat(copy(path))["a"], np.eye(4))


def test_mat_that_cannot_be_used(tmp_path):
    (path := tmp_path / "in.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(ValueError, match="-v7"):
        io.read(path)
    for value, cause in ((1j * np.eye(3), "complex"), ("text", "no numeric array")):
        savemat(path, {"a": value})
        with pytest.raises(ValueError, match=cause):
            io.read(path)


def test_booleans_in_colour_become_bytes_in_tiff(tmp_path, noise):
    io.write(tmp_path / "out.tif", bits := noise((9, 13, 3), bool))
    assert_array_equal(tifffile.imread(tmp_path / "out.tif"), 255 * bits)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("most_bytes", [2, 20, 200, 2000])
def test_a_window_is_read_through_small_mappings(tmp_path, monkeypatch, noise, order, most_bytes):
    monkeypatch.setattr("invgd.io.windowed._MOST_MAPPED_BYTES", most_bytes)
    np.save(tmp_path / "in.npy", (pixels := noise((5, 6, 7), "i2")).astype(">i2", order))
    on_disk = open_within(tmp_path / "in.npy", Limit(999)).pixels
    assert_array_equal(on_disk[1:4, 2:, :5], pixels[1:4, 2:, :5], strict=True)
