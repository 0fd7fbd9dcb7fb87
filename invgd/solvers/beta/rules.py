"""Rules for β, and what a path has to tell the user. Each is a pure function of a `BetaPath`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from invgd import _checks as check
from invgd.solvers.path import BetaPath

_PER_OCTAVE = 16  # The values of β that a rule tries, between those of the path.
_NEARLY_ALL = 0.7  # Of the data. Beyond this freedom the moves shrink, since little is left to fit.


class Candidate(NamedTuple):
    beta: float
    model: NDArray
    move: float  # How far the model moves from 4β to β/4.


def chosen_by(rule: Any, path: BetaPath) -> float:
    """By the rule of this name, or by a function."""
    if callable(rule):
        return check.positive("the result of the rule for beta", rule(path))
    rules = {
        "auto": auto,
        "discrepancy": discrepancy,
        "evidence": evidence,
        "gcv": gcv,
        "lcurve": lcurve,
    }
    return float(rules[rule](path) if len(path.beta) > 2 else path.beta[np.argmin(path.risk)])


def auto(path: BetaPath) -> float:
    """The least risk, held back where the model is blowing up."""
    return _steadied(path, hump=3, growth=3).beta


def _steadied(path: BetaPath, hump: float, growth: float) -> Candidate:
    """While a falling β admits signal, M = ‖x(β/4) − x(4β)‖² / df shrinks. Noise makes it grow.

    So go up from the least risk to the least M that is not behind a `hump` times as high. Take
    that β, if M is `growth` times as large all round the least risk.
    """
    betas, risk = _finely(path, path.cautious_risk)
    best = int(np.argmax(risk <= risk.min() + 1))

    shares, places, reach = _shares(path, betas), np.arange(len(betas)), 2 * _PER_OCTAVE
    above, below = (places - reach).clip(0), (places + reach).clip(max=places[-1])
    coordinates = shares @ np.transpose(np.linalg.qr(path.models.T, "r"))
    moves = np.linalg.norm(coordinates[below] - coordinates[above], axis=1)
    moves *= 2 * reach / (below - above).clip(1)
    freedom = (shares @ path.freedom).clip(0.5)
    m = moves**2 / freedom
    full = np.argmax(freedom > _NEARLY_ALL * min(path.size, path.unknowns)) or places[-1]
    m[full:] = m[full]

    # Until the residual's variance has gone half its way, the model has hardly begun to move.
    squares = shares @ path.noise**2
    top = np.argmax(squares <= (squares[0] + squares[: best + 1].min()) / 2) + reach
    least = k = best
    while k > top and m[k - 1] < hump * m[least]:
        k -= 1
        least = k if m[k] < m[least] else least
    k = least if m[above[best] : below[best] + 1].min() > growth * m[least] else best
    return Candidate(float(betas[k]), coordinates[k], float(moves[k]))


def gcv(path: BetaPath) -> float:
    """The least χ² / (m − df)² (Golub, Heath and Wahba, 1979)."""
    scores = path.score if path.sigma is None else path.noise**2 / _spare(path)
    return _least(path, np.log(scores + 1e-300))


def evidence(path: BetaPath) -> float:
    """The greatest marginal likelihood (MacKay, 1992), exact under a quadratic prior.

    Along log β, −2·log(evidence) has the slope 2βR/s² − df. Both count from the flat model, and
    s² is σ², or else (χ² + 2βR) / m.
    """
    _require_penalty(path, "evidence")
    free, logs = path.freedom[-1], np.log(path.beta)
    pull = 2 * path.beta * (path.penalty - path.penalty[-1]) * path.unit
    variance = (
        path.sigma**2 if path.sigma else (path.noise**2 * _spare(path) + pull) / (path.size - free)
    )
    slopes = pull / variance - (path.freedom - free)
    return _least(path, cumulative_trapezoid(slopes, logs, initial=0))


def lcurve(path: BetaPath) -> float:
    """The corner of the curve of log √R against log(misfit) (Hansen, 1992)."""
    _require_penalty(path, "lcurve")
    points = np.log(path.misfit + 1e-300) + 0.5j * np.log(
        path.penalty.clip(1e-6 * path.penalty.max()) + 1e-300
    )
    kept = [0]
    for k in range(1, len(points)):  # Among points that crowd together, bends are only rounding.
        kept += [k] * bool(abs(points[k] - points[kept[-1]]) > 0.02)
    sides = np.diff(points[kept])
    if len(sides) < 2:
        return float(path.beta[0])
    bends = np.angle(sides[1:] / sides[:-1]) / (abs(sides[1:]) + abs(sides[:-1]))
    return float(path.beta[kept[1 + np.argmax(bends)]])


def discrepancy(path: BetaPath) -> float:
    """The largest β with χ² ≤ mσ²·(1 + 1.3·√(2/m)) (Morozov, 1966), and no less than `auto`'s."""
    least, logs = auto(path), np.log(path.beta)
    # χ over the misfit, which depends on the units of the loss.
    ratios = path.noise * np.sqrt(_spare(path)) / path.misfit.clip(1e-300)
    noise, chi = (np.interp(math.log(least), logs, each) for each in (path.noise, ratios))
    target = (
        (path.sigma or noise) * math.sqrt(path.size + 1.3 * math.sqrt(2 * path.size)) / (chi or 1)
    )
    misfits = np.log(np.maximum.accumulate(path.misfit) + 1e-300)
    return max(math.exp(np.interp(math.log(target + 1e-300), misfits, logs)), least)


def _require_penalty(path: BetaPath, rule: str) -> None:
    if np.isnan(path.penalty).any():
        raise ValueError(f"beta={rule!r} needs the prior's value, and a Denoiser has none")


def _spare(path: BetaPath) -> NDArray:
    return np.maximum(path.size - path.freedom, 1e-3 * path.size)


def _least(path: BetaPath, values: NDArray) -> float:
    betas, values = _finely(path, values)
    return float(betas[np.argmin(values)])


def _finely(path: BetaPath, values: NDArray) -> tuple[NDArray, NDArray]:
    """From the largest β down: a parabola round the least value, and straight lines elsewhere."""
    octaves, k = np.log2(path.beta), int(np.argmin(values))
    fine = np.linspace(octaves[-1], octaves[0], round(_PER_OCTAVE * np.ptp(octaves)) + 1)
    curve = np.interp(fine, octaves, values)
    if 0 < k < len(values) - 1:
        near = (octaves[k - 1] < fine) & (fine < octaves[k + 1])
        (a, b, c), (f, g, h), t = octaves[k - 1 : k + 2], values[k - 1 : k + 2], fine[near]
        left, right = (g - f) / (b - a), (h - g) / (c - b)
        curve[near] = f + (t - a) * (left + (t - b) * (right - left) / (c - a))
    return 2**fine, curve


def refutes(implied: NDArray, variance: float, size: float) -> bool:
    """Whether all the variances that the fits imply are well above this one, beyond chance."""
    return bool(implied.min() > 1.5 * (1 + 2 * math.sqrt(2 / size)) * variance)


def doubts(path: BetaPath, rule: Any, sigma: float | None, likelihood: Any) -> list[str]:
    """What the data cannot decide. `sigma` and `likelihood` are those that were given, if any."""
    noise, told = np.interp(path.chosen, path.beta, path.noise), []
    if sigma and not path.sigma:
        told.append(
            f"the misfit is {noise / sigma:.1f} times what sigma explains, so the "
            f"operator has errors too or sigma is too small; beta is chosen for the larger level"
        )
    if likelihood and refutes(path.noise**2, 1.0, path.size):
        told.append(
            f"the data are {noise:.1f} times noisier than photon counts, and beta allows for that: "
            f"check the operator, subtract the camera's offset and divide by its gain"
            if likelihood == "poisson"
            else f"the data are {noise:.1f} times noisier than the likelihood says, and beta "
            f"allows for that: check it, and the operator"
        )
    if rule not in ("auto", "discrepancy"):
        return told
    taken, strict = _steadied(path, 3, 3), _steadied(path, hump=10, growth=1.5)
    apart = np.linalg.norm(path.models[0] - path.models[[1, -1]], axis=1)
    if path.risk[-1] - np.interp(path.chosen, path.beta, path.risk) < 4:
        told.append(
            "beta ran to its upper limit, where the regularizer decides alone: the data hold "
            "nothing that stands out from their noise; check sigma, or give beta"
        )
    elif (
        path.chosen < 1.1 * path.beta[0]
        and path.freedom[0] < path.size / 2
        and apart[0] > 0.03 * apart[1]
    ):
        told.append(
            "beta ran to the lowest value that can be solved for, and the model still changes "
            "there: the data show no noise to choose it by; give sigma or beta"
        )
    elif rule == "auto" and np.linalg.norm(taken.model - strict.model) > strict.move:
        told.append(
            f"the data do not determine beta: {taken.beta:.3g} takes their finer structure for "
            f"signal, and {strict.beta:.3g} takes it for correlated noise or an error of the "
            f"operator. The first is used; compare the two, or give the noise's covariance"
        )
    return told


def is_belied(path: BetaPath, model: NDArray) -> bool:
    """Whether the solution is further from the path than the fits at 4β and β/4 are apart."""
    places = np.log2(path.chosen) + np.array([-2, 0, 2])
    below, here, above = _shares(path, 2**places) @ path.models
    apart = np.linalg.norm([model - here, below - above, here - path.models[-1]], axis=1)
    return bool(apart[0] > max(apart[1], 0.1 * apart[2]))


def _shares(path: BetaPath, betas: NDArray) -> NDArray:
    """The matrix that interpolates along log β."""
    numbers = np.arange(len(path.beta))
    places = np.interp(np.log(betas), np.log(path.beta), numbers)
    return np.maximum(1 - np.abs(places[:, None] - numbers), 0)
