import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import ndimage

import invgd
from invgd import io, psf
from invgd.cli import main
from invgd.jobs import tasks


@pytest.fixture
def blurred(tmp_path, monkeypatch, photo, rng):
    monkeypatch.chdir(tmp_path)
    pixels = rng.normal(ndimage.convolve(np.tile(photo, (3, 3)), psf.disk(2)), 3)
    io.write("in.tif", pixels.clip(0, 255).astype(np.uint8))
    return tmp_path / "in.tif"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["denoise"], {}),
        (["deblur", "--psf", "disk:2", "--bounds", "none"], {"psf": "disk:2", "bounds": None}),
        (["deblur", "--psf", "disk:2", "--beta", "0.3"], {"psf": psf.disk(2), "beta": 0.3}),
    ],
)
def test_it_does_what_the_command_does(blurred, capsys, flags, options):
    assert main([flags[0], "in.tif", "-o", "command.tif", "--json", *flags[1:]]) == 0
    printed = json.loads(capsys.readouterr().out)
    record = invgd.restore_file(blurred, "call.tif", **options)
    assert_array_equal(io.read("call.tif").pixels, io.read("command.tif").pixels)
    assert (record["sigma"], record["beta"]) == (printed["sigma"], printed["beta"])
    assert capsys.readouterr() == ("", "")


def test_an_interrupted_call_is_resumed_by_a_call_or_the_command(blurred, monkeypatch):
    options = {"memory": "4M", "workers": 1}
    whole = invgd.restore_file(blurred, "whole.zarr", **options)
    write, written = tasks.Target.write, []

    def failing(*arguments):
        if len(written) == 1:
            raise OSError("cut short")
        written.append(write(*arguments))

    for name in "a.zarr", "b.zarr":
        written.clear()
        with monkeypatch.context() as patch, pytest.raises(OSError, match="cut short"):
            patch.setattr(tasks.Target, "write", failing)
            invgd.restore_file(blurred, name, **options)
    record = invgd.restore_file(blurred, "a.zarr", resume=True, **options)
    assert (record["resumed"], record["tiles"]) == (1, whole["tiles"])
    assert main(["denoise", "in.tif", "-o", "b.zarr", "--resume", "-q"]) == 0
    for name in "a.zarr", "b.zarr":
        assert_array_equal(io.read(name).pixels, io.read("whole.zarr").pixels)


@pytest.mark.parametrize(
    ("output", "options", "cause"),
    [
        ("out.tif", {"lam": 1}, "flags, got lam"),
        ("out.tif", {"method": "split"}, "method must be one of"),
        ("out.tif", {"memory": "lots"}, "expected a size"),
        ("out.tif", {"boundary": "zero"}, "give psf or blind"),
        ("out.tif", {"psf": "disk:2", "blind": 9}, "not both"),
        ("out.tif", {"mask": np.ones(3)}, "must be a file name"),
        ("out.tif", {"psf": "disk:2", "save_psf": "in.tif", "force": True}, "reads that file"),
        ("in.tif", {}, "exists"),
    ],
)
def test_bad_input_loses_nothing(blurred, output, options, cause):
    before = blurred.read_bytes()
    with pytest.raises((ValueError, TypeError, OSError), match=cause):
        invgd.restore_file(blurred, output, **options)
    assert [path.name for path in blurred.parent.iterdir()] == ["in.tif"]
    assert blurred.read_bytes() == before


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": np.float32(3), "spacing": np.array([1, 2]), "bounds": (np.uint8(0), None)}
        | {"beta": np.array(0.5), "sharpen": np.False_, "workers": np.int64(1)},
        {"sigma": "3", "spacing": "1,2", "bounds": "0,", "beta": "0.5", "workers": "1"},
    ],
    ids=["numpy", "text"],
)
def test_numpys_numbers_and_a_flags_text_mean_what_the_flags_do(blurred, options):
    flags = "--psf disk:2 --sigma 3 --spacing 1,2 --bounds 0, --beta 0.5 --resume -q"
    json.dumps(invgd.restore_file(blurred, "out.zarr", psf="disk:2", **options))
    # Only the very command that wrote an output may find it there.
    assert main(["deblur", "in.tif", "-o", "out.zarr", *flags.split()]) == 0


@pytest.mark.parametrize(
    ("output", "options", "said"),
    [
        ("in.tif", {}, "replace it with force=True"),
        ("out.tif", {"resume": True}, "^resume=True needs"),
        ("out.tif", {"spacing": 2}, "^spacing needs 2"),
        ("out.tif", {"spacing": "1,x"}, "^spacing: expected a number"),
        ("out.tif", {"max_pixels": 9}, "raise the limit with max_pixels$"),
        ("out.tif", {"psf": "disk:9", "max_psf_pixels": 9}, "with max_psf_pixels$"),
        ("out.tif", {"blind": 9, "fix_psf": True}, "^fix_psf=True does not go with blind$"),
        ("out.tif", {"blind": 999}, "^blind must be at most"),
        ("out.tif", {"blind": 9, "memory": "1K"}, r'^blind needs .* give memory="\d+M"$'),
    ],
)
def test_errors_name_its_arguments(blurred, output, options, said):
    with pytest.raises((ValueError, OSError), match=said) as caught:
        invgd.restore_file("in.tif", output, **options)
    assert "--" not in str(caught.value)


def test_warnings_name_its_arguments_while_it_runs(blurred):
    flawed = np.pad(psf.disk(2), 4) + 0.004
    with pytest.warns(UserWarning, match="and no_psf_check=True uses"):
        invgd.restore_file("in.tif", "out.tif", psf=flawed, beta=0.3)
    with pytest.warns(UserWarning, match="check_psf=False"):
        invgd.deblur(io.read("in.tif").pixels, flawed, beta=0.3)


def test_a_psf_given_as_an_array_is_fixed_like_a_file(blurred):
    np.save("psf.npy", flawed := np.pad(psf.disk(2), 4) + 0.004)
    invgd.restore_file("in.tif", "array.tif", psf=flawed, fix_psf=True, beta=0.3)
    invgd.restore_file("in.tif", "file.tif", psf="psf.npy", fix_psf=True, beta=0.3)
    assert_array_equal(io.read("array.tif"), io.read("file.tif"))
