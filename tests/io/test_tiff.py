import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from invgd import io


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.tif"


def storage(path):
    with tifffile.TiffFile(path) as tiff:
        page, series = tiff.pages.first, tiff.series[0]
        names = "photometric planarconfig compression predictor extrasamples tile bitspersample"
        facts = {name: getattr(page, name) for name in names.split()}
        return facts, tiff.byteorder, tiff.is_bigtiff, series.shape, series.axes, series.dtype


def assert_same_file(written, original):
    assert storage(written) == storage(original)
    assert_array_equal(tifffile.imread(written), tifffile.imread(original))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["?", "u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_every_type_keeps_its_values(path, noise, copy, dtype, byteorder):
    pixels = noise((9, 13), dtype)
    tifffile.imwrite(path, pixels, byteorder=byteorder, photometric="minisblack")
    assert_array_equal(io.read(path).pixels, pixels, strict=True)
    assert_same_file(copy(path), path)


@pytest.mark.parametrize(
    ("shape", "options", "axes"),
    [
        ((9, 13), {"compression": "lzw"}, "YX"),
        ((9, 13), {"compression": "zlib", "predictor": True}, "YX"),
        ((40, 50), {"tile": (16, 32), "bigtiff": True}, "YX"),
        ((9, 13, 3), {"photometric": "rgb"}, "YXS"),
        ((9, 13, 4), {"photometric": "rgb", "extrasamples": ["assocalpha"]}, "YXS"),
        ((9, 13, 4), {"photometric": "rgb", "extrasamples": ["unspecified"]}, "YXS"),
        ((9, 13, 2), {"planarconfig": "contig", "extrasamples": ["unassalpha"]}, "YX"),
        ((9, 13, 6), {"photometric": "minisblack", "planarconfig": "contig"}, "YXS"),
        ((9, 13, 4), {"photometric": "separated"}, "YXS"),
        ((2, 4, 9, 13), {"photometric": "rgb", "planarconfig": "separate"}, "ZYXS"),
        ((5, 9, 13), {}, "ZYX"),
        ((5, 9, 13), {"metadata": None}, "ZYX"),
        ((5, 9, 13), {"metadata": {"axes": "TYX"}}, "TYX"),
        ((5, 9, 13), {"truncate": True}, "ZYX"),
        ((13,), {}, "X"),
        ((1, 9, 13), {}, "QYX"),
        ((2, 5, 9, 13), {}, "QQYX"),
    ],
)
def test_layouts_come_back_as_they_were(path, noise, copy, shape, options, axes):
    tifffile.imwrite(path, noise(shape, "uint16"), **options)
    assert io.read(path).axes == axes
    assert_same_file(copy(path), path)


def test_planar_rgb_reads_like_interleaved(path, noise, copy):
    planes = noise((3, 9, 13))
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")
    assert_array_equal(io.read(path).pixels, np.moveaxis(planes, 0, -1))
    assert_same_file(copy(path), path)


@pytest.mark.parametrize("dtype", ["bool", "uint8"])
def test_white_is_zero_reads_as_it_looks(path, noise, copy, dtype):
    tifffile.imwrite(path, noise((9, 13), dtype), photometric="miniswhite")
    with Image.open(path) as picture:
        assert_array_equal(io.read(path).pixels, picture)
    assert_same_file(copy(path), path)


def test_white_is_zero_looks_the_same_as_floats(path, noise, copy):
    tifffile.imwrite(path, stored := noise((9, 13)), photometric="miniswhite")
    written = copy(path, dtype="float32")
    assert_array_equal(tifffile.imread(written), 255 - stored)
    assert storage(written)[0]["photometric"] == tifffile.PHOTOMETRIC.MINISBLACK


def test_a_palette_is_read_as_its_colours(path, noise, copy):
    picture = Image.fromarray(noise((9, 13, 3))).quantize(20)
    picture.save(path)
    assert_array_equal(tifffile.imread(copy(path)), picture.convert("RGB"))


def test_a_lookup_table_leaves_intensities_alone(path, noise, copy):
    green = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite(path, pixels := noise((9, 13)), colormap=green)
    assert_array_equal(io.read(path).pixels, pixels)
    with tifffile.TiffFile(copy(path)) as tiff:
        assert_array_equal(tiff.pages.first.colormap, green)


def test_jpeg_compression_is_not_applied_twice(path, noise, copy):
    tifffile.imwrite(path, noise((16, 16, 3)), compression="jpeg")
    assert_array_equal(tifffile.imread(copy(path)), tifffile.imread(path))


def test_pages_written_one_by_one_are_a_stack(path, noise, copy):
    for page in (pages := noise((5, 9, 13))):
        tifffile.imwrite(path, page, append=True)
    assert io.read(path).axes == "ZYX"
    assert_array_equal(tifffile.imread(copy(path)), pages)


def test_pages_of_different_sizes_are_refused_but_a_thumbnail_is_not(path, noise):
    for subfiletype in (1, 0):
        with tifffile.TiffWriter(path) as tiff:
            tiff.write(noise((20, 30)), metadata=None)
            tiff.write(noise((7, 9)), metadata=None, subfiletype=subfiletype)
        if subfiletype:
            assert io.read(path).pixels.shape == (20, 30)
    with pytest.raises(ValueError, match=r"2 separate images \(20×30, 7×9\)"):
        io.read(path)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_hyperstack(path, noise, copy, byteorder):
    metadata = {"axes": "TZCYX", "spacing": 2.0, "unit": "um", "finterval": 0.5, "Info": "10 µm"}
    metadata |= {"Labels": [f"plane {i}" for i in range(12)], "Ranges": (0.0, 9.0, 1.0, 8.0)}
    pixels = noise((2, 3, 2, 9, 13), "uint16")
    tifffile.imwrite(
        path, pixels, imagej=True, resolution=(4, 2), metadata=metadata, byteorder=byteorder
    )
    image = io.read(path)
    assert (image.axes, image.spacing, image.channel_axis) == ("TZCYX", (2.0, 0.5, 0.25), 2)
    assert_same_file(written := copy(path), path)
    with tifffile.TiffFile(written) as new, tifffile.TiffFile(path) as old:
        assert new.imagej_metadata == old.imagej_metadata
        assert new.pages.first.resolution == (4, 2)


@pytest.mark.parametrize(("axes", "shape"), [("TCZYX", (2, 2, 5, 9, 13)), ("ZYXS", (5, 9, 13, 3))])
def test_ome_stack(tmp_path, noise, copy, axes, shape):
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 300.0}
    metadata = {"axes": axes, "PhysicalSizeZUnit": "nm", "Name": "Gewebe é", **sizes}
    tifffile.imwrite(path := tmp_path / "in.ome.tif", noise(shape, "uint16"), metadata=metadata)
    assert io.read(path).axes == axes
    assert io.read(path).spacing == pytest.approx((0.3, 0.1, 0.1))
    assert_same_file(written := copy(path), path)
    with tifffile.TiffFile(written) as tiff:
        described = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
    assert described["Name"] == "Gewebe é"
    assert sizes.items() <= described["Pixels"].items()


def test_ome_output_does_not_point_back_at_the_input(tmp_path, noise):
    pixels, path = noise((2, 9, 13)), tmp_path / "in.ome.tif"
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="{1 - z}" PlaneCount="1">'
        '<UUID FileName="in.ome.tif">urn:uuid:1</UUID></TiffData>'
        for z in range(2)
    )
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:1">'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="13" '
        f'SizeY="9" SizeZ="2" SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite(path, pixels[::-1], description=xml, metadata=None, ome=False)
    io.write(tmp_path / "out.tif", pixels / 2, like=io.read(path), dtype="float32")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert "in.ome.tif" not in tiff.ome_metadata
        assert 'Type="float"' in tiff.ome_metadata
        assert_array_equal(tiff.asarray(), pixels / 2)


def test_tags_survive(path, noise, copy):
    tags = [(315, "s", 0, "Café".encode(), True), (33550, "d", 3, (30.0, 30.0, 0.0), True)]
    tags += [(274, "H", 1, 6, True), (700, "B", 4, b"<x/>", True)]
    options = {"description": "5 µm".encode(), "software": "scope", "iccprofile": b"profile"}
    pixels = noise((9, 13))
    tifffile.imwrite(path, pixels, extratags=tags, resolution=(300, 300), metadata=None, **options)
    assert_array_equal(io.read(path).pixels, np.rot90(pixels, -1))
    assert_same_file(written := copy(path), path)
    with tifffile.TiffFile(written) as new, tifffile.TiffFile(path) as old:
        for code in (270, 274, 282, 296, 305, 315, 700, 33550, 34675):
            assert new.pages.first.tags[code].value == old.pages.first.tags[code].value


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}, {"compression": "lzw"}]
)
@pytest.mark.parametrize("kept", [0.1, 0.5, 0.9])
def test_a_cut_stack_does_not_pass_for_a_shorter_one(path, noise, options, kept):
    tifffile.imwrite(path, noise((6, 40, 40)), **options)
    path.write_bytes(path.read_bytes()[: int(kept * 6 * 40 * 40)])
    with pytest.raises(ValueError, match="truncated or damaged"):
        io.read(path)


def test_a_giant_claim_is_refused_from_the_header(path, noise):
    tifffile.imwrite(path, noise((9, 13)), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength"):
            tiff.pages.first.tags[name].overwrite(200_000)
    with pytest.raises(ValueError, match="--max-pixels"):
        io.read(path)


def test_raw_sensor_data_is_refused_by_name(path, noise):
    tifffile.imwrite(path, noise((8, 8)), photometric="cfa")
    with pytest.raises(ValueError, match="its colours are CFA"):
        io.read(path)
