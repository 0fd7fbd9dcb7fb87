"""Telling a cut file from a whole one, and a sound file of another kind from both."""

import gzip
import logging
import struct
import sys
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, PngImagePlugin

from invgd import io
from invgd.io.files import open_within
from invgd.io.limits import Limit

LAYOUTS = {
    "plain": {"metadata": None},
    "shaped": {},
    "one directory": {"truncate": True},
    "imagej": {"imagej": True},
    "imagej, one directory": {"imagej": True, "truncate": True},
    "imagej, packed": {"imagej": True, "compression": "zlib"},
    "ome": {"ome": True, "metadata": {"axes": "CYX"}},
    "lzw": {"compression": "lzw", "rowsperstrip": 5, "metadata": None},
    "packbits": {"compression": "packbits", "bigtiff": True, "byteorder": ">"},
    "tiles": {"tile": (16, 16), "metadata": None},
    "scanimage": {"software": "SI.5", "metadata": None},
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder_with_tifffile_quiet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)


def in_windows(path):
    return open_within(path, Limit(10**6)).pixels[()]


def patched(path, **values):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, change in values.items():
            tag = tiff.pages.first.tags[name]
            tag.overwrite(change(tag.value))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_tiff_cut_anywhere_is_refused_or_has_lost_nothing(noise, layout):
    pixels, path = noise((5, 12, 20)), Path("in.tif")
    tifffile.imwrite(path, pixels, **LAYOUTS[layout])
    whole, axes, refused = path.read_bytes(), io.read(path).axes, []
    for length in range(len(whole) - 1, 4, -29):
        path.write_bytes(whole[:length])
        try:
            image = io.read(path)
        except ValueError as error:
            assert "truncated or damaged" in str(error)
            refused.append(length)
            with pytest.raises(ValueError, match="truncated or damaged"):
                open_within(path, Limit(10**6))
        else:
            assert image.axes == axes
            assert_array_equal(image.pixels, pixels)
    assert max(refused) > len(whole) - 100


@pytest.mark.parametrize("layout", ["shaped", "imagej, packed", "ome"])
def test_a_stack_whose_writer_stopped_between_pages(noise, layout):
    tifffile.imwrite("in.tif", noise((5, 12, 20)), **LAYOUTS[layout] | {"compression": "zlib"})
    with tifffile.TiffFile("in.tif") as tiff:
        link = tiff.pages[2].offset + 2 + 12 * len(tiff.pages[2].aspage().tags)
    with Path("in.tif").open("r+b") as stream:
        stream.seek(link)
        stream.write(bytes(4))
    with pytest.raises(ValueError, match=r"truncated or damaged .* of 5 planes"):
        io.read("in.tif")


def test_a_download_that_left_zeros(noise):
    tifffile.imwrite("in.tif", noise((5, 40, 40)), metadata=None)
    whole = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(whole[:3000].ljust(len(whole), b"\0"))
    with pytest.raises(ValueError, match="truncated or damaged"):
        io.read("in.tif")


@pytest.mark.parametrize("read", [io.read, in_windows])
@pytest.mark.parametrize("compression", [None, "lzw", "packbits", "zlib"])
def test_a_strip_that_is_too_short(noise, compression, read):
    pytest.importorskip("zarr")
    tifffile.imwrite("in.tif", noise((40, 40)), compression=compression, rowsperstrip=10)
    patched("in.tif", StripByteCounts=lambda counts: (counts[0] // 2, *counts[1:]))
    with pytest.raises(ValueError, match="truncated or damaged"):
        read("in.tif")


def test_a_missing_file_of_an_ome_set(noise):
    tifffile.imwrite("in.ome.tif", noise((9, 13)))
    elsewhere = '<TiffData FirstZ="1" IFD="0"><UUID FileName="b.tif">urn:uuid:2</UUID></TiffData>'
    xml = tifffile.tiffcomment("in.ome.tif").replace('SizeZ="1"', 'SizeZ="2"')
    tifffile.tiffcomment("in.ome.tif", xml.replace("</Pixels>", f"{elsewhere}</Pixels>"))
    with pytest.raises(ValueError, match="1 of 2 planes; is a file of the set missing"):
        io.read("in.ome.tif")


def test_tiles_that_are_not_stored_are_mentioned(noise):
    tile = noise((16, 16))
    tifffile.imwrite("in.tif", iter([tile, None]), shape=(16, 32), dtype="u1", tile=(16, 16))
    with pytest.warns(UserWarning, match="50.0% of the file's strips or tiles"):
        assert_array_equal(io.read("in.tif").pixels, np.hstack([tile, 0 * tile]))


def test_sloppy_but_whole_tiffs_are_read(noise):
    pixels = noise((13, 9))
    tifffile.imwrite("in.tif", pixels, description='{"shape": [4, 100, 100]}', metadata=None)
    patched("in.tif", StripByteCounts=lambda counts: (counts[0] + 27,))
    with warnings.catch_warnings(action="error"):
        assert_array_equal(io.read("in.tif").pixels, pixels)


def tiff_with(**values):
    tifffile.imwrite("in.tif", np.ones((8, 8), "u1"))
    patched("in.tif", **{name: lambda _, value=value: value for name, value in values.items()})
    return Path("in.tif").read_bytes()


def bmp_holding_a_png():
    header = struct.pack("<IiiHHIIiiII", 40, 8, 8, 1, 0, 5, 0, 0, 0, 0, 0)
    return (
        b"BM"
        + struct.pack("<III", 0, 0, 54)
        + header
        + imagecodecs.png_encode(np.eye(8, dtype="u1"))
    )


DEEP = np.arange(64, dtype=np.uint16).reshape(8, 8)
UNSUPPORTED = {
    "12-bit JPEG": lambda: imagecodecs.jpeg8_encode(DEEP, bitspersample=12),
    "16-bit JPEG": lambda: imagecodecs.jpeg8_encode(DEEP, bitspersample=16, lossless=True),
    "JPEG-LS": lambda: b"\xff\xd8\xff\xf7\0\x0b\x08\0\x08\0\x08\x01",
    "THUNDERSCAN": lambda: tiff_with(Compression=32809),
    "128-bit samples": lambda: tiff_with(BitsPerSample=128),
    "kind of BMP": bmp_holding_a_png,
}


@pytest.mark.parametrize("kind", UNSUPPORTED)
def test_a_sound_file_of_another_kind_is_not_called_damaged(kind):
    Path("image").write_bytes(UNSUPPORTED[kind]())
    with pytest.raises(ValueError, match=f"{kind}.* not supported") as caught:
        io.read("image")
    assert "damaged" not in str(caught.value)


def test_a_zarr_codec_that_is_not_installed():
    pytest.importorskip("zarr")
    io.write("in.zarr", DEEP)
    (file := Path("in.zarr/zarr.json")).write_text(file.read_text().replace("crc32c", "novel"))
    with pytest.raises(ValueError, match=r"not supported .*novel"):
        io.read("in.zarr")


@pytest.mark.parametrize(
    ("name", "head", "said"),
    [
        ("IM0001", bytes(128) + b"DICM", "DICOM .*dcm2niix.*pydicom"),
        ("ct.dcm", b"II*\0".ljust(128, b"\x08") + b"DICM", "DICOM"),
        ("old.dcm", b"\x08\0\x05\0", "DICOM"),
        ("a.tif", b"ZISRAWFILE", "CZI .*bfconvert"),
        ("a", b"\xda\xce\xbe\x0a", "ND2 .*nd2.imread"),
        ("early.nd2", b"\0\0\0\x0cjP  ", "ND2"),
        ("a", b"\x70\0\0\0\x10\x20\0\0\x2a", "LIF .*liffile"),
        ("a.ims", b"\x89HDF\r\n\x1a\n", "HDF5 .*h5py"),
        ("a.jpg", b"\0\0\0\x18ftypheic", "HEIC .*heif-convert"),
        ("a", b"\0\0\0\x18ftypcrx ", "camera raw .*rawpy"),
        ("a", b"II*\0\x10\0\0\0CR\x02", "camera raw"),
        ("a.NEF", b"MM\0*\0\0\0\x08", "camera raw"),
        ("a.raf", b"FUJIFILMCCD-RAW", "camera raw"),
        ("a.hdr", b"\x5c\x01\0\0" + bytes(340) + b"ni1\0", "NIfTI in two files"),
        ("a.dv", bytes(96) + b"\xa0\xc0", "DeltaVision"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named_with_a_way_in(name, head, said):
    Path(name).write_bytes(head + bytes(400))
    for read in (io.read, io.read_psf):
        with pytest.raises(ValueError, match=f"^{name}: .*{said}"):
            read(name)


@pytest.mark.parametrize("name", ["a.img", "a.img.gz"])
def test_the_pixels_of_a_nifti_pair_are_named_by_their_header(name):
    pytest.importorskip("nibabel").Nifti1Pair(DEEP, np.eye(4)).to_filename(name)
    with pytest.raises(ValueError, match=r"NIfTI in two files.*nib-convert"):
        io.read(name)


def test_a_folder_of_dicom_files_is_named():
    Path("series").mkdir()
    Path("series/1.2.840").write_bytes(bytes(128) + b"DICM")
    with pytest.raises(ValueError, match="DICOM"):
        io.read("series")


@pytest.mark.parametrize("suffix", [".fits.gz", ".nii.gz", ".mrc.gz"])
def test_gzip_is_checked_to_its_end_and_may_hold_a_cut_file(noise, suffix):
    io.write(path := Path(f"in{suffix}"), noise((60, 60), "int16"))
    whole = path.read_bytes()
    wrong_sum = whole[:-8] + bytes(4) + whole[-4:]
    for contents in (whole[:-3], wrong_sum, gzip.compress(gzip.decompress(whole)[:5000])):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="truncated or damaged"):
            io.read(path)


@pytest.mark.parametrize(
    ("suffix", "library", "extra"),
    [(".fits", "astropy", "fits"), (".nii.gz", "nibabel", "nifti"), (".mrc", "mrcfile", "mrc")],
)
def test_a_missing_extra_is_named(monkeypatch, suffix, library, extra):
    io.write(f"in{suffix}", DEEP)
    monkeypatch.setitem(sys.modules, library, None)
    for action in (lambda: io.read(f"in{suffix}"), lambda: io.write(f"out{suffix}", DEEP)):
        with pytest.raises(ImportError, match=rf"pip install 'invgd\[{extra}\]'"):
            action()


def test_large_metadata_is_read_and_left_out_only_where_it_has_no_room(noise):
    xmp, info, exif = f"<x>{'a' * 2_000_000}</x>", PngImagePlugin.PngInfo(), Image.Exif()
    info.add_itxt("XML:com.adobe.xmp", xmp, zip=True)
    exif[270] = "b" * 70_000
    Image.fromarray(noise((9, 13))).save("in.png", pnginfo=info, exif=exif, dpi=(10**5, 10**5))
    limit, image = PngImagePlugin.MAX_TEXT_CHUNK, io.read("in.png")
    assert limit == PngImagePlugin.MAX_TEXT_CHUNK
    io.write("out.png", image)
    assert xmp.encode() in Path("out.png").read_bytes()
    with pytest.warns(UserWarning, match="left out") as caught:
        io.write("out.jpg", image)
    assert [str(warning.message).split()[1] for warning in caught] == ["EXIF", "XMP", "resolution"]
    with Image.open("out.jpg") as picture:
        assert (picture.size, "xmp" in picture.info) == ((13, 9), False)
