"""`Distributed`, on a local cluster of processes."""

import os

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose

from invgd import Problem, Quadratic, Regularizer, solve
from invgd.operators import Distributed, Gradient, NonlinearOperator

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
BLOCKS = list(np.random.default_rng(0).normal(size=(4, 10, 12)))
X = np.linspace(1, 2, 12)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    with distributed.Client(n_workers=2, host="127.0.0.1", **options) as started:
        yield started


@pytest.mark.slow
def test_it_is_the_stack_and_gives_the_same_solution(client, rng):
    A, whole = Distributed(BLOCKS, client), np.vstack(BLOCKS)
    b, R = rng.normal(whole @ X, 0.1), Regularizer(Gradient(12), Quadratic())
    assert A.dimsd == (4, 10)
    assert_allclose(A.rmatvec(b), whole.T @ b)
    assert_allclose(solve(Problem(A, b, R)).x, solve(Problem(whole, b, R)).x)


@pytest.mark.slow
def test_blocks_from_data_that_are_on_the_cluster_already(client):
    scattered = [dask.delayed(pylops.MatrixMult)(each) for each in client.scatter(BLOCKS)]
    persisted = client.persist([dask.delayed(np.array)(each) for each in BLOCKS])
    for blocks in scattered, persisted, [dask.delayed(np.array)(each) for each in persisted]:
        assert_allclose(Distributed(list(blocks), client).matvec(X), np.vstack(BLOCKS) @ X)


def test_blocks_are_built_once_on_their_workers_and_stay_there(client):
    def build():
        born, calls = os.getpid(), []

        def tell(x):
            calls.append(1)
            return np.array([born, os.getpid(), len(calls)], float)

        return pylops.FunctionOperator(tell, 3, 12)

    A = Distributed([dask.delayed(build)() for _ in range(4)])
    born, here, calls = [A @ X for _ in range(5)][-1].T
    assert list(calls) == [5] * 4
    assert list(born) == list(here)
    assert os.getpid() not in here
    assert list(np.unique(here, return_counts=True)[1]) == [2, 2]


def test_nonlinear_blocks(client):
    def shot(M):
        return NonlinearOperator(lambda x: M @ np.exp(x), lambda x: M * np.exp(x), 12, 10)

    F = Distributed([shot(BLOCKS[0]), shot(BLOCKS[1]), BLOCKS[2][:3]], client)
    right = np.vstack([BLOCKS[0] * np.exp(X), BLOCKS[1] * np.exp(X), BLOCKS[2][:3]])
    assert_allclose(F(X), np.r_[np.vstack(BLOCKS[:2]) @ np.exp(X), BLOCKS[2][:3] @ X])
    assert_allclose(F.linearised(X) @ X, right @ X)
    assert_allclose(F.linearised(X).H @ np.ones(23), right.sum(0))


def test_bad_blocks_are_named(client):
    with pytest.raises(ValueError, match=r"block 1 is for models of shape \(5,\)"):
        Distributed([BLOCKS[0], np.eye(5)], client)
    with pytest.raises(TypeError, match="each of operators must be"):
        Distributed(["shot"], client)
    wrong = pylops.FunctionOperator(lambda x: x, lambda y: 2 * y, 12)
    with pytest.raises(ValueError, match="adjoint of operator is wrong"):
        solve(Problem(Distributed([wrong], client), X))


def test_a_worker_that_dies_is_replaced(client, tmp_path, caplog):
    def dies_once(x):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return x

    A = Distributed([BLOCKS[0], pylops.FunctionOperator(dies_once, 12)], client)
    assert_allclose(A @ X, np.r_[BLOCKS[0] @ X, X])
    assert "died while it held block 1" in caplog.text


@pytest.mark.slow
def test_a_block_that_kills_every_worker_is_named(client):
    A = Distributed([pylops.FunctionOperator(lambda x: os._exit(1), 12)], client)
    with pytest.raises(RuntimeError, match=r"worker at tcp.* died while it held block 0"):
        A @ X
