"""Tiled runs of the commands, against runs on the whole image."""

import asyncio
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

from invgd import io
from invgd.io.formats.tiff import writer
from invgd.jobs import memory, pools
from tests.cli.tiled import FIXED, SMALL, assert_as_if_whole, speckled

pytestmark = pytest.mark.slow

zarr = pytest.importorskip("zarr")
distributed = pytest.importorskip("distributed")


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


def test_a_cluster_whose_last_worker_has_gone_is_waited_for_aloud(monkeypatch):
    monkeypatch.setattr(pools, "_SECONDS_BETWEEN_LOOKS", 0.05)
    notes, options = [], {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as cluster:

        def note(message):
            notes.append(message)
            cluster.scale(1)

        with pools.open_pool(cluster.scheduler_address, 1, SimpleNamespace(note=note)) as pool:
            assert (list(pool(abs, [-1])), notes) == ([1], [])
            cluster.scale(0)
            cluster.sync(asyncio.wait_for, cluster, 60)
            assert sorted(pool(abs, [-2, -3])) == [2, 3]
    (message,) = notes
    assert "last worker has gone; waiting" in message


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
