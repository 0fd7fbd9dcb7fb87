import subprocess

import numba
import pytest

from invgd._kernels.threads import limited_to
from invgd.cli.warm_up import compiling_ahead


@pytest.fixture
def helpers(monkeypatch):
    started, start = [], subprocess.Popen

    def recorded(*args, **options):
        started.append(start(*args, **options))
        return started[-1]

    monkeypatch.setattr(subprocess, "Popen", recorded)
    return started


@pytest.mark.parametrize(("workers", "kernels", "wanted"), [(2, 2, 1), (2, 0, 0), (1, 1, 0)])
def test_one_helper_runs_while_there_is_compiling_and_a_core(helpers, workers, kernels, wanted):
    with limited_to(workers), compiling_ahead("import time; time.sleep(60)"):
        for _ in range(kernels):
            numba.njit(lambda: 1)()
    assert len(helpers) == wanted
    assert all(helper.returncode is not None for helper in helpers)
