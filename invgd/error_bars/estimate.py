"""The front door: freeze the problem at its solution, calibrate the prior, and sample."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.error_bars.calibration import calibrate
from invgd.error_bars.exact import Exact
from invgd.error_bars.gaussian import Gaussian, Inverter, Posterior
from invgd.error_bars.noise_level import NoiseLevel
from invgd.error_bars.outcome import Uncertainty
from invgd.error_bars.sampled import Sampled
from invgd.linalg.backend import as_real
from invgd.linalg.sparse import MOST_ENTRIES
from invgd.objective.betas import is_rule
from invgd.objective.problem import Problem
from invgd.operators.nonlinear import linearised
from invgd.solvers import Result, balanced, counted

_EXACT_SAMPLES, _SAMPLES = 200, 32
_MOST_EXACT = 2000  # Real unknowns.


def uncertainty(
    problem: Problem,
    result: Result,
    *,
    samples: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Uncertainty:
    """Error bars for the result of `solve(problem)`.

    They are those of the Gaussian with covariance s²·(JᴴWJ + βL)⁻¹, where J is the Jacobian, W the
    loss's weights and s the noise level. They include what the data do not see, as far as the
    prior allows it. So they hold if the operator is right and the truth is of the prior's kind.

    With a quadratic prior and a given β and σ that is the exact posterior, and with no prior it is
    the covariance of `curve_fit`. Any other penalty is replaced by a Gaussian, and an automatic β
    by an estimate of the prior's scale.
    Up to 2000 unknowns the algebra is exact; beyond, each sample is one linear solve.

    Args:
        problem: As it was given to `solve`.
        result: What `solve` returned.
        samples: How many models to draw: by default 32, or 200 if the algebra is exact.
        seed: Of those draws.
        progress: Show a progress bar.

    >>> from invgd import solve
    >>> problem = Problem(np.ones((4, 1)), [1.0, 3.0, 2.0, 2.0], sigma=0.5)
    >>> uncertainty(problem, solve(problem)).std
    array([0.25])
    """
    from tqdm.auto import tqdm

    _require_meaning(problem, result)
    solved, products = counted(_as_solved(problem, result))
    plain, x = balanced(solved, result.x)
    objective, x = plain.lowered(), np.array(x, np.result_type(x, float)).ravel()
    output = objective.output(x) + np.float64(0)
    loss, jacobian = objective.frozen_loss(output)[0], linearised(objective.operator, x)
    is_complex, output = np.iscomplexobj(output), output.astype(loss.data.dtype)
    weights = loss.information(output).astype(float)
    gaussian = Gaussian(objective, x, jacobian, weights, is_complex, objective.smooth)
    size, rows = as_real(x).size, [t.operator.shape[0] for t in objective.smooth]
    is_exact = size <= _MOST_EXACT and size * max([output.size, *rows]) <= MOST_ENTRIES
    usual = _EXACT_SAMPLES if is_exact else _SAMPLES
    count = usual if samples is None else check.integer("samples", samples, minimum=2)
    inverter: Inverter = Exact(gaussian) if is_exact else Sampled(gaussian, count)
    is_automatic = [
        is_rule(given)
        for prior, given, found in zip(problem.priors, problem.betas, plain.betas, strict=True)
        for term in prior.terms
        if term.scale * found
    ]
    rng = np.random.default_rng(check.integer("seed", seed, minimum=0))
    noise = NoiseLevel.of(objective, loss, output, is_rule(problem.beta))
    with tqdm(desc="samples", total=count, leave=False, disable=not progress) as bar:
        freedom = calibrate(gaussian, inverter, is_automatic, noise.variance)
        # Each scale that is estimated from few numbers widens the intervals.
        of_prior = freedom - 1 if any(is_automatic) else np.inf
        evidence = min(inverter.count, noise.evidence(freedom), of_prior)

        def draws() -> Iterator[NDArray]:
            for _ in range(count):
                yield inverter.draw(rng)
                bar.update()

        posterior = Posterior(gaussian, inverter, noise.variance(freedom), max(evidence, 1))
        bars = Uncertainty(posterior, draws(), count, problem.data.real.dtype)
    bars.products = products()
    return bars


def _require_meaning(problem: Problem, result: Result) -> None:
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        came = f"{type(problem).__name__} and {type(result).__name__}"
        raise TypeError(f"uncertainty takes a Problem and the Result of solving it, got {came}")
    if proximal := problem.lowered().proximal:
        raise TypeError(
            f"{proximal[0]!r} has only a proximal step, which gives no distribution "
            f"to take error bars from: state the prior as Regularizer(operator, Huber()) and a box "
            f"as bounds, or solve again for several draws of the noise to see its share alone"
        )
    dims = problem.unknowns.dims if problem.unknowns else {"x": problem.dims}
    models = result.x if isinstance(result.x, Mapping) else {"x": result.x}
    shapes = {name: np.shape(x) for name, x in models.items()}
    if shapes.keys() != dims.keys() or not all(check.fits(shapes[k], dims[k]) for k in dims):
        raise ValueError(f"result is not this problem's: it holds {shapes}, not {dict(dims)}")
    if not result.converged:
        check.warn(f"the error bars are round a result that has not converged: {result.message}")


def _as_solved(problem: Problem, result: Result) -> Problem:
    """With the β and the noise level that `solve` found."""
    solved = problem.replace(beta=result.beta) if problem.priors else problem
    is_found = problem.sets.open_levels or (is_rule(problem.beta) and problem.loss is None)
    return solved.replace(sigma=result.sigma) if is_found and result.sigma is not None else solved
