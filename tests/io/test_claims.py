"""Small files that claim giant or negative sizes, and seeded fuzzing of our own parsers.

Those of a PSF's spec and table are fuzzed in test_psf.py.
"""

import gzip
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from invgd import deblur, io, psf, restore_file
from invgd.io.psf_text import parse_table
from invgd.jobs.notation import PARSERS

fits, zarr = pytest.importorskip("astropy.io.fits"), pytest.importorskip("zarr")
nibabel = pytest.importorskip("nibabel")
pytestmark = pytest.mark.filterwarnings("ignore")

PIXELS = np.arange(72, dtype=np.uint8).reshape(8, 9)
GIANT = struct.pack("<I", 0x7FFFFFF0)


def with_extension(name):
    volume = nibabel.Nifti1Image(PIXELS, np.eye(4))
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a remark"))
    volume.to_filename(name)


WRITERS = {
    **dict.fromkeys(
        ["a.png", "a.jpg", "a.npy", "a.mrc", "a.ome.tif"], lambda name: io.write(name, PIXELS)
    ),
    "a.nii": with_extension,
    "a.mat": lambda name: scipy.io.savemat(name, {"a": PIXELS, "note": "text"}),
    "packed.mat": lambda name: scipy.io.savemat(name, {"a": PIXELS}, do_compression=True),
    "early.mat": lambda name: scipy.io.savemat(name, {"a": PIXELS}, format="4"),
    "tiles.tif": lambda name: tifffile.imwrite(name, PIXELS, tile=(16, 16), compression="lzw"),
    "a.fits": lambda name: fits.HDUList([fits.PrimaryHDU(PIXELS), fits.BinTableHDU()]).writeto(
        name, checksum=True
    ),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name)
    return folder


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def overwritten(contents, at, new):
    return contents[:at] + new + contents[at + len(new) :]


@pytest.mark.parametrize(
    ("name", "at", "new", "said"),
    [
        ("a.png", 33, GIANT, "claims .* for its chunks"),
        ("a.npy", 6, b"\2\0" + GIANT, "claims .* for its header"),
        ("a.mrc", 92, GIANT, "claims .* for its extended header"),
        ("a.nii", 108, struct.pack("<f", 2e9), "claims .* for its header"),
        ("a.nii", 352, GIANT, "extension"),
        ("a.nii", 42, struct.pack("<h", -8), "negative"),
        ("a.mat", 132, GIANT, "claims .* for its variables"),
        ("a.mat", 180, GIANT, "claims 2,147,483,632 bytes"),
        ("a.mat", 176, b"\x63", "of type 99"),
        ("a.mat", 145, b"\x08", "lacks some of its elements"),
        ("early.mat", 4, struct.pack("<i", -1), "claims .* for its variables"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_field_that_cannot_be_true(samples, here, name, at, new, said):
    Path(name).write_bytes(overwritten((samples / name).read_bytes(), at, new))
    with pytest.raises(ValueError, match=f"^{name}: .*damaged .*{said}"):
        io.read(name)


def test_gzip_cannot_hold_just_anything(samples, here):
    sides = struct.pack("<2h", 20000, 20000)
    Path("a.nii.gz").write_bytes(
        gzip.compress(overwritten((samples / "a.nii").read_bytes(), 42, sides))
    )
    with pytest.raises(ValueError, match=r"claims .* for its pixels"):
        io.read("a.nii.gz")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("key", "value"), [("NAXIS1", -2880), ("NAXIS", 10**9), ("PCOUNT", -2880), ("TFIELDS", 10**9)]
)
def test_a_fits_card_that_cannot_be_true(samples, here, pack, key, value):
    contents = (samples / "a.fits").read_bytes()
    at = contents.index(f"{key:8}= ".encode()) + 10
    Path("a.fits").write_bytes(pack(overwritten(contents, at, f"{value:20}".encode())))
    with pytest.raises(ValueError, match=f"{key} cannot be {value}"):
        io.read("a.fits")


@pytest.mark.parametrize("field", ['SizeZ="1"', 'SizeX="9"', 'PlaneCount="1"'])
def test_ome_xml_that_claims_billions_of_planes(here, field):
    tifffile.imwrite("a.ome.tif", PIXELS)
    xml = tifffile.tiffcomment("a.ome.tif").replace(field, field[:-1] + '000000000"')
    tifffile.tiffcomment("a.ome.tif", xml)
    with pytest.raises(ValueError, match=r"claims [\d,]+ planes"):
        io.read("a.ome.tif")


def test_tiles_far_larger_than_their_picture(here):
    WRITERS["tiles.tif"]("a.tif")
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        for tag in ("TileWidth", "TileLength"):
            tiff.pages.first.tags[tag].overwrite(16384)
    with pytest.raises(ValueError, match="far larger than its picture"):
        io.read("a.tif")


@pytest.mark.parametrize(
    "layout",
    [
        {"shape": (200, 200)},
        {"shape": (200, 200), "zarr_format": 2},
        {"shape": (8, 8), "shards": (20000, 20000)},
    ],
    ids=str,
)
def test_a_hollow_store_of_tiny_chunks(here, layout):
    zarr.create_array("a.zarr", chunks=(1, 1), dtype="u1", **layout)
    for read in (io.read, lambda name: restore_file(name, "out.zarr")):
        with pytest.raises(ValueError, match=r"chunks are over the limit of .* holds hardly any"):
            read("a.zarr")


@pytest.mark.parametrize(("shape", "chunks"), [((2100, 4), (1, 4)), ((3200, 3200), (64, 64))])
def test_a_sparse_store_is_read(here, shape, chunks):
    zarr.create_array("a.zarr", shape=shape, chunks=chunks, dtype="u1")[:3, :4] = 7
    assert io.read("a.zarr").pixels.sum() == 84


@pytest.mark.parametrize(
    "spec", ["motion:2.9e7,0", "motion:1e5,90", "disk:2700", "disk:600", "gaussian:1501,500"]
)
def test_a_psf_far_larger_than_its_image(here, spec):
    np.save("in.npy", np.tri(32))
    with pytest.raises(ValueError, match=r"the PSF, .* too large for an image of 32×32"):
        restore_file("in.npy", "out.npy", psf=spec)


def test_an_array_far_larger_than_its_image():
    with pytest.raises(ValueError, match="too large for an image of 32×32"):
        deblur(np.tri(32), np.ones((1, 10**5)))


@pytest.mark.slow
def test_a_psf_that_is_mostly_padding_is_used(here, rng):
    truth = 100 * np.tri(16, 4096, 8)[:, ::-1] + 100 * (np.arange(4096) // 16 % 2)
    kernel = psf.gaussian((301, 9), 1.5)
    np.save("in.npy", rng.normal(ndimage.gaussian_filter(truth, 1.5), 1))
    np.save("psf.npy", kernel)
    restore_file("in.npy", "out.npy", psf="psf.npy")
    assert np.std(np.load("out.npy") - truth) < 0.7 * np.std(np.load("in.npy") - truth)


def test_a_giant_psf_file_is_judged_by_its_header_unless_the_limit_is_raised(here):
    np.save("in.npy", np.tri(32))
    io.write("psf.png", np.ones((2300, 2300), np.uint8))
    with pytest.raises(ValueError, match="or raise max_psf_pixels if it is mostly padding"):
        restore_file("in.npy", "out.npy", psf="psf.png")
    with pytest.raises(ValueError, match=r"2300×2300 wide, .* the image's sides$"):
        restore_file("in.npy", "out.npy", psf="psf.png", max_psf_pixels=10**8)


def test_a_psf_that_resampling_would_make_giant(here):
    io.write("psf.ome.tif", io.Image(np.ones((5, 5, 5)), "ZYX", (2.0, 2.0, 2.0)))
    with pytest.raises(ValueError, match=r"at the image's voxel size: .* over the limit"):
        io.read_psf("psf.ome.tif", spacing=(1e-9, 2, 2))


def test_planes_a_metre_apart():
    with pytest.raises(ValueError, match="must be in one unit"):
        io.read_psf("widefield:1.4,520,1.515,1e9x65x65")


def test_a_long_word_in_a_table():
    """A pattern that backtracks would take hours."""
    with pytest.raises(ValueError, match=r"line 2, column 1: '1{40}' is not a number"):
        parse_table(f"1,2\n{'1' * 10**6}x,1\n")


FIELDS = st.sampled_from([GIANT, GIANT[::-1], b"\xff" * 4, bytes(4), b"-", b"999999999"])


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=60)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_by_name(samples, name, data):
    contents = (samples / name).read_bytes()
    places = st.integers(0, len(contents) - 1)
    for at, new in data.draw(
        st.lists(st.tuples(places, FIELDS | st.binary(max_size=2)), max_size=3)
    ):
        contents = overwritten(contents, at, new)
    (path := samples / f"damaged-{name}").write_bytes(contents[: data.draw(st.none() | places)])
    try:
        assert io.read(path, max_pixels=10**5).pixels.size <= 10**5
    except ValueError as error:
        assert str(error).startswith(f"{path}: ")


@settings(max_examples=100)
@given(st.sampled_from(list(PARSERS)), st.text("0123456789.,e- KGXYnaif²", max_size=8))
def test_any_value_of_a_flag_is_finite_or_refused(name, text):
    with suppress(ValueError):
        value = PARSERS[name](text)
        assert isinstance(value, str) or not np.isinf(np.array(value, float)).any()
