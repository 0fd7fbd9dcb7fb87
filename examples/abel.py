"""A radial profile from its projection, with error bars."""

import numpy as np

from invgd import Problem, Quadratic, Regularizer, solve, uncertainty
from invgd.operators import Hessian

edges, radii = np.arange(121.0), np.arange(120) + 0.5
chords = 2 * np.diff(np.sqrt(np.maximum(edges**2 - radii[:, None] ** 2, 0)), axis=1)
truth = np.exp(-(((radii - 70) / 10) ** 2)) + 0.6 / (1 + (radii / 30) ** 4)
b = np.random.default_rng(0).normal(chords @ truth, 2)

problem = Problem(chords, b, Regularizer(Hessian(120), Quadratic()))
bars = uncertainty(problem, solve(problem))

low, high = bars.interval(0.9)
ring = 2 * np.pi * radii * (radii > 50)
print(f"The band holds: {np.mean((low < truth) & (truth < high)):.0%} of the truth")
print(f"Emission beyond radius 50: {ring @ bars.x:.0f} ± {bars.std_of(ring):.0f}")
print(f"Its true value: {ring @ truth:.0f}")

figure = bars.plot()
figure.axes[0].plot(truth, "k--", linewidth=1, label="truth")
figure.axes[0].legend()
figure.set_size_inches(6.5, 3.2)
figure.savefig("abel.png", dpi=100)
