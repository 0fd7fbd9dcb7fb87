"""Solutions over a range of β, for those who want to see the L-curve."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd.objective.problem import Problem
from invgd.objective.regularizer import checked_regularizer
from invgd.objective.state import State
from invgd.solvers.beta.guess import first_guess, with_noise_level
from invgd.solvers.result import Result
from invgd.solvers.solve import AnySolver, solve
from invgd.solvers.start import rough_model, starting_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class BetaPath:
    """What `beta_path` returns: one entry for each β, from the smallest up."""

    beta: NDArray
    misfit: NDArray
    penalty: NDArray
    results: list[Result]

    def plot(self) -> "Figure":
        """Draw the L-curve."""
        from invgd.solvers.plot import draw_l_curve

        if np.isnan(self.penalty).any():
            raise ValueError(
                "a Denoiser has no value to draw an L-curve of: plot misfit against beta"
            )
        return draw_l_curve(self)


def beta_path(
    problem: Problem,
    betas: ArrayLike | None = None,
    solver: AnySolver | None = None,
    *,
    x0: ArrayLike | None = None,
    check_adjoint: bool = True,
) -> BetaPath:
    """Solve for several β, from the largest down. The outcome's `plot()` draws the L-curve.

    Args:
        problem: Its own β is not used.
        betas: By default, eleven values over a range of a thousand round a first guess.
        solver: As for `solve`.
        x0: The start for the largest β, as for `solve`.
        check_adjoint: As for `solve`.

    Returns:
        An object with the arrays `beta` (ascending), `misfit` (root mean square) and `penalty`
        (R(x); NaN for a `Denoiser`), and the list `results`.
    """
    checked_regularizer(problem.regularizer)
    if problem.has_several_betas or problem.unknowns:
        raise ValueError("beta_path needs a problem with one unknown and one beta")
    if betas is None:
        whole = with_noise_level(problem.as_one_term())
        betas = first_guess(
            whole, rough_model(whole, starting_model(whole, x0))
        ) * 2.0 ** np.arange(-6, 5)
    values = np.sort(check.finite_array("betas", betas).astype(float).ravel())
    check.non_negative("betas", values[0])
    results: list[Result] = []
    for beta in values[::-1]:
        nearby = results[0].x if results else x0
        trial = problem.replace(beta=float(beta))
        results.insert(0, solve(trial, solver, x0=nearby, check_adjoint=check_adjoint))
    misfit = [State(problem.replace(beta=0.0), r.x.flatten()).misfit() for r in results]
    penalty = [np.nan if problem.has_denoiser else problem.regularizer.value(r.x) for r in results]
    return BetaPath(values, np.array(misfit), np.array(penalty), results)
