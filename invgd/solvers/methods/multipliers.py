"""ADMM for a large problem, at one product and one adjoint a step."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd._kernels import vectors
from invgd._kernels.vectors import norm
from invgd.objective.losses import LeastSquares, loss_term
from invgd.objective.problem import Problem, scaled_parts, scaled_proximal_parts
from invgd.operators.nonlinear import predict
from invgd.solvers import stopping
from invgd.solvers.methods.envelope import Envelope
from invgd.solvers.methods.linear_system import LinearSystem
from invgd.solvers.methods.newton import NewtonRun, is_small
from invgd.solvers.methods.splits import (
    BoundsSplit,
    LossSplit,
    PenaltySplit,
    PriorSplit,
    ProximalSplit,
)
from invgd.solvers.optimality import WITHOUT_PRIOR, share_of
from invgd.solvers.preconditioners.choice import is_named
from invgd.solvers.preconditioners.gram import Gram, space_of
from invgd.solvers.run import Run, Solver, WarmRun, require_finite, residual_of
from invgd.solvers.start import rough_model
from invgd.solvers.stopping import Drift, Ending

_GAP_SHARE = 0.3  # Each output must agree with its copy to this share of the tolerance.
_FIRST_STIFFNESS = 0.1  # Of a constraint or a `ProxOperator`, beside another term's curvature.
_USUAL_STEPS, _USUAL_TOL = 3000, 0.01  # Stricter limits do not make x less well determined.
# A penalty's spring starts at least this stiff beside the data, and softens as x settles.
_LEAST_FIRST_STIFFNESS = 1e-2
_LAGGING = 20.0  # Above this optimality x lags far behind, and softer springs would let in errors.
_STIFFER = 30.0  # The factor on the data's spring by which a solution is confirmed.
_MOST_FOR_NEWTON = 2000  # Unknowns.
_FOLLOWS = 0.7  # A residual that goes with a higher power of β is taken to go with β itself.
_PATIENCE = 25  # Steps without progress, after which a prior that may not be convex stiffens.

_AGREED = Ending("both residuals fell below tol", True)
_STILL_APART = Ending("reached max_iter before both residuals fell below tol")


class MultiplierRun(WarmRun):
    """The steps of `AugmentedLagrangian` on a linear operator."""

    is_gradual = True
    accuracy = 1.0
    _unconfirmed: NDArray | None = None
    # The residual's norm before the weights last changed, and their factor.
    _last_change = 0.0, 1.0
    _age = 0  # The steps of this run and of those that it goes on from.
    optimality: float = math.inf

    def __init__(self, solver: Solver, problem: Problem, x0: NDArray) -> None:
        super().__init__(problem)
        self._solver, self._x = solver, x0
        self._loss = LossSplit(self._fit_afresh())
        require_finite(self._loss.loss.freeze(self._residual + self._loss.loss.data), x0.dtype)
        self._system = LinearSystem(problem, x0, self._data_gram(), solver.preconditioner)
        self._priors: list[Any] = []
        self._of_priors: list[float] = []  # Their value after each step.
        self._split_priors()
        self._system.begin(x0, self._residual, self._factors)
        self._outputs: list[NDArray] | None = None
        self._drift, self._widest = Drift(x0), stopping.spread(x0)

    def continued(self, problem: Problem, x0: NDArray | None = None) -> "MultiplierRun":
        self._outputs, other = None, copy.copy(self)
        Run.__init__(other, problem)
        other._of_priors, other._unconfirmed = [], None
        other._x = (self._x if x0 is None else x0).copy()
        parts = *scaled_parts(problem), *scaled_proximal_parts(problem)
        other._priors = [s.for_part(part) for s, part in zip(self._priors, parts, strict=False)]
        pairs = zip(other._priors, self._priors, strict=False)
        factors = [new.stiffness / old.stiffness for new, old in pairs]
        # The multipliers of the loss and the bounds go with the residual. That follows the weights,
        # as far as those all move, only where the fit passes through the data.
        factor = min(factors, key=lambda each: abs(math.log(each)), default=1.0)
        if factor != 1:
            (before, change), size = self._last_change, norm(self._residual) or 1.0
            other._last_change = size, factor
            factor **= before > 0 and abs(math.log(size / before) / math.log(change)) > _FOLLOWS
        other._priors += [split.copied(factor) for split in self._priors[len(parts) :]]
        other._loss = self._loss.copied(1.0 if self._loss.stiffness == 1 else factor)
        if problem.operator is self.problem.operator and x0 is None:
            other._loss.loss = loss_term(problem, self._residual.dtype)
            other._residual = self._residual + (self._loss.loss.data - other._loss.loss.data)
        else:
            other._loss.loss = other._fit_afresh()
        if problem.operator is not self._system.grams[0].operator:
            self._system.change_operator(other._data_gram(), other._factors)
        if problem.betas != self.problem.betas:
            other._drift = Drift(other._x, self._age)
        return other

    def draw_near(self, other: "MultiplierRun", share: float) -> None:
        self._x += (1 - share) * (other._x - self._x)
        apart = other._residual - self._residual + (other._loss.loss.data - self._loss.loss.data)
        self._residual += (1 - share) * apart
        for split, its in zip(self._splits, other._splits, strict=True):
            split.draw_near(its, share)

    def model(self) -> NDArray:
        """With a `ProxOperator`'s copy, which is exactly sparse, say; and within the bounds."""
        x = self._x
        if self.problem.proximal:
            x = x.copy()
            for split in reversed(self._priors):
                if isinstance(split, ProximalSplit):
                    split.part.impose(split.copy, x)
        if self.problem.bounds:
            is_alone = not self.problem.proximal
            x = self._priors[-1].copy if is_alone else x.clip(*self.problem.bounds).astype(x.dtype)
        return x.reshape(self.problem.dims)

    def residual(self) -> NDArray:
        return self._residual + residual_of(self.problem, self._loss.loss.data)

    def steps(self) -> Iterator[Ending | None]:
        tol, most = self._solver.tol, self._solver.max_iter
        best, best_at = math.inf, 0
        for split in self._priors:
            split.may_reweigh = True
        while self.count < most:
            self.step()
            if not math.isfinite(self.history["step"][-1]):
                yield stopping.NOT_DOWNHILL
            yield None
            if tol and (ending := self._ending()):
                yield ending
            if self.optimality < 0.8 * best:
                best, best_at = self.optimality, self.count
            elif self.count - best_at > _PATIENCE and self.optimality > _USUAL_TOL:
                best_at = self.count
                for split in self._priors:
                    if split.may_cycle:
                        split.stiffen()
        out_of_steps = _STILL_APART if self.problem.proximal else stopping.OUT_OF_STEPS
        yield out_of_steps if tol else stopping.AS_ASKED

    def sequel(self, ending: Ending | None) -> Run | None:
        """Where these steps are slow, Newton's repay their cost up to 2000 unknowns."""
        problem, solver = self.problem, self._solver
        patience = 100 + self._x.size**2 // 1000  # These steps cost about as much as Newton's.
        is_slow = ending == stopping.BARELY_DETERMINED or self.count == patience
        is_allowed = solver.tol and is_named(solver.preconditioner, "auto")
        if not (is_slow and is_allowed and is_small(problem, self._x, _MOST_FOR_NEWTON)):
            return None
        held = {n: s.part for n, s in enumerate(self._priors, 1) if isinstance(s, ProximalSplit)}
        if any(part.prior.has_schedule for part in held.values()):
            return None
        is_costly = any(part.finite_value(part.output(self._x)) for part in held.values())
        if is_costly and not is_small(problem, self._x):  # Unlike a set's, its step may be an SVD.
            return None
        run = NewtonRun(replace(solver, max_iter=solver.max_iter - self.count), problem, self._x)
        run.envelopes = [Envelope(part, run.point, self._like_data(n)) for n, part in held.items()]
        return run

    def _ending(self) -> Ending | None:
        tol, history, x = self._solver.tol, self.history, self._x
        self._widest = max(self._widest, stopping.spread(x))
        allowed = stopping.allowed_distance(x, self._widest, tol)
        excess = share_of(self._distance, allowed)
        is_near = self.optimality < tol and excess <= 1 and self._is_within_bounds()
        if is_near and self._is_confirmed(allowed):
            return _AGREED if self.problem.proximal else stopping.SOLVED
        if stopping.is_lost_in_rounding(history["change"], x.dtype):
            return stopping.AT_PRECISION
        # The fewer the data for each unknown, the less there is to wait for.
        most = max(self._solver.max_iter, _USUAL_STEPS) * min(4 * self.problem.count / x.size, 1)
        is_unique = any(split.is_quadratic for split in self._priors)
        excess *= min(tol / _USUAL_TOL, 1)
        if not is_unique and stopping.is_out_of_reach(excess, self.count, most):
            of_data = stopping.spread(self._loss.loss.data) / math.sqrt(self._residual.size)
            is_fit = stopping.is_at_rest(history["misfit"], tol * of_data)
            if is_fit and stopping.is_at_rest(self._of_priors, 4 * tol * self._of_priors[-1]):
                return stopping.BARELY_DETERMINED
        return None

    def _is_within_bounds(self) -> bool:
        """So nearly that clipping x costs the data term less than tol² of the regularizer."""
        if not (self.problem.bounds and self._of_priors[-1]):
            return True
        curvature = self._loss.stiffness * self._system.mean_curvature(0)
        outside = norm(self._x - self._x.clip(*self.problem.bounds))
        return curvature * outside**2 <= self._solver.tol**2 * self._of_priors[-1]

    def _is_confirmed(self, allowed: float) -> bool:
        """A soft spring is slow to pull in what the data barely see, so try a stiffer one."""
        stiffness, before = self._loss.stiffness, self._unconfirmed
        if stiffness > 1 / _STIFFER or (before is not None and norm(self._x - before) <= allowed):
            return True
        self._system.stiffen_data(_STIFFER * stiffness)
        self._unconfirmed, self._drift = self._x.copy(), Drift(self._x, self._age)
        return False

    def step(self, records: bool = True) -> None:
        x, system = self._x, self._system
        self._age += 1
        gradient, pull = self._gradient()
        if not pull or all(isinstance(split, BoundsSplit) for split in self._priors):
            pull = max(pull, WITHOUT_PRIOR * system.mean_curvature(0) * stopping.spread(x))
        gaps = [split.gap / _GAP_SHARE for split in self._priors]
        self.optimality = max([share_of(norm(gradient), pull), *gaps])
        move, image = system.step(gradient, self._factors)
        size = math.sqrt(vectors.add_scaled(x, 1.0, move))
        vectors.add_scaled(self._residual, 1.0, image)
        if records:
            self._record(norm(move), size)
            self._distance = self._drift.after_step(x)

    def _gradient(self) -> tuple[NDArray, float]:
        """Take each split's step. The gradient of all the springs, and the norm of the priors'."""
        outputs, self._outputs = self._outputs or self._outputs_now(), None
        gradient, pull = np.zeros_like(self._x), 0.0
        for split, gram in zip(self._priors, self._system.grams[1:], strict=True):
            split.may_soften = self.optimality < _LAGGING
            squared = vectors.add_scaled(gradient, 1, gram.pulled_back(split.force(outputs.pop(0))))
            if not (pull and isinstance(split, BoundsSplit)):
                pull = math.sqrt(squared)
        may_soften = not all(split.is_quadratic for split in self._priors)
        may_soften |= self._loss.loss.varies
        self._system.follow_weights(self._priors)
        stiffest = min(2 * self._loss.loss.usual_share(self._residual), 1.0) or 1.0
        stiffness = self._system.prepare(self._factors, may_soften, stiffest)
        force = self._loss.force(self._residual, stiffness)
        data = self._system.grams[0]
        vectors.add_scaled(gradient, 1.0, data.pulled_back(force.real if self._is_real else force))
        return gradient, pull

    def _record(self, length: float, size: float) -> None:
        loss, self._outputs = self._loss.loss, self._outputs_now()
        pairs = zip(self._priors, self._outputs, strict=True)
        self._of_priors.append(sum(split.value(y) for split, y in pairs))
        value = loss.freeze(self._residual + loss.data) + self._of_priors[-1]
        misfit = math.sqrt(loss.squared_misfit / self.problem.count)
        self.record(step=length, misfit=misfit, change=length / (size or math.inf), objective=value)

    def _outputs_now(self) -> list[NDArray]:
        return [split.output(self._x) for split in self._priors]

    @property
    def _factors(self) -> NDArray:
        return np.array([split.stiffness for split in self._splits])

    @property
    def _splits(self) -> list[Any]:
        return [self._loss, *self._priors]

    def _fit_afresh(self) -> LeastSquares:
        """Set the residual, which steps then keep up to date, and return the loss."""
        predicted = predict(self.problem.operator, self._x)
        self._is_real = not np.iscomplexobj(predicted)
        is_complex = np.iscomplexobj(self.problem.data) or not self._is_real
        dtype = np.result_type(self._x.real.dtype, 1j if is_complex else 1.0)
        loss = loss_term(self.problem, dtype)
        self._residual = (predicted - loss.data).astype(dtype, copy=False)
        return loss

    def _data_gram(self) -> Gram:
        space = space_of(self.problem, self._x.dtype)
        return Gram(self.problem.operator, self._loss.weights, *space, self._is_real)

    def _like_data(self, number: int) -> float:
        """The ρ at which this term of the system has the data's mean curvature."""
        of_data, own = (self._system.mean_curvature(each) or 1.0 for each in (0, number))
        return of_data / own

    def _split_priors(self) -> None:
        problem, system, x = self.problem, self._system, self._x

        def add(split: PriorSplit) -> None:
            self._priors.append(split)
            system.add(split)

        rough = rough_model(problem, x) if problem.parts else x
        of_data, of_priors = system.mean_curvature(0) or 1.0, 0.0
        for part in scaled_parts(problem):
            add(split := PenaltySplit(part, rough))
            curvature = system.mean_curvature(-1)
            if curvature and not split.is_quadratic:
                split.stiffness = max(split.stiffness, _LEAST_FIRST_STIFFNESS * of_data / curvature)
            of_priors += split.stiffness * curvature
        for each in scaled_proximal_parts(problem):
            add(held := ProximalSplit(each, x))
            held.stiffness = _FIRST_STIFFNESS * self._like_data(-1)
        if problem.bounds:
            weaker = min(of_priors or of_data, of_data)
            add(BoundsSplit(problem.bounds, _FIRST_STIFFNESS * weaker, x))
