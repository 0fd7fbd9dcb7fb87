"""Interrupted runs to Zarr, and `--resume`."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import scenes
from scipy import ndimage

from invgd import io
from invgd.io.formats.zarr import writer
from invgd.jobs import fingerprints
from invgd.sampling.layout import Layout
from tests.cli.tiled import FIXED, SMALL, assert_as_if_whole, speckled

zarr = pytest.importorskip("zarr")

from invgd.jobs import tasks  # noqa: E402

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def stop(cli, monkeypatch):
    """Runs a command line, and stops it in its third tile."""
    restore = tasks.restore_tile

    def run(line):
        begun = []

        def restore_two(*arguments):
            begun.append(arguments)
            if len(begun) > 2:
                raise KeyboardInterrupt
            restore(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(tasks, "restore_tile", restore_two)
            stopped = cli(line)
        assert stopped.code == 130
        assert "--resume" in stopped.err

    return run


@pytest.fixture
def interrupted(stop, store):
    """A run to `out.zarr` that was stopped in its third tile."""
    stop(f"denoise in.zarr -o out.zarr {SMALL}")
    return Path("out.zarr.unfinished")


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


def stored_run(name):
    """Each folder holds a run of its format version that was stopped, and its uninterrupted end."""
    shutil.copytree(STORED / name, ".", dirs_exist_ok=True)
    os.utime("in.npy", ns=(0, 0))
    return f"{Path('command.txt').read_text()} --resume --json"


def distance_from_stored_end():
    """As a share of the change that the restoration makes."""
    expected = np.load("expected.npy").astype(float)
    return np.std(io.read("out.zarr").pixels - expected) / np.std(np.load("in.npy") - expected)


@pytest.mark.parametrize("name", sorted(folder.name for folder in STORED.glob("v*")))
def test_a_stored_run_is_finished_as_it_was_begun(cli, name):
    line = stored_run(name)
    (store,) = Path("out.zarr.unfinished").glob("store-*")
    finished = {
        f.relative_to(store): f.read_bytes() for f in store.glob("**/c/**/*") if f.is_file()
    }
    (record,) = cli(line).records
    assert 0 < record["resumed"] == len(finished) < record["tiles"]
    assert not [warning for warning in record["warnings"] if "this input" in warning]
    assert all(Path("out.zarr", tile).read_bytes() == held for tile, held in finished.items())
    # Version 1 deblurs with a tiny β and stops early, so single pixels follow the rounding.
    assert distance_from_stored_end() < (0.06 if name == "v1_deblur" else 0.02)
    assert cli(line).records[0]["resumed"] == record["tiles"]


@pytest.mark.parametrize("factor", [0.5, 2])
def test_another_beta_would_not_pass_for_the_stored_run(cli, factor):
    line, file = stored_run("v1_deblur"), Path("out.zarr.unfinished/record.json")
    record = json.loads(file.read_text())
    record["frames"][0]["beta"] *= factor
    file.write_text(json.dumps(record))
    assert cli(line).code == 0
    assert distance_from_stored_end() > 0.06


def test_every_format_version_has_a_stored_run():
    versions = {json.loads(file.read_text())["version"] for file in STORED.glob("*/*/record.json")}
    assert versions == set(range(1, writer.VERSION + 1))


def test_a_resumed_run_keeps_the_voxel_size_that_it_was_begun_with(cli, stop, monkeypatch):
    io.write("in.zarr", io.Image(speckled(6, 60, 70), "ZYX", (1, 1, 1)))
    assert cli(f"denoise in.zarr -o calm.zarr {FIXED} --memory 600K").code == 0
    stop(f"denoise in.zarr -o out.zarr {FIXED} --memory 600K")
    monkeypatch.setattr("invgd.io.calibration.Calibration.spacing", lambda *_: (9, 1, 1))
    assert cli(f"denoise in.zarr -o out.zarr {FIXED} --resume").code == 0
    np.testing.assert_array_equal(io.read("out.zarr"), io.read("calm.zarr"))


def test_the_released_run_is_finished_as_it_was_begun(cli):
    if not os.environ.get("INVGD_DATA"):
        pytest.skip("needs a run of the release: set INVGD_DATA")
    shutil.copytree(Path(os.environ["INVGD_DATA"], "released/resume_v1"), "run")
    for path in [Path("run"), *Path("run").rglob("*")]:
        path.chmod(0o700)
    os.utime("run/in.tif", (1_700_000_000,) * 2)
    (record,) = cli("denoise run/in.tif -o run/out.zarr --workers 1 --resume --json").records
    assert (record["resumed"], record["warnings"]) == (7, [])
    expected = zarr.open_array("run/expected.zarr")[:].astype(int)
    assert np.abs(zarr.open_array("run/out.zarr")[:] - expected).max() <= 1


@pytest.mark.parametrize("noise", ["auto", "white"])
def test_a_resumed_run_repeats_its_record_whatever_would_be_chosen_now(
    cli, stop, monkeypatch, noise
):
    np.save("in.npy", np.moveaxis(speckled(3, 70, 90, dtype=np.float32), 0, -1))
    line = f"denoise in.npy --noise {noise} --workers 1 --memory 600K -o"
    assert cli(f"{line} calm.zarr").code == 0
    stop(f"{line} out.zarr")
    monkeypatch.setattr("invgd.imaging.statistics._MOST_CHROMA_WEIGHT", 1.0)
    monkeypatch.setattr(
        "invgd.sampling.layout.Layout.overview", lambda *given: Layout.whole(*darker(*given))
    )
    assert cli(f"{line} out.zarr --resume --json").records[0]["resumed"] == 2
    np.testing.assert_allclose(io.read("out.zarr"), io.read("calm.zarr"), atol=1e-3)


@pytest.mark.slow
def test_a_resumed_run_keeps_the_psf_that_it_narrowed(cli, stop, monkeypatch):
    sky = scenes.stars(rng := np.random.default_rng(0), 200)
    np.save("in.npy", rng.normal(ndimage.gaussian_filter(sky, 1.5), 3).astype(np.float32))
    line = "deblur in.npy --psf gaussian:11,2 --workers 1 --memory 3M -o"
    assert "narrower than the PSF" in cli(f"{line} calm.zarr --json").records[0]["warnings"][0]
    stop(f"{line} out.zarr")
    monkeypatch.setattr("invgd.imaging.point_lights._SLACK", np.inf)
    assert cli(f"{line} out.zarr --resume --json").records[0]["resumed"] == 2
    np.testing.assert_allclose(io.read("out.zarr"), io.read("calm.zarr"), rtol=1e-3)


@pytest.mark.slow
def test_a_resumed_stack_still_counts_photons(cli, stop):
    _, counts, kernel = scenes.photon_stack("filaments", (18, 150, 150), photons=50, seed=0)
    io.write("in.tif", io.Image(counts, "ZYX"))
    np.save("psf.npy", kernel[3:-3, 2:-2, 2:-2])
    line = "deblur in.tif --psf psf.npy --workers 1 --memory 30M -o"
    cli(f"{line} calm.zarr")
    stop(f"{line} out.zarr")
    assert any("counts_photons" in file.read_text() for file in Path().glob("out.zarr*/*.json"))
    assert cli(f"{line} out.zarr --resume --json").records[0]["resumed"] == 2
    np.testing.assert_allclose(io.read("out.zarr"), io.read("calm.zarr"), rtol=1e-3)


def darker(layout, image, mask):
    """Another sample than the first run saw, with less noise and another level."""
    return layout, 0.8 * np.asarray(image), mask


def twin_of(path, pixels):
    """Other pixels in a file of the same size and time."""
    before = Path(path).stat()
    np.save(path, pixels)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Path(path).stat().st_size == before.st_size


@pytest.mark.parametrize("changed", ["input", "mask"])
def test_a_file_of_the_same_size_and_time_is_another_file(cli, stop, changed):
    np.save("input.npy", speckled(60, 200))
    np.save("mask.npy", np.ones((60, 200), np.uint8))
    line = f"denoise input.npy --mask mask.npy -o out.zarr {FIXED} --memory 7M --resume"
    stop(line)
    original = np.load(f"{changed}.npy")
    twin_of(f"{changed}.npy", original ^ np.eye(60, 200, 199, np.uint8))
    assert f"another {changed}" in cli(line).error
    twin_of(f"{changed}.npy", original)
    assert cli(f"{line} --json").records[0]["resumed"] == 2


def test_a_finished_run_is_not_the_result_of_its_inputs_twin(cli):
    np.save("in.npy", speckled(40, 40))
    assert cli(line := f"denoise in.npy -o out.zarr {FIXED} --resume").code == 0
    twin_of("in.npy", np.full((40, 40), 9, np.uint8))
    assert "exists" in cli(line).error
    assert cli(f"{line} --force").code == 0
    assert (io.read("out.zarr").pixels == 9).all()


@pytest.mark.parametrize("version", [1, 2])
def test_a_record_with_no_digest_knows_its_input_by_the_tiles(cli, version):
    shutil.copytree(STORED / f"v{version}_denoise", ".", dirs_exist_ok=True)
    os.utime("in.npy", ns=(0, 0))
    line, original = f"{Path('command.txt').read_text()} --resume", np.load("in.npy")
    twin_of("in.npy", original[::-1, ::-1].copy())
    assert "another input" in cli(line).error
    twin_of("in.npy", original)
    assert cli(line).code == 0

    attributes = zarr.open("out.zarr").attrs
    settings = {k: v for k, v in attributes["invgd"]["settings"].items() if "contents" not in k}
    attributes["invgd"] = attributes["invgd"] | {"settings": settings}
    assert cli(line).code == 0
    twin_of("in.npy", original[::-1, ::-1].copy())
    assert "exists" in cli(line).error


def test_a_large_input_is_known_by_blocks_from_all_over_it(cli, monkeypatch):
    monkeypatch.setattr(fingerprints, "_BLOCK", 16)
    monkeypatch.setattr(fingerprints, "_MOST_BLOCKS", 8)
    Path("in").mkdir()
    digests = set()
    for changed in range(5):
        for number in range(4):
            Path(f"in/{number}").write_bytes(bytes([number == changed]) * 1000)
        digests.add(fingerprints.of_contents("in"))
    assert len(digests) == 5


@pytest.mark.parametrize(
    ("output", "version", "left"),
    [("out.zarr", 3, []), ("out.zarr", 2, [".zarray"]), ("out.ome.zarr", 3, ["zarr.json"])],
)
def test_resuming_after_a_disk_that_filled_as_the_store_was_made(
    cli, monkeypatch, output, version, left
):
    zarr.create_array(
        "in.zarr", data=speckled(40, 50), attributes={"by": "us"}, zarr_format=version
    )
    create = zarr.create_array

    def create_a_part(path, **options):
        create(path, **options)
        for file in filter(Path.is_file, list(path.rglob("*"))):
            if str(file.relative_to(path)) not in left:
                file.unlink()
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(zarr, "create_array", create_a_part)
        assert "No space left" in cli(f"denoise in.zarr -o {output} {FIXED}").error
    assert cli(f"denoise in.zarr -o {output} {FIXED} --resume").code == 0
    assert zarr.open(output).attrs["by"] == "us"
    assert_as_if_whole(cli, "in.zarr", output)


@pytest.mark.parametrize(("axes", "stored"), [("ZCYX", "CZYX"), ("YXS", "SYX"), ("CTYX", "TCYX")])
def test_tiles_are_turned_into_the_order_of_ome_zarr(cli, stop, axes, stored):
    shape = [{"Y": 70, "X": 90}.get(letter, 3) for letter in axes]
    np.save("in.npy", np.random.default_rng(0).normal(100, 15, shape).astype(np.float32))
    flags = f"{FIXED} --axes {axes}"
    stop(f"denoise in.npy -o out.ome.zarr {flags} --memory 500K")
    assert cli(f"denoise in.npy -o out.ome.zarr {flags} --resume --json").records[0]["resumed"] == 2
    assert cli(f"denoise in.npy -o whole.npy {flags}").code == 0
    expected = np.einsum(f"{axes}->{stored}", np.load("whole.npy"))
    np.testing.assert_allclose(zarr.open_array("out.ome.zarr/0")[:], expected, atol=0.01)
