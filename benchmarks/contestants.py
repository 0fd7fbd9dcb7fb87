"""Ours and the peers on one problem, ½‖Ax − b‖² + β·TV(x), behind one interface.

A contestant runs a given number of iterations with given settings, and shows each iterate to
`watch` if there is one. `SETTINGS` holds the values that the race tries for each.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
import pyproximal
from numpy.typing import NDArray
from pylops.optimization.sparsity import splitbregman
from pyproximal.optimization.primaldual import PrimalDual
from sporco.admm.tvl2 import TVL2Deconv

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient
from invgd.solvers import NonlinearCG, Solver, SplitBregman

Watch = Callable[[NDArray], None] | None


@dataclass(frozen=True, eq=False)
class Task:
    truth: NDArray
    operator: pylops.LinearOperator
    data: NDArray
    beta: float
    start: NDArray  # For the peers. Ours finds its own, on the clock.
    norm: float  # Of the operator, which the peers need and get for free.


def invgd(task: Task, steps: int, watch: Watch, gamma: float | None) -> None:
    """Split Bregman on total variation itself, or else CG with its tip rounded."""
    tv = Regularizer(Gradient(task.truth.shape), Huber(gamma))
    solver: Solver = SplitBregman(tol=0, max_iter=steps)
    if gamma is not None:
        solver = NonlinearCG(tol=0, max_iter=steps, preconditioner="auto", stretch=True)
    callback = watch and (lambda result: watch(result.x))
    solve(Problem(task.operator, task.data, tv, beta=task.beta), solver, callback=callback)


def scico(task: Task, steps: int, watch: Watch, rho: float, relaxation: float) -> None:
    """Its solver is built and compiled once for each task, off the clock."""
    solver, start = _scico_solver(task, rho, relaxation)
    solver.x = start
    solver.z_list, solver.z_list_old = solver.z_init(start)
    solver.u_list = solver.u_init(start)
    for _ in range(steps):
        solver.step()
        if watch:
            watch(np.asarray(solver.x))
    solver.x.block_until_ready()


@functools.lru_cache(maxsize=1)
def _scico_solver(task: Task, rho: float, relaxation: float) -> tuple[Any, Any]:
    from scico import functional, linop, loss
    from scico import numpy as snp
    from scico.optimize.admm import ADMM, CircularConvolveSolver

    kernel, data = snp.array(task.operator.psf.astype(np.float32)), snp.array(task.data)
    centre = [size // 2 for size in kernel.shape]
    blur = linop.CircularConvolve(kernel, data.shape, h_center=centre, jit=True)
    solver = ADMM(
        f=loss.SquaredL2Loss(y=data, A=blur),
        g_list=[task.beta * functional.L21Norm()],
        C_list=[linop.FiniteDifference(data.shape, circular=True, jit=True)],
        rho_list=[rho * task.beta],
        alpha=relaxation,
        x0=data,
        subproblem_solver=CircularConvolveSolver(),
    )
    return solver, data


def sporco(task: Task, steps: int, watch: Watch, rho: float | None, relaxation: float) -> None:
    kernel = task.operator.psf
    centre = tuple(size // 2 for size in kernel.shape)  # SPORCO puts a kernel's corner there.
    options: dict[str, Any] = {
        "MaxMainIter": steps,
        "RelStopTol": 0,
        "RelaxParam": relaxation,
        "FastSolve": rho is not None,
        "AutoRho": {"Enabled": rho is None},
        "rho": rho and rho * task.beta,
        "Callback": watch and (lambda solver: watch(np.roll(solver.X, centre, (0, 1)))),
    }
    TVL2Deconv(kernel, task.data, task.beta, TVL2Deconv.Options(options)).solve()


def primal_dual(task: Task, steps: int, watch: Watch, tau: float, balance: float) -> None:
    dtype, size = task.start.dtype, task.truth.size
    gradient = pylops.Gradient(task.truth.shape, kind="forward", edge=False, dtype=dtype)
    scale = balance * task.norm / 8**0.5
    stack = pylops.VStack([task.operator, scale * gradient], dtype=dtype)
    terms = [pyproximal.L2(b=task.data.ravel()), pyproximal.L21(ndim=2, sigma=task.beta / scale)]
    dual = pyproximal.VStack(terms, nn=[task.data.size, 2 * size])
    step, bound = tau / task.norm**2, task.norm**2 * (1 + balance**2)
    nothing = pyproximal.Quadratic()
    PrimalDual(
        nothing,
        dual,
        stack,
        task.start.ravel(),
        step,
        1 / (step * bound),
        niter=steps,
        callback=watch,
    )


def split_bregman(task: Task, steps: int, watch: Watch, coupling: float, inner: int) -> None:
    shape, dtype = task.truth.shape, task.start.dtype
    differences = [
        pylops.FirstDerivative(shape, axis, kind="forward", dtype=dtype) for axis in (0, 1)
    ]
    weight = 0.8 * task.beta  # Its total variation is anisotropic, which counts edges for more.
    splitbregman(
        task.operator, task.data.ravel(), differences, x0=task.start.ravel(), niter_outer=steps,
        niter_inner=1, epsRL1s=[weight**0.5] * 2, lambdaRL1s=[coupling * weight] * 2, tol=0,
        callback=watch, iter_lim=inner, damp=0,
    )  # fmt: skip


def grid(**choices: list[Any]) -> list[dict[str, Any]]:
    return [
        dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())
    ]


SETTINGS = {
    invgd: grid(gamma=[None, 2, 1, 0.5, 0.2]),
    scico: grid(rho=[0.1, 0.05, 0.2], relaxation=[1.8, 1.5]),
    sporco: grid(rho=[0.1, 0.05, 0.2, 0.025, 0.4, None], relaxation=[1.8, 1.5]),
    primal_dual: grid(tau=[10, 3, 1.5, 0.7, 30, 100, 300], balance=[1, 0.5, 0.25, 2]),
    split_bregman: grid(coupling=[0.05, 0.025, 0.1], inner=[10, 5, 20]),
}
