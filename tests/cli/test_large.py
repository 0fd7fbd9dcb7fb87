"""Tiled runs of the commands, against runs on the whole image."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from invgd import io
from invgd.io.formats.tiff import writer
from invgd.jobs import memory

zarr = pytest.importorskip("zarr")
distributed = pytest.importorskip("distributed")

from invgd.jobs import tasks  # noqa: E402

FIXED = "--sigma 15 --beta 10 --workers 1"
SMALL = f"{FIXED} --memory 400K"


def speckled(*shape, dtype=np.uint8):
    truth = np.resize(data.camera()[100 : 100 + shape[-2], 200 : 200 + shape[-1]], shape)
    return np.random.default_rng(0).normal(truth, 15).clip(0, 255).astype(dtype)


@pytest.fixture
def store(tmp_path):
    pixels = speckled(150, 200, dtype=np.float32)
    zarr.create_array(tmp_path / "in.zarr", data=pixels, chunks=(40, 50), attributes={"by": "us"})
    return pixels


@pytest.fixture
def interrupted(cli, store, monkeypatch):
    """A run to `out.zarr` that was stopped in its third tile."""
    restore, begun = tasks.restore_tile, []

    def restore_two(*arguments):
        begun.append(arguments)
        if len(begun) > 2:
            raise KeyboardInterrupt
        restore(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "restore_tile", restore_two)
        run = cli(f"denoise in.zarr -o out.zarr {SMALL}")
    assert run.code == 130
    assert "--resume" in run.err
    return Path("out.zarr.unfinished")


def assert_as_if_whole(cli, source, output, flags=FIXED, command="denoise", rms=0.01):
    assert "tiles" not in cli(f"{command} {source} -o whole.tif {flags} --json").records[0]
    tiled, whole = io.read(output), io.read("whole.tif")
    assert tiled.pixels.dtype == whole.pixels.dtype
    assert np.sqrt(np.mean((tiled.pixels - whole.pixels.astype(float)) ** 2)) < rms
    assert not list(Path().glob(".invgd-*")) + list(Path().glob("*.unfinished"))


def test_zarr_to_zarr(cli, store):
    (record,) = cli(f"denoise in.zarr/ -o out.zarr/ {SMALL} --json").records
    result = zarr.open_array("out.zarr")
    assert record["tiles"] == result.nchunks > 3
    assert result.attrs["by"] == "us"
    assert result.attrs["invgd"]["frames"][0]["beta"] == 10
    assert_as_if_whole(cli, "in.zarr", "out.zarr")


COLOUR = np.moveaxis(speckled(4, 150, 200), 0, -1)
TIFFS = {
    "plain": (speckled(150, 200, dtype=">u2"), {"byteorder": ">"}),
    "strips": (speckled(150, 200), {"compression": "lzw", "rowsperstrip": 7, "predictor": True}),
    "tiles": (speckled(150, 200, dtype="i4"), {"compression": "zlib", "tile": (32, 48)}),
    "alpha": (COLOUR, {"photometric": "rgb", "extrasamples": [2]}),
    "grey alpha": (COLOUR[..., :2], {"planarconfig": "contig", "extrasamples": [2]}),
    "planar": (speckled(3, 150, 200), {"photometric": "rgb", "planarconfig": "separate"}),
    "white is zero": (speckled(150, 200), {"photometric": "miniswhite"}),
    "series": (speckled(2, 2, 90, 200), {"imagej": True, "metadata": {"axes": "TCYX"}}),
    "volume": (
        speckled(5, 60, 70),
        {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX", "PhysicalSizeZ": 2.0}},
    ),
}


@pytest.mark.parametrize("large_pages", [False, True], ids=["pages", "tiled pages"])
@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_to_tiff(cli, monkeypatch, kind, large_pages):
    pixels, options = TIFFS[kind]
    tifffile.imwrite("in.tif", pixels, **options)
    if large_pages:
        monkeypatch.setattr(writer, "_LARGEST_PIECE", 2048)
        monkeypatch.setattr(writer, "_TILE", (32, 32))
    assert cli(f"denoise in.tif -o out.tif {FIXED} --memory 600K --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, "in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as tiled, tifffile.TiffFile("in.tif") as given:
        for name in ("shape", "dtype", "compression", "photometric", "extrasamples"):
            assert getattr(tiled.pages.first, name) == getattr(given.pages.first, name)
        assert tiled.series[0].axes == given.series[0].axes
    np.testing.assert_array_equal(io.read("out.tif").alpha, io.read("in.tif").alpha)


def test_pages_written_one_by_one_are_a_volume(cli):
    for number, page in enumerate(speckled(5, 60, 70)):
        tifffile.imwrite("in.tif", page, append=True, compression="zlib" if number else None)
    assert cli(f"denoise in.tif -o out.zarr {FIXED} --memory 600K --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, "in.tif", "out.zarr")


@pytest.mark.parametrize("name", ["in.npy", "in.png"])
def test_other_formats_are_restored_in_tiles_too(cli, name):
    io.write(name, np.asfortranarray(speckled(150, 200)))
    assert cli(f"denoise {name} -o out.png {SMALL} --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, name, "out.png")


def test_colours_in_the_first_axis(cli):
    zarr.create_array("in.zarr", data=speckled(3, 80, 90), dimension_names=["s", "y", "x"])
    assert cli(f"denoise in.zarr -o out.tif {SMALL} --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, "in.zarr", "out.tif")


def test_deblurring(cli, store):
    flags = "--psf disk:1 --sigma 15 --beta 5 --workers 1"
    assert cli(f"deblur in.zarr -o out.zarr {flags} --memory 2M --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, "in.zarr", "out.zarr", flags, "deblur", rms=0.5)


@pytest.mark.parametrize("mask", ["nan", "mask.png", "mask.npy"])
def test_masks(cli, store, mask):
    store[70:73, ::3] = np.nan
    np.save("in.npy", store)
    np.save("mask.npy", np.isfinite(store))
    Image.fromarray(np.isfinite(store)).save("mask.png")
    assert "--mask nan" in cli(f"denoise in.npy -o out.zarr {SMALL}").error
    flags = f"{FIXED} --mask {mask}"
    assert cli(f"denoise in.npy -o out.zarr {flags} --memory 20M --json").records[0]["tiles"] > 1
    assert_as_if_whole(cli, "in.npy", "out.zarr", flags, rms=0.5)


def test_an_unfinished_run_is_no_store(cli, interrupted):
    assert not Path("out.zarr").exists()
    with pytest.raises(FileNotFoundError):
        zarr.open(interrupted, mode="r")
    assert "unfinished run" in cli(f"denoise {interrupted} -o again.tif").error
    assert "--resume" in cli(f"denoise in.zarr -o out.zarr {SMALL}").error
    assert cli(f"denoise in.zarr -o out.zarr {SMALL} --force --json").records[0]["resumed"] == 0


def test_resuming_keeps_the_finished_tiles_and_their_size(cli, interrupted):
    line = f"denoise in.zarr -o out.zarr {FIXED} --resume --json"
    (record,) = cli(line).records
    assert 2 == record["resumed"] < record["tiles"]
    assert_as_if_whole(cli, "in.zarr", "out.zarr")
    assert cli(line).records[0]["resumed"] == record["tiles"]


@pytest.mark.parametrize("kept", [0, 1000])
def test_resuming_restores_a_half_written_tile_again(cli, interrupted, kept):
    os.truncate(next(interrupted.glob("store-*/c/0/0")), kept)
    assert cli(f"denoise in.zarr -o out.zarr {SMALL} --resume --json").records[0]["resumed"] == 1
    assert_as_if_whole(cli, "in.zarr", "out.zarr")


def test_resuming_refuses_anything_else(cli, interrupted):
    line, file = f"denoise in.zarr -o out.zarr {SMALL} --resume", interrupted / "record.json"
    assert "with --beta 10.0" in cli(f"{line} --beta 11").error
    assert "without --sharpen" in cli(f"{line} --sharpen").error
    assert "another mask" in cli(f"{line} --mask nan").error
    record = json.loads(file.read_text())
    for text, message in [
        (json.dumps(record | {"frames": [{"sigma": 15, "beta": 9}]}), "β has changed"),
        (json.dumps({"version": 99}), "later invgd"),
        ("{", "damaged"),
    ]:
        file.write_text(text)
        assert message in cli(line).error
    file.write_text(json.dumps(record))
    zarr.open_array("in.zarr")[0, 0] = 1
    assert "another input" in cli(line).error


def test_a_record_of_version_1_still_resumes(cli):
    np.save("in.npy", speckled(32, 64))
    os.utime("in.npy", ns=(0, 0))
    folder = Path("out.zarr.unfinished")
    zarr.create_array(folder / "store-0", shape=(32, 64), dtype="uint8", chunks=(32, 32))[
        :, :32
    ] = 7
    (folder / "record.json").write_text("""{
        "version": 1, "store": "store-0", "tile": [32, 32],
        "frames": [{"frame": "", "sigma": 15.0, "beta": 10.0, "iterations": 10, "converged": true}],
        "settings": {"command": "denoise", "axes": "YX", "mask": null, "psf": null, "sigma": 15.0,
            "beta": 10.0, "method": "auto", "sharpen": false, "spacing": null, "boundary": null,
            "saturation": null, "float": false,
            "input": "1fc5d09859bbd2d24e164746c096a90905c8e2005b65ae376931a2c7f4131838"}}""")
    assert cli(f"denoise in.npy -o out.zarr {FIXED} --resume --json").records[0]["resumed"] == 1
    assert (zarr.open_array("out.zarr")[:, :32] == 7).all()


@pytest.mark.parametrize("command", ["denoise", "deblur"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_is_finished_as_it_was_begun(cli, version, command):
    """Each folder holds a run of its format version that was stopped, and its uninterrupted end."""
    shutil.copytree(Path(__file__).parent / f"stored/v{version}_{command}", ".", dirs_exist_ok=True)
    os.utime("in.npy", ns=(0, 0))
    (record,) = cli(f"{Path('command.txt').read_text()} --resume --json").records
    assert 0 < record["resumed"] < record["tiles"]
    assert np.abs(io.read("out.zarr").pixels - np.load("expected.npy").astype(int)).max() <= 1
    assert (
        cli(f"{Path('command.txt').read_text()} --resume --json").records[0]["resumed"]
        == record["tiles"]
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o out.tif --resume", "--resume needs a .zarr output"),
        ("-o out.zarr --memory 12", "such as 500M"),
        ("-o out.zarr --memory 20K", "smallest tiles need --memory"),
        ("-o out.zarr --memory 1K", "smaller chunks"),
        ("-o out.npy --memory 100K", "write .zarr or .tif"),
        ("-o out.zarr --memory 100K --report r.png", "--report needs the whole image"),
        ("-o out.zarr --max-pixels 9999", "--max-pixels"),
        ("-o missing/out.zarr", "folder does not exist"),
        ("-o in.zarr", "--force"),
    ],
)
def test_what_cannot_be_done_leaves_one_line_and_no_file(cli, store, flags, message):
    assert message in cli(f"denoise in.zarr {flags}").error
    assert [path.name for path in Path().iterdir()] == ["in.zarr"]


def test_a_hollow_store_that_claims_a_giant_image_is_refused(cli):
    zarr.create_array("in.zarr", shape=(10**6, 10**6), dtype="uint8", chunks=(512, 512))
    assert "--max-pixels" in cli("denoise in.zarr -o out.zarr").error


@pytest.mark.parametrize("kind", ["plain", "strips", "tiles"])
def test_a_truncated_tiff_is_not_taken_for_a_darker_one(cli, kind):
    tifffile.imwrite("in.tif", TIFFS[kind][0], **TIFFS[kind][1])
    os.truncate("in.tif", Path("in.tif").stat().st_size - 2000)
    assert "truncated" in cli(f"denoise in.tif -o out.tif {SMALL}").error
    assert [path.name for path in Path().iterdir()] == ["in.tif"]


def test_a_store_can_be_replaced_by_its_own_result(cli, store):
    assert cli(f"denoise in.zarr -o out.zarr {SMALL}").code == 0
    assert cli(f"denoise in.zarr -o in.zarr {SMALL} --force").code == 0
    np.testing.assert_array_equal(io.read("in.zarr"), io.read("out.zarr"))


def test_without_the_extra_the_error_says_what_to_install(cli, store, monkeypatch):
    np.save("in.npy", store)
    monkeypatch.setitem(sys.modules, "zarr", None)
    for files in ("in.zarr -o out.npy", "in.npy -o out.zarr", "in.npy -o out.tif --memory 1M"):
        assert "pip install 'invgd[dask]'" in cli(f"denoise {files}").error
    assert cli("denoise in.npy -o out.tif").code == 0


def test_progress_counts_tiles(cli, store, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "tile/s" in cli(f"denoise in.zarr -o out.zarr {SMALL}").err


@pytest.mark.parametrize(
    ("grid", "overlap", "chunks", "expected"),
    [
        ((300, 400), (12, 12), (1, 1), [300, 400]),
        ((10**5, 10**5), (12, 12), (512, 512), [2048, 2048]),
        ((10**5, 2**16), (12, 12), (8, 2**16), [128, 2**15]),
    ],
    ids=["small", "chunks", "strips"],
)
def test_tiles_follow_the_shape_of_the_storage(grid, overlap, chunks, expected):
    assert memory.tile_sides(grid, overlap, chunks, cost=40, room=2**30) == expected


def test_a_scheduler_that_does_not_answer(cli, store, monkeypatch):
    monkeypatch.setattr("invgd.jobs.pools._SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert address in cli(f"denoise in.zarr -o out.zarr --scheduler {address}").error


class DiesInThirdTile(distributed.WorkerPlugin):
    """Kills the first worker to get that far, with no chance to hand its work over."""

    def __init__(self, mark):
        self.mark, self.begun = mark, 0

    def transition(self, key, start, finish, **_):
        self.begun += finish == "executing" and "tile" in str(key)
        if self.begun == 3 and not self.mark.exists():
            self.mark.touch()
            os.kill(os.getpid(), 9)


def test_a_cluster_gives_the_local_result_even_if_a_worker_is_killed(cli, store, tmp_path):
    import dask.array as da

    import invgd

    tifffile.imwrite("in.tif", store, compression="zlib", rowsperstrip=16)
    flags = f"{FIXED} --memory 200K"
    assert cli(f"denoise in.zarr -o local.zarr {flags}").code == 0
    lazy = invgd.denoise(da.from_zarr(tmp_path / "in.zarr"), sharpen=True).x
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        np.testing.assert_array_equal(client.compute(lazy).result(), lazy.compute())
        flags += f" --scheduler {cluster.scheduler_address}"
        assert cli(f"denoise in.tif -o calm.zarr {flags}").code == 0
        client.register_plugin(DiesInThirdTile(tmp_path / "killed"))
        assert cli(f"denoise in.zarr -o troubled.zarr {flags}").code == 0
    assert (tmp_path / "killed").exists()
    np.testing.assert_array_equal(io.read("troubled.zarr"), io.read("local.zarr"))
    np.testing.assert_allclose(io.read("calm.zarr"), io.read("local.zarr"), atol=1e-3)


def test_a_small_file_loads_neither_zarr_nor_distributed(cli):
    tifffile.imwrite("in.tif", speckled(20, 20), compression="zlib")
    script = (
        "import sys; from invgd.cli import main;"
        "assert main('denoise in.tif -o out.tif --beta 5'.split()) == 0;"
        "print({'distributed', 'zarr'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.endswith("set()\n")
