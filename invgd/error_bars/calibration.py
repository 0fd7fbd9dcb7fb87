"""The weights and the scale that make a frozen prior a fair guess at what is not known.

A penalty's weight at the solution is huge wherever that is flat, as if it were known to be. So it
is taken at √(|Dx|² + 0.15·v), where v is the mean posterior variance of Dx. Variational Bayes
takes all of v, which forgets too much of how sparse Dx is.

The β that gives the best model is not the prior's scale. So if β was automatic, the bars take
MacKay's (1992): β·xᴴLx = s²·df, for the degrees of freedom df. With few of those, a quadratic
prior's xᴴLx comes from the best resolved directions alone, and says little of the rest. Its β then
moves only the share df / (df + 300) of the way.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from invgd.error_bars.gaussian import Gaussian, Inverter
from invgd.objective.functions.magnitudes import PenaltyTerm
from invgd.operators.base import forward
from invgd.operators.blocks import BlockRow

_OF_VARIANCE, _FEW = 0.15, 300
_HIDDEN, _MOST_OCTAVES = 0.15, 6  # Degrees of freedom, and halvings of β.
_MOST_TO_LOOSEN = 50  # With more degrees of freedom, it would change nothing.
_MOST_ROUNDS, _SETTLED = 8, 1.2
_MOST_CHANGE = 100.0  # Of β. A flat solution would otherwise claim to be certain.


def calibrate(
    gaussian: Gaussian,
    inverter: Inverter,
    is_automatic: list[bool],
    variance_for: Callable[[float], float],
) -> float:
    """Set the inverter's priors, and return df. `variance_for` gives s² from df."""
    terms = gaussian.terms
    curved = [k for k, term in enumerate(terms) if not term.is_quadratic]
    squares = [term.magnitudes(term.output(gaussian.x)) ** 2 for term in terms]
    spreads, factors = np.array([each.mean() or 1.0 for each in squares]), np.ones(len(terms))
    for _ in range(_MOST_ROUNDS):
        softened = (np.sqrt(s + _OF_VARIANCE * v) for s, v in zip(squares, spreads, strict=True))
        weights = [
            f * term.weigh(s)[1] for f, term, s in zip(factors, terms, softened, strict=True)
        ]
        inverter.set_priors(list(map(_flat, terms, weights)))
        directions = inverter.directions()
        resolved = inverter.resolved(directions)
        variance, before = variance_for(float(resolved.sum())), np.append(spreads, factors)
        for k in curved:
            spreads[k] = variance * _mean_square(terms[k], weights[k], directions) or spreads[k]
        for place, members in _groups(terms):
            pull = sum(terms[k].scale * np.sum(weights[k] * squares[k]) for k in members)
            freedom = max(float(resolved[place].sum()), 1)
            for k in (k for k in members if is_automatic[k] and pull):
                share = 1 if k in curved else freedom / (freedom + _FEW)
                factors[k] = (factors[k] * variance * freedom / pull) ** share
        factors = factors.clip(1 / _MOST_CHANGE, _MOST_CHANGE)
        if np.all(np.abs(np.log(np.append(spreads, factors) / before)) < np.log(_SETTLED)):
            break
    freedom = float(resolved.sum())
    if any(is_automatic) and freedom < _MOST_TO_LOOSEN:
        _loosen(inverter, list(map(_flat, terms, weights)), is_automatic, freedom)
    return freedom


def _loosen(
    inverter: Inverter, weights: list[NDArray], is_automatic: list[bool], freedom: float
) -> None:
    """Lower the automatic weights until df has grown by 0.15.

    Where the singular values are far apart, a wide range of β gives the same fit, and the next
    component may be anywhere below the noise.
    """

    def lower(octaves: float) -> None:
        inverter.set_priors(
            [w / 2 ** (octaves * a) for w, a in zip(weights, is_automatic, strict=True)]
        )

    gains = [0.0]
    while gains[-1] < _HIDDEN and len(gains) <= _MOST_OCTAVES:
        lower(len(gains))
        gains.append(float(inverter.resolved(inverter.directions()).sum()) - freedom)
    lower(float(np.interp(_HIDDEN, gains, range(len(gains)))))


def _flat(term: PenaltyTerm, weights: NDArray) -> NDArray:
    return np.broadcast_to(term.spread(weights), term.operator.dimsd).flatten()


def _mean_square(term: PenaltyTerm, weights: NDArray, directions: NDArray) -> float:
    """The weighted mean of the variance of the term's output, for s² = 1."""
    squares = sum(term.magnitudes(forward(term.operator, d)) ** 2 for d in directions)
    return float(np.sum(weights * squares) / (weights.sum() or 1))


def _groups(terms: list[PenaltyTerm]) -> list[tuple[slice, list[int]]]:
    """Each of several unknowns has its own scale, unless a prior couples them."""
    rows = [term.operator for term in terms]
    if not all(isinstance(row, BlockRow) and len(row.blocks) == 1 for row in rows):
        return [(slice(None), list(range(len(terms))))]
    names = [next(iter(row.blocks)) for row in rows]
    return [
        (rows[0].unknowns.place(name), [k for k, each in enumerate(names) if each == name])
        for name in dict.fromkeys(names)
    ]
