"""The slope and the curvature of −log(evidence) in a problem's parameters, from warm fits.

Let r be the weighted residual, s² the noise's variance, and v = ∂r/∂θ at the solution x. Then

    slope = r·v / s² + tr(∂v/∂x · ∂x/∂b),        curvature = v·(I − ∂Ax/∂b)·v / s².

The first part alone is the slope of the objective, which always prefers the narrowest blur. The
trace is that of log det H. The curvature is the average information (Gilmour and others, 1995).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from invgd.linalg.backend import as_real, norm, random_signs
from invgd.objective.lower import Objective
from invgd.operators.base import is_ours
from invgd.solvers.fit import Fit, State
from invgd.solvers.loop import finish

_NUDGE = 0.3  # Of the data, in standard deviations.
_OWN_STEPS, _SHARED_STEPS = 40, 16  # Of an iteration: alone, and beside its variants.


class Score(NamedTuple):
    """The last entry is for a gain on the operator, which is the same as a change of β."""

    slope: NDArray
    curvature: NDArray
    variance: float
    x: NDArray


def score_of(
    objective: Objective, nearby: Sequence[Objective], fit: Fit, start: NDArray, unseen: float
) -> Score:
    """For the change from the objective to each `nearby` one.

    `unseen` is the freedom that the flat model has, which no β changes.
    """
    run: Any = fit.begin(objective, start.copy())
    run = finish(run, until=lambda each: each.is_gradual and each.count >= _OWN_STEPS).run
    x = run.model() + np.float64(0)
    output = objective.output(x)
    loss, residual = objective.frozen_loss(output)[0], objective.residual(output)
    output = output.astype(loss.data.dtype)
    root = np.sqrt(loss.information(output), dtype=float)
    per_root = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    loss.gradient(output, flux := np.empty_like(output))
    flux, count = flux * per_root, (1 + np.iscomplexobj(objective.data)) * objective.count
    changes = [_change(objective, other, root, x, run.is_exact) for other in nearby]

    def slopes_at(model: NDArray, own: NDArray) -> NDArray:
        return np.array([change(model, own) for change in changes])

    slopes = np.vstack([slopes_at(x, residual), root * output])

    size = _NUDGE * (norm(flux) or 1e-9 * norm(slopes[-1])) / math.sqrt(count)
    probes = 1 if count > 2000 else 8
    signs = (random_signs(as_real(output).size, seed=k) for k in range(probes))
    nudges = [
        each.view(np.result_type(output, float)) * loss.nudges(size / loss.at_zero**0.5)
        for each in signs
    ]
    scales = size * math.sqrt(count) / np.linalg.norm(slopes, axis=1).clip(1e-300)
    nudges += list(slopes * scales[:, None] * per_root)
    data = [objective.data + each for each in nudges]
    data = [each.clip(0) for each in data] if loss.has_gain else data
    state = fit(objective, lambda _: data, State(run), lambda s: s.run.count >= _SHARED_STEPS)

    base = state.run.residual()
    pairs = zip(state.variants, nudges, strict=True)
    responses = np.array([root * (each.residual() - base + nudge) for each, nudge in pairs])

    def slopes_of(each: Any, nudge: Any) -> NDArray:
        """Only a direct solve of a linear problem knows its residual to the last digits."""
        model = each.model() + np.float64(0)
        if each.is_exact and not objective.is_nonlinear:
            return slopes_at(model, each.residual() + nudge)
        return slopes_at(model, objective.residual(objective.output(model)))

    before, traces = slopes_of(state.run, 0.0), np.zeros(len(slopes))
    for variant, nudge, response in zip(state.variants[:probes], nudges, responses, strict=False):
        moved = np.vstack([slopes_of(variant, nudge) - before, response])
        traces += (moved.conj() @ (root * nudge)).real / (probes * size**2)
    variance = norm(flux) ** 2 / max(count - traces[-1], 0.05 * count)
    if objective.is_least_squares and (sigma := objective.sets.whole.sigma):
        variance = max(variance, sigma**2 * objective.count / count)
    traces[-1] -= unseen
    traces[:-1] -= [_log_gain(other) - _log_gain(objective) for other in nearby]
    left = slopes - responses[probes:] / scales[:, None]
    curvature = (slopes.conj() @ left.T).real / variance
    slope = (slopes.conj() @ flux).real / variance + traces
    return Score(slope, (curvature + curvature.T) / 2, variance, state.run.model())


def _change(
    objective: Objective, other: Objective, root: NDArray, x: NDArray, is_small: bool
) -> Callable:
    """From a model and its residual, to the change in its weighted residual."""
    ratios: Any = 1.0
    if objective.weights is not None and other.weights is not None:
        ratios = np.sqrt(other.weights / np.where(objective.weights, objective.weights, 1.0))
    shift, output = _shift(objective, other, x), other.output
    if is_small and not other.is_nonlinear and (other.operator is None or is_ours(other.operator)):
        output = other.matrices.of(other.operator, x, most=0, is_costly=True) or output

    def change(model: NDArray, residual: NDArray) -> NDArray:
        return root * (ratios * other.residual(output(model - shift(model))) - residual)

    return change


def _shift(objective: Objective, other: Objective, x: NDArray) -> Callable:
    """A change of the prior's D is the same as that of the model by D⁺·ΔD·x."""

    def output(each: Objective, model: NDArray) -> NDArray:
        return np.concatenate([[], *(t.scale**0.5 * as_real(t.output(model)) for t in each.smooth)])

    if norm(output(other, x) - output(objective, x)) <= 1e-12 * norm(output(objective, x)):
        return lambda model: 0.0
    each = [objective.matrices.of(term.operator, x) for term in objective.smooth]
    if None in each:
        raise ValueError("a regularizer that depends on the parameters must be sparse, or small")
    pairs = zip(objective.smooth, each, strict=True)
    rows = scipy.sparse.vstack([t.scale**0.5 * scipy.sparse.csr_array(m.rows) for t, m in pairs])
    normal = rows.T @ rows
    ridge = 1e-12 * normal.diagonal().max() * scipy.sparse.eye_array(normal.shape[0])
    solve = scipy.sparse.linalg.splu((normal + ridge).tocsc(), "MMD_AT_PLUS_A").solve

    def shift(model: NDArray) -> NDArray:
        return solve((output(other, model) - output(objective, model)) @ rows).view(x.dtype)

    return shift


def _log_gain(objective: Objective) -> float:
    """log det of all that weighs the data, without which larger error bars would always win."""
    weights, each = objective.weights, objective.sets.each
    of_weights = 0 if weights is None else np.log(weights[weights > 0], dtype=float).sum() / 2
    return (1 + np.iscomplexobj(objective.data)) * (of_weights + sum(one.log_gain for one in each))
