import gzip
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from invgd import io
from invgd.io.files import open_within
from invgd.io.image import with_axes
from invgd.io.limits import Limit

fits = pytest.importorskip("astropy.io.fits")

SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.8, "CRVAL2": -5.4}
SKY |= {"CRPIX1": 4.5, "CRPIX2": 6.0, "CD1_1": -3e-5, "CD1_2": 8e-5, "CD2_1": 4e-5, "CD2_2": 6e-5}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(pixels, name="in.fits", **cards):
    hdu = fits.PrimaryHDU(pixels)
    hdu.header.update(cards)
    hdu.writeto(name, overwrite=True)
    return name


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_every_type_keeps_its_values(noise, name, dtype):
    image = io.read(saved(pixels := noise((9, 13), dtype), name))
    assert_array_equal(image.pixels, pixels, strict=True)
    io.write(out := name.replace("in", "out"), image)
    assert fits.FITSDiff(name, out).identical
    assert_array_equal(image.pixels, pixels, strict=True)


def test_the_header_and_world_coordinates_are_kept(noise):
    header = fits.Header(SKY | {"BUNIT": "Jy/beam", "OBJECT": "M 42 " * 30, "DATAMAX": 1.0})
    header["HIERARCH ESO DET GAIN"], header["HISTORY"] = (1.7, "e-/ADU"), "flat-fielded"
    fits.writeto("in.fits", pixels := noise((9, 13), "f4"), header, checksum=True)
    image = io.read("in.fits")
    assert image.spacing == pytest.approx((1e-4, 5e-5))
    io.write("out.fits", pixels / 2, like=image)
    with fits.open("out.fits") as (hdu,):
        assert (hdu.verify_checksum(), hdu.verify_datasum()) == (1, 1)
        assert hdu.header["DATAMAX"] == pytest.approx(pixels.max() / 2)
    assert fits.HeaderDiff(
        *map(fits.getheader, ("in.fits", "out.fits")), ["CHECKSUM", "DATASUM", "DATAMAX"]
    ).identical
    with pytest.warns(UserWarning, match="FITS header cannot be written to TIFF"):
        io.write("out.tif", image)


def test_scaled_integers_come_as_their_values_and_go_back_scaled(noise):
    numbers = noise((9, 13), "i2") // 4
    numbers[2, 3] = -32768
    image = io.read(saved(numbers, BSCALE=0.25, BZERO=1000.0, BLANK=-32768))
    assert_array_equal(image.pixels, np.where(numbers == -32768, np.nan, numbers / 4 + 1000))
    assert_array_equal(open_within("in.fits", Limit(999)).pixels[2:5, 1:], image.pixels[2:5, 1:])

    io.write("out.fits", image.pixels + 0.3, like=image)
    assert fits.getheader("out.fits")["BITPIX"] == 16
    assert_array_equal(fits.getdata("out.fits"), image.pixels + 0.25)
    io.write("float.fits", image.pixels + 0.3, like=image, dtype="float32")
    assert_array_equal(fits.getdata("float.fits"), image.pixels + 0.3)
    with pytest.warns(UserWarning, match="written as floating point"):
        io.write("bright.fits", image.pixels * 100, like=image)
    assert_array_equal(fits.getdata("bright.fits"), image.pixels * 100)


def test_a_large_offset_costs_no_digits(noise):
    image = io.read(saved(numbers := noise((9, 13), "i2"), BSCALE=1e-3, BZERO=2.4e6))
    assert_allclose(image.pixels - 2.4e6, numbers * 1e-3, atol=1e-6)


@pytest.fixture
def exposure(noise):
    """A header, a table, and two chips that each have errors."""
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1.0, 2.0])])
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"TELESCOP": "NTT"})), table])
    for chip in (1, 2):
        hdus.append(fits.ImageHDU(noise((9, 13), "u2") // 9, name="ERR", ver=chip))
        hdus.append(fits.ImageHDU(noise((9, 13), "f4") + chip, fits.Header(SKY), "SCI", ver=chip))
    return hdus


@pytest.mark.parametrize(
    ("count", "part", "at"), [(3, "", 2), (5, "", 3), (6, "[sci, 2]", 5), (6, ":4", 4)]
)
def test_one_image_is_restored_and_the_rest_is_copied(exposure, count, part, at):
    exposure[:count].writeto("in.fits")
    image = io.read(f"in.fits{part}")
    assert_array_equal(image.pixels, exposure[at].data)
    with warnings.catch_warnings(record=True, action="always") as caught:
        io.write("out.fits", image.pixels // 2, like=image)
    assert any("copied as they are" in str(each.message) for each in caught) == (count > 3)
    exposure[at].data //= 2
    exposure[:count].writeto("expected.fits")
    assert fits.FITSDiff("out.fits", "expected.fits").identical


def test_the_first_image_keeps_its_extensions(noise, exposure):
    fits.HDUList([fits.PrimaryHDU(noise((9, 13))), exposure[1]]).writeto("in.fits")
    io.write("out.fits", io.read("in.fits"))
    assert Path("out.fits").read_bytes() == Path("in.fits").read_bytes()


@pytest.mark.parametrize(
    ("count", "part", "cause"),
    [
        (6, "", r"several images \(\[SCI,1\], \[SCI,2\]\); name one, as in 'in.fits\[SCI,1\]'"),
        (4, "[DQ]", r"no image \[DQ\]; it has \[ERR\], \[SCI\]"),
        (2, "", "holds no image"),
    ],
)
def test_no_image_is_guessed_at(exposure, count, part, cause):
    exposure[:count].writeto("in.fits")
    with pytest.raises(ValueError, match=cause):
        io.read(f"in.fits{part}")


def test_a_cut_in_any_part_is_refused(exposure):
    exposure[:5].writeto("in.fits")
    whole = Path("in.fits").read_bytes()
    for length in (3000, 2880 * 4 + 100, 2880 * 7 + 4, 2880 * 7 + 900, 2880 * 8 + 100):
        Path("in.fits").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            io.read("in.fits")


def test_a_cut_that_may_have_lost_whole_parts_is_mentioned(exposure):
    exposure[0].header["NEXTEND"] = 4
    exposure[:5].writeto("in.fits")
    whole = Path("in.fits").read_bytes()
    end = 2880 * 7  # Of the image.
    for contents in (whole[: end - 9], whole[:end], whole[:end].ljust(len(whole), b"\0")):
        Path("in.fits").write_bytes(contents)
        with pytest.warns(UserWarning, match="may have lost extensions"):
            assert_array_equal(io.read("in.fits").pixels, exposure[3].data)


@pytest.mark.parametrize("name", ["in.fits", "in.fits.gz"])
@pytest.mark.parametrize(
    ("at", "part"), [(2880 * 6 + 50, "SCI"), (2880 * 4 + 50, "ERR"), (60, "PRIMARY")]
)
def test_a_checksum_that_fails_is_mentioned_and_not_renewed(exposure, name, at, part):
    exposure[:4].writeto("in.fits", checksum=True)
    with warnings.catch_warnings(action="error"):
        io.read("in.fits")
    damaged = bytearray(Path("in.fits").read_bytes())
    damaged[at] ^= 1
    Path(name).write_bytes(gzip.compress(damaged) if name.endswith("gz") else damaged)
    with pytest.warns(UserWarning, match=rf"checksum of \[{part}\] fails"):
        image = io.read(name)
    with pytest.warns(UserWarning, match="copied as they are"):
        io.write("out.fits", image)
    with fits.open("out.fits") as hdus:
        assert [hdu.name for hdu in hdus if hdu.verify_checksum() != 1] == [part]


def test_the_checksum_of_compressed_tiles_is_that_of_their_table_and_is_renewed(noise):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(noise((9, 13), "i2"))]).writeto(
        "in.fits", checksum=True
    )
    with warnings.catch_warnings(action="error"):
        io.write("out.fits", io.read("in.fits"))
    with fits.open("out.fits") as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * 2


CELESTIAL = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


@pytest.mark.parametrize(
    "cards",
    [
        SKY,
        CELESTIAL | {"CDELT1": -2e-4, "CDELT2": 3e-4, "CROTA2": 35},
        CELESTIAL | {"CDELT1": 1e-4, "CDELT2": 2e-4, "PC1_1": 1, "CD1_1": 5e-5, "CD2_2": 5e-5},
        CELESTIAL | {"PC001001": 3e-5, "PC002001": 4e-5, "PC002002": 1e-4},
        {"CTYPE1": "WAVE", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN", "CD1_1": 1e-10}
        | {"CD2_2": 1e-5, "CD2_3": -8e-5, "CD3_2": 9e-5, "CD3_3": 2e-5},
    ],
)
def test_the_pixel_scale_is_that_of_astropys_wcs(cards):
    wcs = pytest.importorskip("astropy.wcs")
    name = saved(np.zeros((8,) * (2 + ("CTYPE3" in cards))), **cards)
    with warnings.catch_warnings(action="ignore"):
        scales = wcs.utils.proj_plane_pixel_scales(wcs.WCS(fits.getheader(name)).celestial)
    assert io.read(name).spacing == pytest.approx(scales[::-1])


@pytest.mark.parametrize(
    ("cards", "spacing"),
    [
        ({}, (1, 0.05)),
        (CELESTIAL | {"CUNIT1": "arcsec", "CUNIT2": "arcmin"}, (60, 0.05)),
        ({"CUNIT1": "kpc", "CUNIT2": "kpc"}, (1, 0.05)),
        ({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CD2_2": 0.05}, (0.05, 0.05)),
        ({"CTYPE1": "LINEAR", "CTYPE2": "LINEAR"}, None),
        ({"CTYPE1": "WAVE", "CUNIT1": "nm", "CUNIT2": "mm"}, None),
        ({"CTYPE2": "TIME"}, None),
        ({"DISPAXIS": 1}, None),
        ({"CUNIT1": "kpc", "CUNIT2": "km/s"}, None),
        ({"CUNIT1": "arcsec", "CUNIT2": "s"}, None),
    ],
)
def test_only_axes_of_one_kind_have_a_spacing(cards, spacing):
    image = io.read(saved(np.zeros((8, 8), "f4"), **{"CD1_1": 0.05, "CD2_2": 1.0} | cards))
    assert image.spacing == spacing
    with pytest.warns(UserWarning, match="FITS header"):
        io.write("out.nii", image)
    assert io.read("out.nii").spacing == (1, 1) or spacing


def test_three_planes_that_were_called_a_volume_stay_one(noise):
    io.write("out.fits", with_axes(io.read(saved(noise((3, 9, 13)))), "ZYX"))
    assert io.read("out.fits").axes == "ZYX"


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_tile_compression(noise, dtype):
    packed = fits.CompImageHDU(noise((40, 50), dtype), fits.Header(SKY))
    fits.HDUList([fits.PrimaryHDU(), packed]).writeto("in.fits.fz")
    image = io.read("in.fits.fz")
    assert_array_equal(image.pixels, fits.getdata("in.fits.fz").astype(dtype), strict=True)
    io.write("out.fits", image)
    assert_array_equal(fits.getdata("out.fits", 1), image.pixels)
    assert fits.getheader("out.fits", 1)["CD1_2"] == SKY["CD1_2"]
    Path("in.fits.fz").write_bytes(Path("in.fits.fz").read_bytes()[:-3000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        io.read("in.fits.fz")


def test_cards_that_bend_the_standard_and_no_padding(noise):
    saved(pixels := noise((9, 13)), FILTER="Halpha", GAIN=1.5)
    sloppy = Path("in.fits").read_bytes()[: 2880 + pixels.size]
    Path("in.fits").write_bytes(
        sloppy.replace(b"'Halpha  '", b"H-alpha 7n").replace(b"GAIN", b"gain")
    )
    with warnings.catch_warnings(action="error"):
        io.write("out.fits", io.read("in.fits"))
    assert_array_equal(fits.getdata("out.fits"), pixels)
    assert fits.getheader("out.fits")["FILTER"] == "H-alpha 7n"


@pytest.mark.parametrize(
    ("shape", "cards", "axes"),
    [
        ((5, 9, 13), {}, "ZYX"),
        ((3, 9, 13), {}, "SYX"),
        ((5, 9, 13), SKY | {"CTYPE3": "AWAV", "CD3_3": 1.25, "CUNIT3": "Angstrom"}, "CYX"),
        ((1, 5, 9, 13), SKY | {"CTYPE3": "FREQ", "CTYPE4": "STOKES"}, "PCYX"),
        ((5, 9, 13), {"CTYPE3": "TIME"}, "TYX"),
        ((9, 13, 5), {"CTYPE1": "VELO-LSR"}, "YXC"),
        ((9, 13), {"CTYPE1": "WAVE"}, "YX"),
        ((1, 1, 9, 13), {}, "QQYX"),
    ],
)
def test_axes_by_their_type(noise, shape, cards, axes):
    assert io.read(saved(noise(shape), **cards)).axes == axes


def test_another_format_brings_its_axes_and_voxel_size(noise):
    io.write("out.fits", io.Image(pixels := noise((9, 13, 3, 2)), "YXZT", (3.0, 2.0, 1.5)))
    assert_array_equal(fits.getdata("out.fits"), pixels.transpose(3, 2, 0, 1))
    assert (io.read("out.fits").axes, io.read("out.fits").spacing) == ("TZYX", (3, 2, 1.5))


def test_a_colour_mosaic_is_mentioned(noise):
    with pytest.warns(UserWarning, match="debayer"):
        io.read(saved(noise((8, 8)), BAYERPAT="RGGB"))


def test_a_psf_with_missing_values():
    kernel = np.exp(-np.sum((np.indices((15, 15)) - 7) ** 2, axis=0) / 8)
    given = kernel.copy()
    given[:2, :2] = given[7, 4] = np.nan
    with pytest.warns(UserWarning, match="5 missing values"):
        assert_allclose(io.read_psf(saved(given)), kernel, atol=0.02)


def test_a_psf_of_three_planes_is_a_volume():
    kernel = np.pad(np.ones((1, 1, 1)), [(1, 1), (2, 2), (3, 3)])
    assert_array_equal(io.read_psf(saved(kernel)), kernel)
