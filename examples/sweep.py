"""Sweep β over a custom problem on a Dask cluster: problems, solvers and results all pickle.

It starts two workers of its own. For a running cluster, use `Client("tcp://HOST:8786")`.
"""

from functools import partial

import numpy as np
import pylops
from dask.distributed import Client
from showcase import best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import NonlinearCG

if __name__ == "__main__":  # Each worker imports this file, and must not start workers too.
    truth, sigma = square(data.camera()), 0.02
    every_other_row = pylops.Restriction(truth.shape, np.arange(0, len(truth), 2), axis=0)
    A = every_other_row @ Blur(truth.shape, psf.disk(2))
    b = np.random.default_rng(0).normal(A @ truth, sigma)
    R = Regularizer(Gradient(truth.shape), Huber(0.01))

    problems = [Problem(A, b, R, beta=beta) for beta in sigma * np.geomspace(0.01, 1, 7)]
    run = partial(solve, solver=NonlinearCG(preconditioner="auto"), workers=1)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as pool:
        results = pool.gather(pool.map(run, problems))

    estimates = {
        "Rows repeated": b.repeat(2, axis=0),
        "Largest β": results[-1],
        "Best β": best(results, truth),
    }
    compare("sweep", truth, estimates)
