"""The kernels' cache, in a copy of the package with a small kernel and a helper in two files."""

import importlib
import logging
import shutil
import sys
from pathlib import Path

import pytest
from numba.core import caching

from invgd._kernels import jit

HELPER = """
from copied.jit import inline
@inline
def scaled(x):
    return {} * x
"""
KERNEL = """
from copied.jit import kernel
from copied.helpers import scaled
@kernel
def run(x):
    return scaled(x) + 1
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "copied").mkdir()
    for name in ("jit.py", "cache.py"):
        source = Path(jit.__file__).with_name(name).read_text("utf-8")
        (folder / name).write_text(source.replace("invgd._kernels", "copied"), "utf-8")
    (folder / "helpers.py").write_text(HELPER.format(2))
    (folder / "loops.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return folder


def next_run(x=10):
    """What a new process would compute, and whether the cache served it."""
    for name in [name for name in sys.modules if name.split(".")[0] == "copied"]:
        del sys.modules[name]
    run = importlib.import_module("copied.loops").run
    return run(x), bool(run.stats.cache_hits)


def cached(package, pattern):
    return sorted((package.parent / "cache").rglob(pattern))


def test_a_changed_helper_is_compiled_again(package):
    assert [next_run(), next_run()] == [(21, False), (21, True)]
    (package / "helpers.py").write_text(HELPER.format(3))
    assert [next_run(), next_run()] == [(31, False), (31, True)]
    assert len(cached(package, "*.nbc")) == 1


def _zeroed_in_the_middle(data):
    return data[: len(data) // 4] + bytes(64) + data[len(data) // 4 + 64 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-30], _zeroed_in_the_middle])
def test_a_damaged_cache_mends_itself(package, pattern, damage):
    next_run()
    (file,) = cached(package, pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [next_run(), next_run()] == [(21, False), (21, True)]


def test_the_code_of_another_signature_is_not_run(package):
    assert [next_run(10), next_run(0.25)] == [(21, False), (1.5, False)]
    shutil.copy(*cached(package, "*.nbc"))
    assert next_run(0.25) == (1.5, False)


def test_a_full_disk_costs_only_the_cache(package, caplog):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with caplog.at_level(logging.INFO, "invgd.compile"):
            runs = [next_run(), next_run()]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert runs == [(21, False)] * 2
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_an_install_with_nowhere_to_cache(package, monkeypatch):
    # Permissions do not bind root, so files stand where the folders would be made.
    for blocked in (package / "__pycache__", package.parent / "cache"):
        blocked.touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(package.parent / "cache"))
    assert [next_run(), next_run()] == [(21, False)] * 2


@pytest.mark.parametrize(
    ("owner", "name"), [(caching, "CompileResultCacheImpl"), (caching.FunctionCache, "_impl_class")]
)
def test_kernels_run_without_a_cache_if_numba_has_changed(package, monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    monkeypatch.delattr(caching.Cache, "_impl_class")
    assert [next_run(), next_run()] == [(21, False)] * 2


def test_undocumented_options_are_passed_only_while_numba_has_them():
    assert set(jit._LEAN_OPTIONS) == {"_nrt", "no_cpython_wrapper"}
    assert jit._if_known(_gone=True) == {}
