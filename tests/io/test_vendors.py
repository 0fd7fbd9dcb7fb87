"""Microscopes' own kinds of TIFF, built here from their published layouts."""

import itertools
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from invgd import io
from invgd.io.files import open_within
from invgd.io.limits import Limit

SIDES = {"R": 2, "T": 2, "C": 2, "Z": 3}
WIDTH = 8


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def mark(R=0, T=0, C=0, Z=0):
    """The value of every pixel of that plane."""
    return 1000 * R + 100 * T + 10 * C + Z + 1


def micro_manager_xml(order, sides, files):
    images = ""
    for position in range(sides["R"]):
        runs = "".join(
            f'<TiffData IFD="{ifd}" FirstC="{at["C"]}" FirstZ="{at["Z"]}" FirstT="{at["T"]}" '
            f'PlaneCount="1"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
            for name, planes in files.items()
            for ifd, at in enumerate(planes)
            if at["R"] == position
        )
        channels = "".join(
            f'<Channel ID="Channel:{position}:{c}" Name="stain {c}"/>' for c in range(sides["C"])
        )
        sizes = " ".join(f'Size{axis}="{sides.get(axis, WIDTH)}"' for axis in "XYZCT")
        images += (
            f'<Image ID="Image:{position}" Name="Pos{position}"><Pixels ID="Pixels:{position}" '
            f'DimensionOrder="XY{order.replace("R", "")[::-1]}" Type="uint16" {sizes}>'
            f"{channels}{runs}</Pixels></Image>"
        )
    return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>'


def micro_manager(order, sides=SIDES, *, apart=False, has_xml=True, planned=None):
    """An acquisition with these loops, the slowest first. Returns its first file."""
    files = {}
    for index in np.ndindex(*(sides[axis] for axis in order)):
        at = dict(zip(order, index, strict=True))
        files.setdefault(f"run_MMStack_Pos{at['R'] * apart}.ome.tif", []).append(at)
    text = micro_manager_xml(order, sides, files) if has_xml else "stopped early"
    counts = dict(
        zip(["Positions", "Frames", "Channels", "Slices"], (planned or sides).values(), strict=True)
    )
    summary = {"MicroManagerVersion": "2.0", "ChNames": ["stain 0", "stain 1"], **counts}
    summary |= {
        "PixelSize_um": 0.25,
        "z-step_um": -2,
        "TimeFirst": order.find("T") > order.find("R"),
    }
    summary["SlicesFirst"] = order.find("Z") > order.find("C")
    for name, planes in files.items():
        Path(name).write_bytes(stack_file(planes, json.dumps(summary).encode(), text.encode()))
    return next(iter(files))


def stack_file(planes, summary, text):
    """A header, the summary, a directory of 13 tags before each plane, the index, the text."""
    summary, note, size = summary.ljust(400), b'{"Binning": 1}\0\0', 2 * WIDTH**2
    starts = 440 + (162 + size + len(note)) * np.arange(len(planes) + 1)
    index = struct.pack("<2I", 3453623, len(planes))
    body = struct.pack("<2sHI8I", b"II", 42, 440, 54773648, starts[-1], 0, 0, 0, 0, 2355492, 400)
    body += summary
    for at, start, following in zip(planes, starts, [*starts[1:-1], 0], strict=False):
        numbers = {256: WIDTH, 257: WIDTH, 258: 16, 259: 1, 262: 1, 273: start + 162, 274: 1}
        numbers |= {277: 1, 278: WIDTH, 279: size, 296: 3}
        tags = [(code, 4, 1, value) for code, value in numbers.items()]
        tags += [(270, 2, len(text) + 1, starts[-1] + 8 + 20 * len(planes))]
        tags += [(51123, 2, len(note), start + 162 + size)]
        body += b"\x0d\0" + b"".join(struct.pack("<2H2I", *tag) for tag in sorted(tags))
        body += struct.pack("<I", following) + np.full(WIDTH**2, mark(**at), "<u2").tobytes() + note
        index += struct.pack("<5I", *(at[axis] for axis in "CZTR"), start)
    return body + index + text + b"\0"


def assert_planes_in_place(images, sides):
    assert len(images) == sides["R"]
    for position, (described, planes) in enumerate(images):
        assert_array_equal(
            planes[..., 0, 0], mark(position, *np.indices([sides[a] for a in "TCZ"]))
        )
        assert [channel.name for channel in described.channels] == ["stain 0", "stain 1"]


@pytest.mark.parametrize("positions", [1, 2])
@pytest.mark.parametrize("order", ["".join(p) for p in itertools.permutations("RTCZ")])
def test_micro_manager_planes_stay_in_their_place(ome_planes, order, positions):
    sides = SIDES | {"R": positions}
    io.write("out.tif", io.read(micro_manager(order, sides)))
    assert_planes_in_place(ome_planes("out.tif"), sides)


@pytest.mark.parametrize("has_xml", [True, False])
@pytest.mark.parametrize("order", ["TRCZ", "RTZC"])
def test_micro_manager_positions_in_files_of_their_own(ome_planes, order, has_xml):
    path = micro_manager(order, apart=True, has_xml=has_xml)
    image = io.read(path)
    assert_array_equal(open_within(path, Limit(10**6)).pixels[()], image.pixels)
    io.write("out.ome.tif", image)
    assert_planes_in_place(ome_planes("out.ome.tif"), SIDES)


def test_an_acquisition_that_was_stopped_is_read_with_a_warning(ome_planes):
    path = micro_manager("TRCZ", has_xml=False, planned=SIDES | {"T": 5})
    with pytest.warns(UserWarning, match="only 24 of the 60 planes"):
        image = io.read(path)
    assert image.spacing == (2, 0.25, 0.25)
    io.write("out.ome.tif", image)
    assert_planes_in_place(ome_planes("out.ome.tif"), SIDES)


def test_an_ome_set_that_lacks_a_whole_image_is_read_with_a_warning(ome_planes):
    first = micro_manager("RTCZ", apart=True)
    Path(first.replace("Pos0", "Pos1")).unlink()
    Path(first).write_bytes(Path(first).read_bytes().replace(b"MicroManagerV", b"SomeOtherOneV"))
    with pytest.warns(UserWarning, match="only 1 of the 2 images"):
        io.write("out.ome.tif", io.read(first))
    assert_planes_in_place(ome_planes("out.ome.tif"), SIDES | {"R": 1})


@pytest.mark.parametrize("lost", [10, 1500])
def test_a_cut_file_of_a_set_is_refused(lost):
    first = micro_manager("TRCZ", apart=True)
    Path(first).write_bytes(Path(first).read_bytes()[:-lost])
    with pytest.raises(ValueError, match="truncated"):
        io.read(first)


def lsm(pixels, **options):
    """From pixels with the axes T, Z, C, Y, X. A thumbnail follows each plane."""
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO))
    info["MagicNumber"], info["StructureSize"], info["ScanType"] = 0x0400494C, info.nbytes, 6
    for name, side in zip(["Time", "Z", "Channels", "Y", "X"], pixels.shape, strict=True):
        info[f"Dimension{name}"] = side
    info["VoxelSizeZ"], info["VoxelSizeY"], info["VoxelSizeX"] = 5e-7, 1e-7, 1e-7
    if (count := pixels.shape[2]) > 1:
        options |= {"planarconfig": "separate", "photometric": "rgb" if count > 2 else "minisblack"}
    with tifffile.TiffWriter("in.lsm") as tiff:
        tag = 34412, "B", info.nbytes, info.tobytes(), True
        for plane in pixels.reshape(-1, *pixels.shape[2:]):
            tiff.write(plane.squeeze(), extratags=[tag], metadata=None, **options)
            tiff.write(np.zeros((4, 4), np.uint8), subfiletype=1, metadata=None)
    if count == 2:  # Zeiss puts these two numbers at an offset, though they would fit in their tag.
        file, entry = Path("in.lsm").read_bytes(), struct.pack("<2HI", 258, 3, 2)
        bits = struct.pack("<2H", 16, 16)
        moved = file.replace(entry + bits, entry + struct.pack("<I", len(file)))
        Path("in.lsm").write_bytes(moved + bits)
    return "in.lsm"


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((2, 5, 3), "TZCYX"), ((1, 5, 2), "ZCYX"), ((2, 1, 4), "TCYX"), ((1, 5, 1), "ZYX")],
)
def test_lsm_keeps_its_channels_and_voxel_size(noise, ome_planes, shape, axes):
    pixels = noise((*shape, 9, 13), "uint16")
    image = io.read(lsm(pixels))
    assert (image.axes, image.alpha) == (axes, None)
    assert image.spacing == ((0.5, 0.1, 0.1) if "Z" in axes else (0.1, 0.1))
    assert_array_equal(open_within("in.lsm", Limit(10**6)).pixels[()], pixels.squeeze())
    io.write("out.tif", image)
    ((described, planes),) = ome_planes("out.tif")
    assert_array_equal(planes, pixels.swapaxes(1, 2))
    assert (described.physical_size_x, described.physical_size_x_unit.value) == (0.1, "µm")


def test_the_lookup_table_of_an_lsm_leaves_intensities_alone(noise):
    pixels = noise((1, 2, 1, 9, 13))
    path = lsm(pixels, colormap=noise((3, 256), "uint16"))
    assert_array_equal(io.read(path).pixels, pixels.squeeze())


@pytest.mark.parametrize(
    ("planes", "shrink", "tile"), [(1, 4, 16), (1, 1, 16), (3, 4, 16), (1, 4, 0)]
)
@pytest.mark.filterwarnings("ignore:only the full-size level")
def test_a_slide_is_read_without_its_thumbnail_and_label(noise, planes, shrink, tile):
    slide, text = noise((planes, 48, 64, 3)), "Aperio Image Library\n64x48|AppMag = 20|MPP = 0.499"
    options = {"description": text, "metadata": None, "tile": (tile, tile) if tile else None}
    with tifffile.TiffWriter("in.svs") as tiff:
        tiff.write(slide[0], **options)
        tiff.write(slide[0, ::shrink, ::shrink], description=text, metadata=None)
        for plane in slide[1:]:
            tiff.write(plane, **options)
        tiff.write(noise((10, 10, 3)), description=text, subfiletype=1, metadata=None)
    io.write("out.tif", io.read("in.svs"))
    io.write("out.ome.tif", io.read("in.svs"))
    for name in ("in.svs", "out.tif", "out.ome.tif"):
        assert_array_equal(io.read(name).pixels, slide.squeeze())
        assert io.read(name)._metadata.calibration.sizes == {"Y": 0.499, "X": 0.499}
        assert "AppMag = 20" in tifffile.tiffcomment(name)
    assert_array_equal(tifffile.imread("out.tif"), slide.squeeze())


def test_a_multiplexed_slide_keeps_its_channels(noise, ome_planes):
    pixels, scanner = noise((2, 16, 16)), {"software": "PerkinElmer-QPI", "metadata": None}
    scanner |= {"resolution": (20000, 20000), "resolutionunit": "centimeter"}
    with tifffile.TiffWriter("in.qptiff") as tiff:
        for plane, name in zip(pixels, ["DAPI", "Opal 570"], strict=True):
            tiff.write(plane, description=f"<Image><Name>{name}</Name></Image>", **scanner)
        tiff.write(noise((4, 4, 3)), **scanner)
    io.write("out.tif", io.read("in.qptiff"))
    ((described, planes),) = ome_planes("out.tif")
    assert_array_equal(planes[0, :, 0], pixels)
    assert [channel.name for channel in described.channels] == ["DAPI", "Opal 570"]
    assert described.physical_size_x == pytest.approx(0.5)


def test_fluoview_keeps_its_axes_and_voxel_size(noise, ome_planes):
    pixels, header = noise((2, 5, 9, 13), "uint16"), np.zeros((), np.dtype(tifffile.TIFF.MM_HEADER))
    dimensions = [("X", 13, 0, 0.2, "um"), ("Y", 9, 0, 0.2, "um"), ("Z", 5, 0, 1.5, "um")]
    header["Dimensions"][:4] = [*dimensions, ("Ch", 2, 0, 1, "")]
    header["Dimensions"]["Size"][4:] = 1
    tags = [(34361, "B", header.nbytes, header.tobytes(), True), (34362, "d", 8, [0] * 8, True)]
    tifffile.imwrite("in.tif", pixels, extratags=tags, metadata=None)
    io.write("out.tif", io.read("in.tif"))
    ((described, planes),) = ome_planes("out.tif")
    assert_array_equal(planes[0], pixels)
    assert (described.physical_size_y, described.physical_size_z) == (0.2, 1.5)


def test_metamorph_keeps_its_planes_and_voxel_size(noise, ome_planes):
    """One directory stands for all planes, and its two tags count entries of several numbers."""
    pixels = noise((5, 9, 13), "uint16")
    tags = [(33628, "I", 2, [0, 0], True), (33629, "2I", 1, [0, 0], True)]
    tifffile.imwrite("in.stk", pixels[0], extratags=tags, metadata=None)
    file = bytearray(Path("in.stk").read_bytes() + pixels[1:].tobytes())
    size, unit = len(file), len(file) + 8
    file += struct.pack("<3I4s", 16, 100, 2, b"um")
    entries = {
        33628: [(3, 1), (4, size), (5, size), (6, unit)],
        33629: [(4, 10, 2460000, 0, 2460000, 0)] * 5,
    }
    for code, values in entries.items():
        struct.pack_into(
            "<2I", file, file.index(struct.pack("<H", code)) + 4, len(values), len(file)
        )
        file += np.array(values, "<u4").tobytes()
    Path("in.stk").write_bytes(file)
    io.write("out.tif", io.read("in.stk"))
    ((described, planes),) = ome_planes("out.tif")
    assert_array_equal(planes[0, 0], pixels)
    assert (described.physical_size_x, described.physical_size_z) == (0.16, 0.4)
