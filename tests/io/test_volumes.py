"""NIfTI and MRC, against their usual libraries."""

import warnings
from io import StringIO
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from invgd import io
from invgd.io.files import open_within
from invgd.io.limits import Limit

nibabel, mrcfile = pytest.importorskip("nibabel"), pytest.importorskip("mrcfile")

OBLIQUE = np.array([[0, -0.6, 2.4, 90], [0.5, 0, 0, -126], [0, 0.8, 1.8, -72], [0, 0, 0, 1]])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scan(pixels, name="in.nii", kind=nibabel.Nifti1Image, order="<", scaling=None):
    volume = kind(pixels, OBLIQUE, kind.header_class(endianness=order), dtype=pixels.dtype)
    volume.set_qform(OBLIQUE + np.eye(4, k=3), "scanner")
    volume.header.set_xyzt_units("mm", "msec")
    volume.header["descrip"], volume.header["pixdim"][4] = "TE=30", 800
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"coil 32"))
    if scaling:
        volume.header.set_slope_inter(*scaling)
    volume.to_filename(name)
    return name


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize(("name", "order"), [("in.nii", ">"), ("in.nii.gz", "<")])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i8", "f4", "f8"])
def test_nifti_keeps_its_values_and_all_of_its_header(noise, kind, name, order, dtype):
    image = io.read(scan(pixels := noise((7, 6, 5, 2), dtype), name, kind, order))
    assert_array_equal(image.pixels, pixels.T, strict=True)
    assert (image.axes, image.spacing) == ("TZYX", pytest.approx((3, 1, 0.5)))
    io.write(out := name.replace("in", "out"), image.pixels[::-1], like=image)
    given, written = nibabel.load(name), nibabel.load(out)
    assert_array_equal(written.dataobj, pixels[..., ::-1])
    assert written.header.binaryblock == given.header.binaryblock
    assert written.header.extensions == given.header.extensions


def test_nifti_scaling(noise):
    image = io.read(scan(noise((7, 6, 5), "i2") // 8, scaling=(0.5, -1024)))
    values = nibabel.load("in.nii").get_fdata()
    assert_array_equal(image.pixels.T, values)
    assert_array_equal(open_within("in.nii", Limit(999)).pixels[1:3, 2:], values.T[1:3, 2:])
    io.write("out.nii", image.pixels + 0.6, like=image)
    assert nibabel.load("out.nii").get_data_dtype() == np.int16
    assert_array_equal(nibabel.load("out.nii").get_fdata(), values + 0.5)
    io.write("float.nii", image.pixels + 0.6, like=image, dtype="float32")
    assert_allclose(nibabel.load("float.nii").get_fdata(), values + 0.6, atol=1e-3)


def test_nifti_colours(noise):
    io.write("in.png", pixels := noise((9, 13, 3)))
    io.write("rgb.nii", io.read("in.png"))
    assert_array_equal(np.asarray(nibabel.load("rgb.nii").dataobj)["G"], pixels[..., 1].T)
    image = io.read("rgb.nii")
    assert_array_equal(image.pixels, pixels)
    io.write("float.nii", image, dtype="float32")
    assert_array_equal(nibabel.load("float.nii").dataobj[:, :, 0, 0, 1], pixels[..., 1].T)


def test_nifti_that_is_no_real_image_is_refused_by_name():
    with pytest.raises(ValueError, match="complex64 values; expected real"):
        io.read(scan(np.ones((4, 4, 4), np.complex64)))


def test_a_long_side_takes_nifti_2(noise):
    io.write("out.nii", pixels := noise((2, 40000)))
    assert_array_equal(nibabel.Nifti2Image.from_filename("out.nii").dataobj, pixels.T)


def test_nifti_from_other_axes(noise):
    io.write("out.nii", io.Image(pixels := noise((2, 9, 13)), "CYX", (2.0, 0.5)))
    written = nibabel.load("out.nii")
    assert_array_equal(written.dataobj, pixels.T[:, :, None, None])
    assert written.header.get_zooms()[:2] == (0.5, 2)


def density(pixels, name="in.mrc", **fields):
    with mrcfile.new(name, pixels, "gzip" if name.endswith("gz") else None) as file:
        file.voxel_size = 1.5, 2, 4
        file.set_extended_header(np.arange(40, dtype="u1"))
        file.add_label("tilt axis 85.3")
        for field, value in (fields | {"exttyp": b"SERI"}).items():
            file.header[field] = value
    return name


@pytest.mark.parametrize("name", ["in.mrc", "in.map.gz"])
@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", "<f4", ">f4"])
def test_mrc_keeps_its_values_and_its_header(noise, name, dtype):
    pixels = noise((5, 6, 7), dtype[-2:]).astype(dtype)
    placed = {"origin": (10, 20, -30), "nxstart": -3, "mapc": 3, "maps": 1, "mx": 14}
    image = io.read(density(pixels, name, **placed))
    assert_array_equal(image.pixels, pixels)
    assert (image.axes, image.spacing) == ("ZYX", (0.75, 2, 4))
    io.write(out := name.replace("in", "out"), image.pixels // 2, like=image)
    with mrcfile.open(name) as given, mrcfile.open(out) as written:
        assert_array_equal(written.data, pixels // 2)
        assert written.data.dtype == pixels.dtype
        assert written.header.rms == pytest.approx(written.data.std(dtype=float))
        assert written.extended_header.tobytes() == given.extended_header.tobytes()
        for field in set(given.header.dtype.names) - {"dmin", "dmax", "dmean", "rms"}:
            assert_array_equal(written.header[field], given.header[field])


@pytest.mark.parametrize(
    ("name", "shape", "fields", "axes"),
    [
        ("a.mrc", (9, 13), {}, "YX"),
        ("a.mrc", (5, 9, 13), {"ispg": 0}, "TYX"),
        ("a.mrcs", (5, 9, 13), {}, "TYX"),
        ("a.rec", (5, 9, 13), {"ispg": 0}, "ZYX"),
        ("a.mrc", (2, 5, 9, 13), {}, "TZYX"),
        ("a.st", (5, 9, 13), {"ispg": 0, "map": b"", "machst": 0}, "TYX"),
    ],
)
def test_mrc_stacks_are_not_volumes(noise, name, shape, fields, axes):
    with warnings.catch_warnings(action="error"):
        assert io.read(density(noise(shape, "i2"), name, **fields)).axes == axes


@pytest.mark.parametrize(("flags", "dtype"), [(0, "u1"), (1, "i1")])
def test_the_sign_of_imods_bytes(noise, flags, dtype):
    density(pixels := noise((5, 6, 7), "i1"))
    with Path("in.mrc").open("r+b") as stream:
        stream.seek(152)
        stream.write(b"IMOD" + flags.to_bytes(4, "little"))
    assert_array_equal(io.read("in.mrc").pixels, pixels.view(dtype), strict=True)
    io.write("out.mrc", io.read("in.mrc"))
    assert_array_equal(mrcfile.read("out.mrc"), pixels)


def test_a_complex_mrc_file_is_refused_by_name():
    with pytest.raises(ValueError, match="complex values"):
        io.read(density(np.ones((4, 4), np.complex64)))


@pytest.mark.parametrize(
    ("axes", "dtype"), [("YX", "u1"), ("TYX", "i2"), ("ZYX", "f4"), ("CZYX", "?")]
)
def test_a_new_mrc_file_is_valid(noise, axes, dtype):
    io.write("out.mrc", io.Image(pixels := noise((2, 5, 9, 13)[-len(axes) :], dtype), axes))
    assert mrcfile.validate("out.mrc", report := StringIO()), report.getvalue()
    assert_array_equal(mrcfile.read("out.mrc"), pixels)
    assert io.read("out.mrc").axes == axes.replace("C", "T")


def test_mrc_says_when_it_rounds(noise):
    with pytest.warns(UserWarning, match="rounded to float32"):
        io.write("out.mrc", noise((9, 13), "f8"))


def test_the_voxel_size_goes_from_one_format_to_another_with_its_unit(noise):
    io.write("a.nii", io.read(density(noise((5, 6, 7), "i2"))))
    header = nibabel.load("a.nii").header
    assert header.get_xyzt_units()[0] == "micron"
    assert header.get_zooms() == pytest.approx((1.5e-4, 2e-4, 4e-4))
    io.write("b.tif", io.read("a.nii"))
    io.write("c.mrc", io.read("b.tif"))
    with mrcfile.open("c.mrc") as written:
        assert written.voxel_size.item() == pytest.approx((1.5, 2, 4))
    with pytest.warns(UserWarning, match="orientation cannot be written to MRC"):
        io.write("d.mrc", io.read(scan(noise((7, 6, 5), "i2"))))
