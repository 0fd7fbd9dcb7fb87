"""A solver of your own, Nesterov's accelerated gradient, in a race with the paper's lagged step."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.sparse.linalg import eigsh
from showcase import psnr, square
from skimage import data

from invgd import Huber, Problem, Regularizer, psf, solve
from invgd.operators import Blur, Gradient
from invgd.solvers import GradientDescent

STEPS = 150


def nesterov(problem: Problem, x: NDArray) -> Iterator[NDArray]:
    # A flat image has the largest weights, and so the largest curvature.
    step = 1 / eigsh(problem.hessian(0 * x), 1, tol=1e-2)[0][0]
    ahead = x
    for k in range(STEPS):
        x, last = ahead - step * problem.gradient(ahead), x
        ahead = x + k / (k + 3) * (x - last)
        yield x


rng = np.random.default_rng(0)
truth, sigma = square(data.camera()), 0.005
A = Blur(truth.shape, psf.motion(15, 30))
b = rng.normal(A @ truth, sigma)
problem = Problem(A, b, Regularizer(Gradient(truth.shape), Huber(0.01)), sigma=sigma)

own = solve(problem, nesterov)  # It gets the automatic β, and its steps are recorded.
problem = problem.replace(beta=own.beta)
results = {
    "Steepest descent": solve(problem, GradientDescent("sd", tol=0, max_iter=STEPS)),
    "Lagged steepest descent": solve(problem, GradientDescent("lsd", tol=0, max_iter=STEPS)),
    "Nesterov, your own": own,
}

least = min(
    problem.value(solve(problem).x), *(r.history["objective"].min() for r in results.values())
)
figure = Figure((6, 3.6), layout="constrained")
axes = figure.add_subplot(xlabel="step", ylabel="objective above its minimum", yscale="log")
print(f"Blurred: {psnr(b, truth):.2f} dB")
for name, result in results.items():
    print(f"{name}: {psnr(result, truth):.2f} dB")
    axes.plot(result.history["objective"] / least - 1, label=name)
axes.set_ylim(bottom=1e-4)
axes.legend()
figure.savefig("own_solver.png", dpi=100)
