"""OME outputs from any input, against the specifications' own validators and readers."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from invgd import io

zarr = pytest.importorskip("zarr")
yaozarrs = pytest.importorskip("yaozarrs")

SIDES = {"T": 2, "C": 3, "Z": 4, "Y": 5, "X": 6, "S": 3, "R": 2, "E": 2, "H": 3}
STAINS = ["DAPI", "α-tubulin <488>", "Cy5 & co"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counting(axes):
    shape = [SIDES[letter] for letter in axes]
    return np.arange(np.prod(shape), dtype=np.uint16).reshape(shape)


def in_order(pixels, axes, wanted):
    full = pixels.reshape(pixels.shape + (1,) * (len(wanted) - len(axes)))
    names = axes + "".join(letter for letter in wanted if letter not in axes)
    return full.transpose([names.index(letter) for letter in wanted])


def ngff(path):
    """The validated attributes, the axes' letters and the pixels of an OME-Zarr image."""
    group = zarr.open_group(path, mode="r")
    stated = dict(group.attrs.get("ome", group.attrs))
    (yaozarrs.v05 if "ome" in group.attrs else yaozarrs.v04).Image.model_validate(stated)
    (pyramid,) = stated["multiscales"]
    array, names = group[pyramid["datasets"][0]["path"]], [a["name"] for a in pyramid["axes"]]
    assert list(getattr(array.metadata, "dimension_names", names)) == names
    return stated, "".join(names).upper(), array[:]


def ome_zarr(axes, scale, overall=None, version=2, **others):
    pyramid = {"version": "0.4", "axes": axes}
    pyramid["datasets"] = [
        {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    ]
    if overall:
        pyramid["coordinateTransformations"] = [{"type": "scale", "scale": overall}]
    attributes = {"multiscales": [pyramid], **others}
    group = zarr.create_group("in.zarr", attributes=attributes, zarr_format=version)
    group["0"] = counting("TCZYX"[-len(scale) :])
    return "in.zarr"


def space(names, unit="micrometer"):
    return [{"name": name, "type": "space", "unit": unit} for name in names]


@pytest.mark.parametrize(
    ("axes", "scale", "overall", "letters", "spacing"),
    [
        (space("z") + space("yx", "nanometer"), [0.3, 100, 100], None, "ZYX", (300, 100, 100)),
        (space("zyx"), [1, 2, 2], [0.5, 0.1, 0.1], "ZYX", (0.5, 0.2, 0.2)),
        ([{"name": "ch", "type": "channel"}, *space("yx")], [1, 3, 2], None, "CYX", (3, 2)),
        ([{"name": "z", "type": "time"}, *space("yx")], [9, 3, 2], None, "TYX", (3, 2)),
        ([{"name": "angle", "type": "view"}, *space("yx")], [9, 3, 2], None, "QYX", (3, 2)),
        (space(["depth", "row", "column"]), [4, 3, 2], None, "ZYX", (4, 3, 2)),
        (space("xyz"), [2, 3, 4], None, "XYZ", (4, 3, 2)),
        (["c", "y", "x"], [1, 3, 2], None, "CYX", (3, 2)),
    ],
)
def test_ome_zarr_axes_by_type_and_sizes_by_unit(axes, scale, overall, letters, spacing):
    path = ome_zarr(axes, scale, overall)
    io.write("out.zarr", io.read(path))
    for source in (path, f"{path}/0", "out.zarr"):
        assert (io.read(source).axes, io.read(source).spacing) == (letters, spacing)


def test_the_units_of_ome_zarr_count_before_a_spacing_that_version_1_noted():
    noted = {"version": 1, "axes": "ZYX", "spacing": [0.3, 100, 100]}
    path = ome_zarr(space("z") + space("yx", "nanometer"), noted["spacing"], invgd=noted)
    assert io.read(path).spacing == (300, 100, 100)


@pytest.mark.parametrize("axes", ["".join(p) + "YX" for p in itertools.permutations("TCZ")])
def test_calibration_survives_a_chain_of_formats(ome_planes, axes):
    stated = {"PhysicalSizeX": 65.0, "PhysicalSizeY": 70.0, "PhysicalSizeZ": 0.2}
    stated |= {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm", "Channel": {"Name": STAINS}}
    stated |= {"TimeIncrement": 250, "TimeIncrementUnit": "ms", "axes": axes}
    tifffile.imwrite("in.ome.tif", counting(axes), metadata=stated)
    expected = in_order(counting(axes), axes, "TCZYX")

    io.write("a.ome.zarr", io.read("in.ome.tif"))
    attributes, letters, pixels = ngff("a.ome.zarr")
    (pyramid,) = attributes["multiscales"]
    assert_array_equal(pixels, expected)
    assert [axis.get("unit") for axis in pyramid["axes"]] == ["second", None, *["nanometer"] * 3]
    assert pyramid["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.25, 1, 200, 70, 65]
    assert (letters, [c["label"] for c in attributes["omero"]["channels"]]) == ("TCZYX", STAINS)

    for source, target in itertools.pairwise(
        ["a.ome.zarr", "b.zarr", "c.tif", "d.zarr", "e.ome.tif"]
    ):
        io.write(target, io.read(source))
    ((described, planes),) = ome_planes("e.ome.tif")
    assert_array_equal(planes, expected)
    assert [channel.name for channel in described.channels] == STAINS
    assert (described.physical_size_z, described.physical_size_z_unit.value) == (200, "nm")
    assert (described.physical_size_y, described.time_increment) == (70, 0.25)


@given(
    st.sets(st.sampled_from("TCZ")).flatmap(lambda outer: st.permutations([*sorted(outer), *"YX"]))
)
def test_any_order_of_axes_comes_out_right(ome_planes, axes):
    image = io.Image(counting(axes := "".join(axes)), axes)
    io.write("out.ome.tif", image, overwrite=True)
    assert_array_equal(ome_planes("out.ome.tif")[0][1], in_order(image.pixels, axes, "TCZYX"))
    io.write("out.ome.zarr", image, overwrite=True)
    _, letters, pixels = ngff("out.ome.zarr")
    assert_array_equal(pixels, in_order(image.pixels, axes, letters))


@pytest.mark.parametrize("axes", ["YXS", "SZYX", "CYXS", "RCYX", "TRZYX", "EYX", "HTCZEYX", "ZX"])
def test_colours_positions_and_other_axes_in_ome_tiff(ome_planes, axes):
    io.write("out.ome.tif", io.Image(counting(axes), axes))
    assert len(ome_planes("out.ome.tif")) == (2 if "R" in axes else 1)
    back = io.read("out.ome.tif")
    assert set(back.axes) == {*axes, "Y"}
    assert_array_equal(back.pixels, in_order(counting(axes), axes, back.axes))


def test_colours_are_the_channels_of_ome_zarr(noise):
    io.write("in.png", pixels := noise((9, 13, 3)))
    io.write("out.ome.zarr", io.read("in.png"))
    attributes, letters, stored = ngff("out.ome.zarr")
    assert_array_equal(stored, np.moveaxis(pixels, -1, 0))
    assert (letters, attributes["omero"]["channels"][0]["color"]) == ("CYX", "FF0000")
    assert io.read("out.ome.zarr").axes == "SYX"


def test_a_plain_zarr_array_of_version_2_becomes_version_04():
    attributes = {"_ARRAY_DIMENSIONS": ["y", "x", "c"], "by": "us"}
    zarr.create_array("in.zarr", data=counting("YXC"), attributes=attributes, zarr_format=2)
    io.write("out.ome.zarr", io.read("in.zarr"))
    stated, letters, _ = ngff("out.ome.zarr")
    assert (stated["multiscales"][0]["version"], stated["by"], letters) == ("0.4", "us", "CYX")


def test_imagej_becomes_ome(ome_planes):
    stated = {"axes": "ZCYX", "unit": "micron", "spacing": 2.0, "Labels": ["a", "b", "c"] * 4}
    tifffile.imwrite("in.tif", counting("ZCYX"), imagej=True, resolution=(4, 2), metadata=stated)
    io.write("out.ome.tif", io.read("in.tif"))
    ((described, planes),) = ome_planes("out.ome.tif")
    assert_array_equal(planes, in_order(counting("ZCYX"), "ZCYX", "TCZYX"))
    assert (described.physical_size_x, described.physical_size_z) == (0.25, 2)
    assert [channel.name for channel in described.channels] == ["a", "b", "c"]


def test_a_pixel_size_survives_without_the_step_between_slices():
    stated = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite("in.ome.tif", counting("ZYX"), metadata=stated)
    io.write("out.ome.zarr", io.read("in.ome.tif"))
    (pyramid,) = ngff("out.ome.zarr")[0]["multiscales"]
    assert [axis.get("unit") for axis in pyramid["axes"]] == [None, "micrometer", "micrometer"]


def test_a_size_with_no_unit_is_not_called_micrometres(ome_planes):
    io.write("out.ome.tif", io.Image(counting("ZYX"), "ZYX", (3, 1, 1)))
    assert ome_planes("out.ome.tif")[0][0].physical_size_z_unit.value == "reference frame"
    assert io.read("out.ome.tif").spacing == (3, 1, 1)


def test_a_plain_tiff_keeps_both_the_shape_and_the_voxel_size(ome_planes):
    image = io.Image(counting("ZYX")[None, None], "TCZYX", (3, 1, 1))
    io.write("out.tif", image)
    assert tifffile.imread("out.tif").shape == image.pixels.shape
    assert ome_planes("out.tif")[0][0].physical_size_z == 3
    io.write("again.tif", io.read("out.tif"))
    assert (io.read("again.tif").axes, io.read("again.tif").spacing) == ("TCZYX", (3, 1, 1))


@pytest.mark.parametrize("name", ["out.ome.tif", "out.ome.zarr"])
def test_unnamed_axes_are_named_with_a_warning(name):
    with pytest.warns(UserWarning, match="written as CZYX"):
        io.write(name, counting("CZYX"))
    assert_array_equal(io.read(name), counting("CZYX"))


@pytest.mark.parametrize(
    ("name", "axes", "dtype"), [("a.ome.tif", "YX", "int64"), ("a.ome.zarr", "CYXS", "uint8")]
)
def test_what_ome_cannot_hold_is_refused(name, axes, dtype):
    with pytest.raises(ValueError, match=r"OME-\w+ cannot hold .*leave \.ome out"):
        io.write(name, io.Image(counting(axes), axes), dtype=dtype)
    assert not list(Path().iterdir())


def test_images_of_one_kind_are_positions_and_a_label_is_left_out(ome_planes):
    with tifffile.TiffWriter("in.ome.tif") as tiff:
        tiff.write(counting("YX")[:2], metadata={"Name": "label image"})
        for offset in (0, 500):
            tiff.write(counting("ZYX") + offset, metadata={"axes": "ZYX", "Name": f"at {offset}"})
    with warnings.catch_warnings(action="error"):
        image = io.read("in.ome.tif")
    assert image.axes == "RZYX"
    io.write("out.tif", image)
    first, second = (planes[0, 0] for _, planes in ome_planes("out.tif"))
    assert_array_equal([first, second], [counting("ZYX"), counting("ZYX") + 500])


def test_images_of_different_voxel_sizes_are_not_one_stack():
    with tifffile.TiffWriter("in.ome.tif") as tiff:
        for size in (0.1, 0.4):
            tiff.write(counting("YX"), metadata={"PhysicalSizeX": size})
    with pytest.raises(ValueError, match="2 separate images"):
        io.read("in.ome.tif")


def test_ome_counts_before_a_bare_shape():
    tifffile.imwrite("in.ome.tif", counting("CYX"), metadata={"axes": "CYX"})
    xml = tifffile.tiffcomment("in.ome.tif")
    tifffile.imwrite("in.tif", counting("CYX"), description=xml, photometric="minisblack")
    assert io.read("in.tif").axes == "CYX"


def test_pages_that_another_file_describes_come_with_a_warning():
    xml = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><BinaryOnly/></OME>'
    tifffile.imwrite("in.tif", counting("TYX"), description=xml, metadata=None)
    with pytest.warns(UserWarning, match="--axes"):
        io.write("out.tif", io.read("in.tif"))
    assert "BinaryOnly" not in tifffile.tiffcomment("out.tif")
