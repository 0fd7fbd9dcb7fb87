"""The commands on the files of astronomy, radiology and microscopy."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from invgd import io
from tests.cli.tiled import FIXED

pytestmark = pytest.mark.slow

fits, nibabel = pytest.importorskip("astropy.io.fits"), pytest.importorskip("nibabel")
mrcfile = pytest.importorskip("mrcfile")


def error_of(pixels, truth):
    return np.sqrt(np.nanmean((pixels - truth.astype(float)) ** 2))


@pytest.fixture
def cube(noisy):
    """Three channels, of which the first is blank and the others have a hole."""
    pixels = np.stack([noisy] * 3).astype(np.float32)
    pixels[0] = pixels[1:, 30:33, 40:44] = np.nan
    return pixels


@pytest.mark.parametrize("output", ["out.fits", "out.zarr"], ids=["whole", "tiles"])
@pytest.mark.parametrize("mask", ["", "--mask nan", "--mask mask.npy"])
def test_nan_in_fits_is_missing_and_is_filled_in_only_on_request(cli, cube, truth, mask, output):
    fits.writeto("in.fits", cube, fits.Header({"CTYPE3": "FREQ"}))
    np.save("mask.npy", valid := np.indices(truth.shape)[0] != 30)
    (record,) = cli(f"denoise in.fits -o {output} {FIXED} {mask} --json").records
    assert (record.get("tiles", 2), record.get("resumed", 0)) == (2, 0)
    assert "1 of the 3 frames have no data" in record["warnings"][0]
    result, missing = io.read(output).pixels, np.isnan(cube)
    missing[1:] &= {"": True, "--mask nan": False}.get(mask, valid)
    assert_array_equal(np.isnan(result), missing)
    assert error_of(result[1:], truth) < 0.8 * error_of(cube[1:], truth)


def test_a_fits_image_with_no_data(cli):
    fits.writeto("in.fits", np.full((20, 20), np.nan))
    assert "every pixel is NaN" in cli("denoise in.fits -o out.fits").error


def test_a_fits_psf_is_brought_to_the_images_pixel_scale(cli, truth, rng):
    fine = np.exp(-np.sum((np.indices((33, 33)) - 16) ** 2, axis=0) / (2 * 3**2))
    fits.writeto(
        "psf.fits",
        fine,
        fits.Header(
            {f"C{k}{n}": v for n in (1, 2) for k, v in (("DELT", 0.18), ("UNIT", "arcsec"))}
        ),
    )
    blurred = rng.normal(ndimage.gaussian_filter(truth.astype(np.float32), 1.5), 1)
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}
    image = fits.ImageHDU(blurred.astype(np.float32), fits.Header(sky), "SCI")
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("in.fits")
    run = cli("deblur in.fits[SCI] --psf psf.fits -o out/ --save-psf used.fits")
    assert "resampled" in run.err
    profile = fits.getdata("used.fits").sum(axis=0)
    spread = np.cov(np.arange(len(profile)), aweights=profile, ddof=0) ** 0.5
    assert spread == pytest.approx(1.5, abs=0.05)
    assert error_of(fits.getdata("out/in.fits", "SCI"), truth) < 0.85 * error_of(blurred, truth)


@pytest.mark.parametrize(("flags", "dtype"), [("", "int16"), ("--float", "float32")])
def test_a_scan_is_restored_with_its_voxel_size_and_keeps_its_type(cli, noisy, flags, dtype):
    numbers = np.stack([noisy[:30, :40], noisy[2:32, :40], noisy[4:34, :40]] * 2).astype(np.int16)
    volume = nibabel.Nifti1Image(numbers.T, np.diag([-0.5, 0.5, 3, 1]))
    volume.header.set_slope_inter(1, -1024)
    volume.to_filename("ct.nii.gz")
    np.save("ct.npy", numbers.astype(np.float32) - 1024)
    assert cli(f"denoise ct.nii.gz -o out/ {FIXED} {flags} --report out/{{name}}.svg").code == 0
    assert cli(f"denoise ct.npy -o out/ {FIXED} --spacing 6,1,1").code == 0
    result = nibabel.load("out/ct.nii.gz")
    assert (result.get_data_dtype(), Path("out/ct.svg").exists()) == (dtype, True)
    assert_array_equal(result.affine, volume.affine)
    assert_allclose(result.get_fdata().T, np.load("out/ct.npy"), atol=0.01 if flags else 0.51)


@pytest.mark.parametrize("suffix", [".fits", ".nii", ".mrc", ".mrc.gz"])
def test_tiles_give_what_the_whole_does(cli, noisy, suffix):
    pytest.importorskip("zarr")
    io.write(f"in{suffix}", noisy, dtype="uint16")
    assert cli(f"denoise in{suffix} -o whole{suffix} {FIXED}").code == 0
    line = f"denoise in{suffix} -o tiled{suffix} {FIXED} --memory 200K --json"
    assert cli(line).records[0]["tiles"] > 1
    assert_array_equal(io.read(f"tiled{suffix}"), io.read(f"whole{suffix}"))


def test_a_giant_claim_is_refused_from_the_header(cli):
    header = fits.PrimaryHDU(np.zeros((2, 2), np.uint8)).header
    header["NAXIS1"] = header["NAXIS2"] = 10**6
    header.tofile("a.fits")
    volume = nibabel.Nifti1Header()
    volume.set_data_shape((30000,) * 3)
    Path("a.nii").write_bytes(volume.binaryblock + bytes(4))
    with mrcfile.new("a.mrc", np.zeros((2, 2), np.int8)) as file:
        file.header.nx = file.header.ny = 10**6
    for name in ("a.nii", "a.mrc"):
        assert "--max-pixels" in cli(f"denoise {name} -o out.npy").error
    assert "it has 2,880 bytes, and its data end at" in cli("denoise a.fits -o out.npy").error
    fits.writeto("b.fits", np.zeros((9, 9)))
    assert "--max-pixels" in cli("denoise b.fits -o out.npy --max-pixels 80").error


def test_a_format_that_is_only_read_gets_a_name_that_can_be_written(cli, truth):
    for name in ("a.lsm", "b.ome.tf8", "scan.001", "scan.002", "IM0001"):
        tifffile.imwrite(name, truth)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(truth)]).writeto("c.fits.fz")
    inputs = "a.lsm b.ome.tf8 scan.001 scan.002 IM0001 c.fits.fz"
    assert cli(f"degrade {inputs} -o out --sigma 1").code == 0
    expected = {"a.tif", "b.ome.tif", "scan.001.tif", "scan.002.tif", "IM0001.tif", "c.fits"}
    assert {path.name for path in Path("out").iterdir()} == expected


def test_a_mask_that_faces_another_way_is_refused(cli):
    for name, side in (("in.nii", 1), ("mask.nii", -1)):
        nibabel.save(nibabel.Nifti1Image(np.ones((8, 8, 8), "u1"), np.diag([side, 1, 1, 1])), name)
    assert "as LAS, but the image as RAS" in cli("denoise in.nii --mask mask.nii -o out.nii").error
