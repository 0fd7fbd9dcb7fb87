import multiprocessing
import os
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from invgd import Huber, Regularizer, diffuse
from invgd._kernels import threads, vectors
from invgd.operators import Gradient, Hessian
from invgd.solvers import GradientDescent

SHAPE = (1100, 1000)  # Large enough to be shared among threads.


def smoothed(workers=None, kinds=(Gradient,)):
    image = np.random.default_rng(0).random(SHAPE, np.float32)
    regularizer = sum(Regularizer(kind(SHAPE), Huber()) for kind in kinds)
    solver = GradientDescent(tol=0, max_iter=3)
    return diffuse(image, regularizer, solver, workers=workers).x


@pytest.mark.parametrize("kinds", [(Gradient,), (Gradient, Hessian)])
def test_result_does_not_depend_on_the_number_of_threads(kinds):
    assert_array_equal(smoothed(1, kinds), smoothed(5, kinds))


def test_calls_from_several_threads_at_once():
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(smoothed, [2] * 4):
            assert_array_equal(result, smoothed(1))


def _compare_in_child(expected):
    sys.exit(not np.array_equal(smoothed(2), expected))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_child_of_a_process_whose_threads_have_run():
    child = multiprocessing.get_context("fork").Process(
        target=_compare_in_child, args=(smoothed(2),), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_float32_is_summed_in_float64():
    values = np.full(3_000_000, 0.1, np.float32)
    assert vectors.dot(values, values) == pytest.approx(3e6 * float(values[0]) ** 2, rel=1e-10)


@pytest.mark.parametrize("kinds", [(Gradient,), (Gradient, Hessian)])
def test_steps_allocate_no_arrays(kinds):
    growth = []

    class Measured(GradientDescent):
        def moves(self, state):
            for move in super().moves(state):
                current, peak = tracemalloc.get_traced_memory()
                growth.append(peak - current)
                tracemalloc.reset_peak()
                yield move

    smoothed(kinds=kinds)
    image = np.random.default_rng(0).random((2000, 1000), np.float32)
    regularizer = sum(Regularizer(kind(image.shape), Huber()) for kind in kinds)
    tracemalloc.start()
    try:  # One thread, since each has a small scratch window of its own.
        diffuse(image, regularizer, Measured(tol=0, max_iter=5), workers=1)
    finally:
        tracemalloc.stop()
    assert max(growth[1:]) < image.nbytes / 20


def test_workers_setting(monkeypatch):
    monkeypatch.setenv("INVGD_WORKERS", "3")
    assert threads.workers() == 3
    with threads.limited_to(1):
        assert threads.workers() == 1
    monkeypatch.setenv("INVGD_WORKERS", "many")
    with pytest.raises(TypeError, match="INVGD_WORKERS"):
        threads.workers()
    with pytest.raises(ValueError, match="workers"):
        smoothed(0)
