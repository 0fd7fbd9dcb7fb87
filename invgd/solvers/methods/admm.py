"""ADMM for a large problem, at one product and one adjoint a step."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import add_scaled, as_real, in_precision, norm, spread
from invgd.linalg.gram import Gram
from invgd.linalg.preconditioners.choice import is_named
from invgd.linalg.recycling import RecycledCG
from invgd.objective.functions.penalties import weight_at
from invgd.objective.lower import Objective
from invgd.solvers import stopping
from invgd.solvers.loop import Run, Solver, WarmRun, require_finite
from invgd.solvers.methods.newton import NewtonRun
from invgd.solvers.methods.splits import BoundsSplit, Split, TermSplit
from invgd.solvers.methods.structure import USUAL_PRODUCTS, structure_within
from invgd.solvers.methods.working_set import WorkingSetRun, may_select
from invgd.solvers.optimality import WITHOUT_PRIOR
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Drift, Ending, share_of

_GAP_SHARE = 0.3  # Each output must agree with its copy to this share of the tolerance.
_FIRST_MU = 0.1  # Of a term that is not smooth, beside another's curvature.
_USUAL_STEPS, _USUAL_TOL = 3000, 0.01  # Stricter limits do not make x less well determined.
_CONFIRMING = 30.0  # The factor on the loss's μ by which a solution is confirmed.
_LAGGING = 20.0  # Above this optimality x lags far behind, and a smaller μ would let in errors.
_FOLLOWS = 0.7  # A residual that goes with a higher power of β is taken to go with β itself.
_LAST_RESORT = 50_000  # The products that finishing a run is worth, if these steps cannot.
_PATIENCE = 25  # Steps without progress, after which a prior may be going round in circles.


@dataclass
class _DataMu:
    """The loss's μ, which all runs on one linear system share. Zero asks for a new one."""

    mu: float = 0.0
    least: float = 0.0
    most: float = 1.0


class ADMMRun(WarmRun):
    """The loss is split on its residual, and with μ = 1 least squares is its own quadratic.

    A smaller μ leaves the fitting to the multiplier, which makes a tiny β as quick as any other
    (Osher and others, 2005).
    """

    is_gradual, unfinished = True, stopping.OUT_OF_STEPS
    accuracy = 1.0  # Of its last step, beside the tolerance.
    optimality: float = math.inf
    _best: float  # The least optimality so far,
    _best_at: int  # and its step.
    _outputs: list[NDArray]  # Of the terms, if the record has needed them.
    _unconfirmed: NDArray | None
    _last_change = 0.0, 1.0  # The residual's norm before β last changed, and that factor.
    _age = 0  # The steps of this run and of those that it goes on from.

    def __init__(self, solver: Solver, objective: Objective, x0: NDArray) -> None:
        super().__init__(solver, objective)
        self._x, self._space, self._fit = x0, objective.space(x0.dtype), Split(1.0)
        grams = [self._begin_afresh()]
        require_finite(self._loss.freeze(self._residual + self._loss.data), x0.dtype)
        self._splits: list[Any] = []
        rough = rough_model(objective, x0) if objective.smooth else x0
        for term in objective.terms:
            self._splits.append(split := self._split(term, rough, grams))
            grams.append(Gram(term.operator, split.metric, self._space))
            if term.is_smooth and not term.is_quadratic:  # It softens only as x settles.
                split.mu = max(split.mu, _FIRST_MU**2 * _like_data(grams, -1))
            elif term in objective.proximal:
                split.mu = _FIRST_MU * _like_data(grams, -1)
        self._system = RecycledCG(grams, self._mus, solver.preconditioner, x0, self._residual)
        self._shared = _DataMu()
        self._drift, self._widest = Drift(x0), spread(x0)
        self._restart_record()

    def _split(self, term: Any, rough: NDArray, grams: list[Gram]) -> TermSplit:
        if term.is_smooth:  # It begins as the quadratic that it is at a usual magnitude.
            y = term.output(rough)
            mean = term.mean_magnitude(y) or 1.0
            usual = weight_at(
                term.fixed_penalty(lambda: mean), mean * (2 if term.is_convex else 0.5)
            )
            return TermSplit(term, term.scale * usual, y)
        if term in self.objective.proximal:
            return TermSplit(term, 1.0, term.output(self._x))
        pairs = zip(self._splits, grams[1:], strict=True)
        of_data = grams[0].mean_curvature or 1.0
        of_priors = sum(
            each.mu * gram.mean_curvature for each, gram in pairs if each.term.is_smooth
        )
        return BoundsSplit(term, _FIRST_MU * min(of_priors or of_data, of_data), self._x)

    def step(self) -> Ending | None:
        move, size = self.advance()
        self._outputs = [split.term.output(self._x) for split in self._splits]
        of_priors = sum(map(TermSplit.value, self._splits, self._outputs))
        value = self._loss.freeze(self._residual + self._loss.data) + of_priors
        misfit = math.sqrt(self._loss.squared_misfit / self.objective.count)
        self.record(step=move, misfit=misfit, change=move / (size or math.inf), objective=value)
        self._of_priors.append(of_priors)
        self._distance = self._drift.after_step(self._x)
        return None

    def advance(self) -> tuple[float, float]:
        """A step without a record. Returns the norms of the move and of the new x."""
        x, system, splits = self._x, self._system, self._splits
        outputs, self._outputs = self._outputs or [each.term.output(x) for each in splits], []
        gradient, pull = np.zeros_like(x), 0.0
        for number, split in enumerate(splits, 1):
            force = split.force(outputs.pop(0), may_soften=self.optimality < _LAGGING)
            if split.metric is not system.grams[number].weights:
                system.replace(number, Gram(None, split.metric, self._space), self._mus)
            gram = system.grams[number]
            squared = add_scaled(gradient, 1.0, gram.pulled_back(gram.weighted(force)))
            if not (pull and self.objective.bounds and split is splits[-1]):
                pull = math.sqrt(squared)
            del force
        data, residual = system.grams[0], self._residual
        force = self._fit.step(
            lambda v, t: self._loss.prox(v, t, residual), residual, self._data_mu()
        )
        add_scaled(gradient, 1.0, data.pulled_back(data.weighted(force)))
        del force

        if not pull or len(splits) == bool(self.objective.bounds):
            pull = max(pull, WITHOUT_PRIOR * data.mean_curvature * spread(x))
        gaps = (split.gap / _GAP_SHARE for split in splits)
        self.optimality = max([share_of(norm(gradient), pull), *gaps])
        move, image = system.step(gradient, self._mus)
        add_scaled(residual, 1.0, image)
        self._age += 1
        return norm(move), math.sqrt(add_scaled(x, 1.0, move))

    def _data_mu(self) -> float:
        """Chosen along with the preconditioner, whenever the priors' have left that behind."""
        system, shared, objective = self._system, self._shared, self.objective
        most = min(2 * self._loss.usual_share(self._residual), 1.0) or 1.0
        if system.is_stale(self._mus) or not (shared.mu and 0.5 < most / shared.most < 2):
            mu = 1.0
            if self._loss.varies or not all(split.is_quadratic for split in self._splits):
                numbers = objective.count * (1 + np.iscomplexobj(objective.data))
                sharers = len(objective.unknowns.dims) if objective.unknowns else 1
                seen = min(numbers / as_real(self._x).size, 0.5 / sharers)
                mu = max(min(system.balancing_factor(self._mus, seen), most), shared.least)
            shared.mu, shared.most = mu, most
            system.prepare(np.append(mu, self._mus[1:]))
        return shared.mu

    def ending(self) -> Ending | None:
        tol, history, x = self.solver.tol, self.history, self._x
        self._watch_progress()
        self._widest = max(self._widest, spread(x))
        allowed = stopping.allowed_distance(x, self._widest, tol)
        excess = share_of(self._distance, allowed)
        is_near = self.optimality < tol and excess <= 1 and self._is_within_bounds()
        if is_near and self._is_confirmed(allowed):
            return stopping.SOLVED
        if stopping.is_lost_in_rounding(history["change"], x.dtype):
            return stopping.AT_PRECISION
        # The fewer the data for each unknown, the less there is to wait for.
        most = max(self.solver.max_iter, _USUAL_STEPS) * min(4 * self.objective.count / x.size, 1)
        is_unique = any(split.is_quadratic for split in self._splits)
        excess *= min(tol / _USUAL_TOL, 1)
        if not is_unique and stopping.is_out_of_reach(excess, self.count, most):
            of_data = spread(self._loss.data) / math.sqrt(self._residual.size)
            is_fit = stopping.is_at_rest(history["misfit"], tol * of_data)
            if is_fit and stopping.is_at_rest(self._of_priors, 4 * tol * self._of_priors[-1]):
                return stopping.BARELY_DETERMINED
        return None

    def _watch_progress(self) -> None:
        if self.objective.bounds:  # A run that is asked for its ending has the system to itself.
            self._splits[-1].may_reweigh = True
        if self.optimality < 0.8 * self._best:
            self._best, self._best_at = self.optimality, self.count
        elif self.count - self._best_at > _PATIENCE and self.optimality > _USUAL_TOL:
            self._best_at = self.count
            for split in self._splits:
                split.damp_cycles()

    def _is_within_bounds(self) -> bool:
        """So nearly that clipping x costs the loss less than tol² of the regularizer."""
        curvature = self._fit.mu * self._system.grams[0].mean_curvature
        cost = curvature * norm(self._x - self.objective.clipped(self._x)) ** 2
        return not self._of_priors[-1] or cost <= self.solver.tol**2 * abs(self._of_priors[-1])

    def _is_confirmed(self, allowed: float) -> bool:
        """A small μ is slow to pull in what the data barely see, so try a larger one."""
        mu, before = self._fit.mu, self._unconfirmed
        if mu > 1 / _CONFIRMING or (before is not None and norm(self._x - before) <= allowed):
            return True
        self._shared.least, self._shared.mu = _CONFIRMING * mu, 0.0
        self._unconfirmed, self._drift = self._x.copy(), Drift(self._x, self._age)
        return False

    def sequel(self, ending: Ending | None) -> Run | None:
        """Newton's method takes over once these steps have cost as much as it would."""
        objective, solver, x, count = self.objective, self.solver, self._x, self._age
        is_stalled = ending == stopping.BARELY_DETERMINED or self.count == _USUAL_STEPS // 2
        is_due = is_stalled or (not ending and (count % 128 == 0 or not self.count))
        if not (is_due and solver.tol and is_named(solver.preconditioner, "auto")):
            return None
        solver = replace(solver, max_iter=solver.max_iter - self.count)
        if is_stalled and may_select(solver, objective, x):
            run = WorkingSetRun(solver, objective, self.model(), is_near=True)
            if run.selection():
                return run
        terms = [term for term in objective.proximal if not term.limits]
        # Unlike a set's, the proximal step of a term with a value may be an SVD.
        is_costly = any(term.finite_value(term.output(x)) for term in terms)
        products = USUAL_PRODUCTS if is_costly else _LAST_RESORT if is_stalled else 4 * count
        if any(term.has_schedule for term in terms):
            return None
        # A Jacobian would have to be formed again and again.
        most = min(solver._most_formed, USUAL_PRODUCTS if objective.is_linearised else math.inf)
        if not structure_within(objective, x, max(products, USUAL_PRODUCTS), most):
            return None
        mus = [_like_data(self._system.grams, 1 + objective.terms.index(term)) for term in terms]
        return NewtonRun(solver, objective, x, mus)

    def model(self) -> NDArray:
        """With each copy that has exact zeros or bounds in its place."""
        copies = [split for split in self._splits if split.z is not None]
        x = self._x.copy() if copies else self._x
        for split in reversed(copies):
            split.term.impose(split.z, x)
        return self.objective.clipped(x)

    def residual(self) -> NDArray:
        return self._residual + self.objective.residual(self._loss.data)

    def continued(self, objective: Objective, x0: NDArray | None = None) -> "ADMMRun":
        self._outputs, other = [], copy.copy(self)
        Run.__init__(other, self.solver, objective)
        other._restart_record()
        other._x = (self._x if x0 is None else x0).copy()
        pairs = list(zip(self._splits, objective.terms, strict=True))
        priors = pairs[: -1 if objective.bounds else None]
        other._splits = [split.for_term(term) for split, term in priors]
        # The multipliers of the loss and the bounds go with the residual. That follows the weights,
        # as far as those all move, only where the fit passes through the data.
        factors = [new.mu / old.mu for new, old in zip(other._splits, self._splits, strict=False)]
        factor = min(factors, key=lambda each: abs(math.log(each)), default=1.0)
        if factor != 1:
            (before, change), size = self._last_change, norm(self._residual) or 1.0
            other._last_change = size, factor
            factor **= before > 0 and abs(math.log(size / before) / math.log(change)) > _FOLLOWS
        other._splits += [split.for_term(term, factor) for split, term in pairs[len(priors) :]]
        other._fit = self._fit.copied(1.0 if self._fit.mu == 1 else factor)
        if objective.operator is self.objective.operator and x0 is None:
            other._loss = objective.loss(self._residual)
            other._residual = self._residual + (self._loss.data - other._loss.data)
            data = None
        else:
            data = other._begin_afresh()
        if objective.operator is not self._system.grams[0].operator:
            self._system.replace(0, data or other._begin_afresh(), other._mus)
        if objective.betas != self.objective.betas:
            other._drift = Drift(other._x, self._age)
        return other

    def draw_near(self, other: "ADMMRun", share: float) -> None:
        self._x += (1 - share) * (other._x - self._x)
        apart = other._residual - self._residual + (other._loss.data - self._loss.data)
        self._residual += (1 - share) * apart
        for own, its in zip([self._fit, *self._splits], [other._fit, *other._splits], strict=True):
            own.draw_near(its, share)

    def _restart_record(self) -> None:
        self._of_priors: list[float] = []  # Their value after each step.
        self._outputs = []
        self._best, self._best_at, self._unconfirmed = math.inf, 0, None

    def _begin_afresh(self) -> Gram:
        """Set the loss and the residual, which steps keep up to date. Returns the data's matrix."""
        output = in_precision(self.objective.output(self._x), self._x)
        self._loss = self.objective.loss(output)
        self._residual = output - self._loss.data
        is_real = not np.iscomplexobj(output)
        return Gram(self.objective.operator, self._loss.metric, self._space, is_real)

    @property
    def _mus(self) -> NDArray:
        return np.array([split.mu for split in (self._fit, *self._splits)])


def _like_data(grams: list[Gram], number: int) -> float:
    """The μ at which this term has the data's mean curvature."""
    return (grams[0].mean_curvature or 1.0) / (grams[number].mean_curvature or 1.0)
