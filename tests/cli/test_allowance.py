"""The default of `--memory`, under each kind of limit."""

import numpy as np
import pytest

from invgd.jobs import allowance

resource = pytest.importorskip("resource")

GIB = 2**30


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_ulimit_leaves_room_for_the_program_and_its_threads(monkeypatch, kind):
    def limits(which):
        return (3 * GIB if which == getattr(resource, kind) else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limits)
    monkeypatch.setattr(allowance, "_imported", lambda: GIB)
    assert GIB // 2 == allowance.allowance(64) < allowance.allowance(2) < allowance.allowance(1)
    assert allowance.allowance(1) < 1.5 * GIB


@pytest.mark.slow
def test_a_command_works_in_tiles_under_ulimit(cli, monkeypatch, rng):
    pytest.importorskip("zarr")
    np.save("in.npy", rng.normal(100, 9, (700, 700)).astype(np.float32))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (allowance._imported(),) * 2)
    (record,) = cli("denoise in.npy -o out.tif --sigma 9 --beta 5 --json").records
    assert record["tiles"] > 1


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("3:cpu:/\n4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_limit_of_a_control_group_above_the_process(tmp_path, groups, file):
    for name, text in (("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", "12345\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(allowance._group_limits(tmp_path)) == [12345]


def test_running_out_of_memory_names_the_flag(cli, noisy, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr("invgd.jobs.restore.restore_frames", exhausted)
    assert "--memory" in cli("denoise noisy.png -o out.png").error
