"""What we use of PyLops and Dask beyond their manuals: it is still there, and we can do without."""

from types import SimpleNamespace

import numpy as np
import pylops
import pytest

import invgd
from invgd.operators import Blur, Gradient, base
from invgd.sampling.lazy import storage_of


def test_a_pylops_product_is_taken_apart_or_else_solved_whole(rng, monkeypatch):
    blur, half = Blur((40,), np.ones(3) / 3), pylops.Restriction(40, np.arange(0, 40, 2))
    product, data = half @ blur, rng.normal(size=20)
    assert base.factors(product) == [half, blur]
    monkeypatch.setattr(base, "_PRODUCT", None)
    assert base.factors(product) == [product]

    smooth = invgd.Regularizer(Gradient(40), invgd.Quadratic())
    x = invgd.solve(invgd.Problem(product, data, smooth, beta=1.0)).x
    forward, slopes = product.todense(), np.diff(np.eye(40), axis=0)
    exact = np.linalg.solve(forward.T @ forward + slopes.T @ slopes, forward.T @ data)
    np.testing.assert_allclose(x, exact, atol=0.01)


def test_a_function_operator_is_solved():
    twice = pylops.FunctionOperator(lambda x: 2 * x, lambda x: 2 * x, 20)
    smooth = invgd.Regularizer(Gradient(20), invgd.Quadratic())
    x = invgd.solve(invgd.Problem(twice, np.arange(20.0), smooth, beta=1e-6)).x
    np.testing.assert_allclose(x, np.arange(20) / 2, atol=1e-3)


def test_the_store_behind_a_dask_array_is_found_or_else_left_to_dask():
    da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
    stored = zarr.create_array({}, data=np.eye(8), chunks=(4, 4))
    lazy = da.from_zarr(stored)
    assert storage_of(lazy) is stored
    assert storage_of(lazy + 1) is None
    assert storage_of(SimpleNamespace(name=lazy.name, dask=dict(lazy.dask))) is None
