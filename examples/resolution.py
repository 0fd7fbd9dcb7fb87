"""Tomography with few angles and a narrow detector: its error map and a chequerboard test."""

import numpy as np
from scipy.ndimage import gaussian_filter
from showcase import SMALL, draw

from invgd import Problem, Quadratic, Regularizer, solve, uncertainty
from invgd.operators import Hessian, Radon

rng, side = np.random.default_rng(0), 20 if SMALL else 40
truth = gaussian_filter(rng.normal(size=(side, side)), side / 12)
truth /= truth.std()
A = Radon(truth.shape, np.linspace(-50, 50, 21))
on_detector = np.abs(np.arange(side) - side / 2) < side / 4
R = Regularizer(Hessian(truth.shape), Quadratic())
problem = Problem(A, rng.normal(A @ truth, 0.5), R, weights=on_detector)
bars = uncertainty(problem, solve(problem))

error = np.abs(bars.x - truth)
print(f"Predicted error: {np.sqrt(np.mean(bars.std**2)):.2f}")
print(f"True error: {np.sqrt(np.mean(error**2)):.2f}")

squares = 2 * ((np.indices(truth.shape) // (side // 10)).sum(axis=0) % 2) - 1.0
panels = {"Truth": truth, "Solution": bars.x, "Chequerboard": squares}
panels |= {
    "True error": error,
    "std": bars.std,
    "Chequerboard, recovered": bars.resolution(squares),
}
ranges = [(-3, 3), (-3, 3), (-1, 1), (0, error.max()), (0, bars.std.max()), (-1, 1)]
draw("resolution", panels, dict(zip(panels, ranges, strict=True)), "viridis")
