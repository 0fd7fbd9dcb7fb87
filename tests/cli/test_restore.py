"""`invgd denoise`, `invgd deblur` and `invgd demo`, on the real recipes."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps
from scipy import ndimage
from scipy.io import loadmat, savemat
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.metrics import structural_similarity as ssim

import invgd
from invgd import psf


def load(path):
    with Image.open(path) as picture:
        return np.array(ImageOps.exif_transpose(picture))


def rounded(result):
    return result.x.round().clip(0, 255)


def blur(pixels, kernel):
    blurred = ndimage.convolve(pixels.astype(float), kernel)
    return np.random.default_rng(0).normal(blurred, 1).round().clip(0, 255).astype(np.uint8)


def test_denoise_reports_true_figures(cli, truth, noisy):
    (record,) = cli("denoise noisy.png -o out.png --reference truth.png --json").records
    restored = load("out.png")
    assert record["psnr_before"] == pytest.approx(psnr(truth, noisy))
    assert record["psnr_after"] == pytest.approx(psnr(truth, restored))
    assert record["ssim_after"] == pytest.approx(ssim(truth, restored))
    assert record["psnr_after"] > record["psnr_before"] + 2
    assert record["sigma"] == pytest.approx(15, rel=0.25)


def test_denoise_flags_reach_the_recipe(cli, noisy):
    flags = "--sigma 12 --beta 9 --method hybrid --sharpen --spacing 2,1 --workers 1"
    run = cli(f"denoise noisy.png -o out.png {flags}")
    expected = invgd.denoise(noisy, sigma=12, beta=9, method="hybrid", sharpen=True, spacing=(2, 1))
    assert_array_equal(load("out.png"), rounded(expected))
    assert re.fullmatch(
        r"noisy.png → out.png: 80×96 YX uint8, σ 12, β 9, \d+ steps, .* s\n", run.out
    )


def test_deblur_flags_reach_the_recipe(cli, truth):
    Image.fromarray(blurred := blur(truth, psf.disk(2))).save("in.png")
    flags = "--boundary reflect --saturation none --method descent --beta discrepancy --sigma 1"
    assert cli(f"deblur in.png --psf disk:2 -o out.png --save-psf k.npy {flags}").code == 0
    options = {"saturation": None, "method": "descent", "beta": "discrepancy", "sigma": 1}
    expected = invgd.deblur(blurred, psf.disk(2), boundary="reflect", **options)
    assert_array_equal(load("out.png"), rounded(expected))
    assert_array_equal(np.load("k.npy"), psf.disk(2))


def test_a_motion_angle_means_what_the_user_sees(cli, truth):
    seen, exif = blur(truth, psf.motion(7, 30)), Image.Exif()
    exif[274] = 6
    Image.fromarray(np.rot90(seen)).save("in.jpg", exif=exif, quality=100)
    assert cli("deblur in.jpg --psf motion:7,30 -o out.jpg").code == 0
    assert psnr(truth, load("out.jpg")) > psnr(truth, seen) + 3


def test_colour_is_restored_together_and_alpha_is_left(cli, truth, noisy):
    colours = np.dstack([noisy, noisy[::-1], 255 - noisy])
    Image.fromarray(np.dstack([colours, truth])).save("in.png")
    cli("denoise in.png -o out.png")
    expected = rounded(invgd.denoise(colours, channel_axis=-1))
    assert_array_equal(load("out.png"), np.dstack([expected, truth]))

    np.save("in.npy", np.moveaxis(colours, -1, 0))
    cli("denoise in.npy --channel-axis 0 -o out.npy")
    assert_allclose(np.moveaxis(np.load("out.npy"), 0, -1), expected, atol=1)


def test_a_hyperstack_is_restored_volume_by_volume_with_its_spacing(cli, truth):
    rng = np.random.default_rng(0)
    stack = rng.normal(truth[:24, :32] + 100.0, 10, (2, 5, 2, 24, 32)).astype(np.float32)
    metadata = {"axes": "TZCYX", "spacing": 3.0, "unit": "um"}
    tifffile.imwrite("in.tif", stack, imagej=True, resolution=(1, 1), metadata=metadata)
    (record,) = cli("denoise in.tif -o out.tif --json --report report.svg").records
    assert [f["frame"] for f in record["frames"]] == ["T=0 C=0", "T=0 C=1", "T=1 C=0", "T=1 C=1"]
    expected = invgd.denoise(stack[1, :, 0], spacing=(3, 1, 1)).x
    assert_allclose(tifffile.imread("out.tif")[1, :, 0], expected, atol=1e-2)
    assert "in.tif at T=1 C=0 Z=2" in Path("report.svg").read_text(encoding="utf-8")


def test_unknown_axes_must_be_named(cli, noisy):
    np.save("in.npy", np.tile(noisy[:24, :32], (2, 2, 1, 1)))
    assert "--axes" in cli("denoise in.npy -o out.npy").error
    cli("denoise in.npy --axes tcyx -o out.npy")
    assert_array_equal(np.load("out.npy")[1, 0], rounded(invgd.denoise(noisy[:24, :32])))


@pytest.mark.slow
def test_a_flat_psf_blurs_each_plane_of_a_matlab_volume(cli, truth):
    planes = [truth[i : i + 40, :48] for i in range(5)]
    blurred = np.dstack([blur(plane, psf.motion(7)) for plane in planes])
    savemat("in.mat", {"volume": blurred, "kernel": psf.motion(7)})
    assert cli("deblur in.mat:volume --psf in.mat:kernel -o out/").code == 0
    restored = loadmat("out/in.mat")["volume"]
    assert psnr(np.dstack(planes), restored) > psnr(np.dstack(planes), blurred) + 3


def test_a_signal_with_a_column_of_text_as_psf(cli):
    steps = np.repeat([20, 200, 90, 160], 50).astype(np.uint8)
    np.save("in.npy", blurred := blur(steps, np.ones(9) / 9))
    np.savetxt("psf.txt", np.ones(9))
    assert cli("deblur in.npy --psf psf.txt -o out.npy --report report.png").code == 0
    assert psnr(steps, np.load("out.npy")) > psnr(steps, blurred) + 3


def test_wide_integers_keep_their_digits(cli, truth, noisy):
    np.save("in.npy", noisy.astype(np.int32) + 2**30)
    cli("denoise in.npy -o out.npy")
    assert psnr(truth, np.load("out.npy") - 2**30, data_range=255) > psnr(truth, noisy) + 2


def test_missing_pixels_are_filled_in(cli, truth, noisy):
    valid = np.random.default_rng(1).random(truth.shape) > 0.1
    Image.fromarray(valid).save("mask.png")
    np.save("in.npy", np.where(valid, noisy, np.nan))
    assert "--mask nan" in cli("denoise in.npy -o a.npy").error
    cli("denoise in.npy -o a.npy --mask nan --report report.png")
    cli("denoise in.npy -o b.npy --mask mask.png")
    assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    assert psnr(truth, np.load("a.npy"), data_range=255) > psnr(truth, noisy)

    Image.fromarray(valid[1:]).save("mask.png")
    assert "mask is 79×96" in cli("denoise in.npy -o c.npy --mask mask.png").error


def test_each_input_gets_its_report_with_its_name_as_plain_text(cli, noisy):
    shutil.copy("noisy.png", "$\\frac$ 細胞.png")
    Image.new("L", (20, 20), 7).save("flat.png")
    run = cli("denoise '$\\frac$ 細胞.png' flat.png -o out --report out/{name}.svg --quiet")
    assert (run.code, run.out, run.err) == (0, "", "")
    drawn = Path("out/$\\frac$ 細胞.svg").read_text(encoding="utf-8")
    assert all(text in drawn for text in ("$\\frac$ 細胞.png", "Removed", "Step size"))
    assert_array_equal(load("out/flat.png"), 7)


def test_force_restores_in_place(cli, noisy):
    assert cli("denoise noisy.png -o noisy.png --force").code == 0
    assert_array_equal(load("noisy.png"), rounded(invgd.denoise(noisy)))


def test_progress_shows_only_on_a_terminal(cli, noisy, monkeypatch):
    assert "\r" not in cli("denoise noisy.png -o a.png").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "\r" in cli("denoise noisy.png -o b.png").err
    assert cli("denoise noisy.png -o c.png --quiet").err == ""


@pytest.mark.slow
def test_a_plain_run_loads_only_what_it_needs(cli, noisy):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "invgd",
        "denoise",
        "noisy.png",
        "-o",
        "a.png",
    ]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert not re.search("matplotlib|tifffile", run.stderr)


@pytest.mark.slow
def test_demo(cli):
    Path("invgd-demo.png").write_bytes(b"earlier")
    denoised, deblurred, figure = cli("demo --json").records
    assert denoised["warnings"] == deblurred["warnings"] == figure["warnings"] == []
    for record in (denoised, deblurred, figure["scan"]):
        assert record["psnr_after"] > record["psnr_before"] + 4
    assert load(figure["output"]).std() > 50
    assert Path("invgd-demo.png").read_bytes() == b"earlier"


def test_the_noise_that_was_found_is_told(cli, rng):
    counts = 3 * rng.poisson(np.tile(np.linspace(2, 300, 160), (160, 1))) + 100
    counts[40, 50] = 60_000
    np.save("in.npy", counts.astype(np.uint16))
    assert re.search(
        r"noise \(grows .* gain [23].*, 1 defective pixel\)", cli("denoise in.npy -o a.npy").out
    )
    found = cli("denoise in.npy -o b.npy --json").records[0]["noise"]
    assert (round(found["gain"]), found["defects"], found["neighbour_correlation"]) == (3, 1, 0)
    assert "noise (white)" in cli("denoise in.npy -o c.npy --noise white").out
    assert np.load("a.npy")[40, 50] < 1000 < np.load("c.npy")[40, 50]


def test_a_flawed_psf_is_corrected_once_and_bounds_hold(cli, photo, rng):
    kernel = invgd.psf.gaussian(21, 1.5)
    np.save("in.npy", rng.normal(ndimage.convolve(photo, kernel), 1))
    np.save("psf.npy", 5000 * kernel + 20)
    run = cli("deblur in.npy --psf psf.npy -o out.npy --bounds 20, --save-psf used.npy")
    assert run.err.count("background level") == 1
    assert np.load("used.npy").min() == 0
    assert np.load("out.npy").min() == pytest.approx(20)
    line = "deblur in.npy --psf psf.npy -o out.npy --no-psf-check --beta 1 --save-psf used.npy -f"
    assert "background" not in cli(line).err
    assert np.load("used.npy").min() == pytest.approx(20)
