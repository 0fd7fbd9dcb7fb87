"""Travel times between two boreholes, by a simulator whose Jacobian is only the rays' lengths."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from showcase import SMALL, compare

from invgd import Problem, Quadratic, Regularizer, solve
from invgd.operators import Gradient, NonlinearOperator

side = 12 if SMALL else 24
depth, offset = np.divmod(np.arange(side**2), side)
apart = np.hypot(depth - depth[:, None], offset - offset[:, None])
links = scipy.sparse.coo_array(apart * (apart < 3.2))
sources, receivers = np.flatnonzero(offset == 0), np.flatnonzero(offset == side - 1)


def rays(logs: np.ndarray) -> np.ndarray:
    """The time that each ray spends at each node, for these logarithms of the slowness."""
    slowness, spent = np.exp(logs.ravel()), np.zeros((side, side, side**2))
    graph = links.copy()
    graph.data *= (slowness[links.row] + slowness[links.col]) / 2
    for shot, before in enumerate(dijkstra(graph, indices=sources, return_predecessors=True)[1]):
        for number, node in enumerate(receivers):
            while before[node] >= 0:
                spent[shot, number, [node, before[node]]] += apart[node, before[node]] / 2
                node = before[node]
    return spent.reshape(side**2, -1) * slowness


def blob(z: float, x: float) -> np.ndarray:
    return np.exp(-((depth / side - z) ** 2 + (offset / side - x) ** 2) / 0.03).reshape(side, side)


truth = 0.4 * blob(0.3, 0.4) - 0.4 * blob(0.7, 0.6)
times = np.random.default_rng(0).normal(rays(truth).sum(axis=1), 0.02)
smooth = Regularizer(Gradient(truth.shape), Quadratic())

simulator = NonlinearOperator(lambda logs: rays(logs).sum(axis=1), rays, truth.shape, times.size)
straight = rays(np.zeros_like(truth))
linear = Problem(straight, times, smooth, background=straight.sum(axis=1))
estimates = {"Straight rays": solve(linear), "Bent rays": solve(Problem(simulator, times, smooth))}
compare("rough_jacobian", truth, estimates, cmap="RdBu")
