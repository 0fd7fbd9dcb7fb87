"""The smooth half of a splitting: the data and any ordinary regularizer, tied to a point."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.objective.penalties import Quadratic
from invgd.objective.problem import Problem
from invgd.objective.regularizer import Regularizer
from invgd.operators.values import Values
from invgd.solvers.methods.conjugate import ConjugateGradients
from invgd.solvers.methods.descent import make_state, require_finite
from invgd.solvers.methods.smoothing import Multipliers, kinked_terms
from invgd.solvers.preconditioners.choice import Probes
from invgd.solvers.run import Ending


class DataStep:
    """Lowers loss + β·(the ordinary regularizers) + ½·penalty·‖x − centre‖², within the bounds.

    Where the preconditioner is the exact inverse, as for a periodic blur, a mask or Fourier
    samples, the first step of CG is the solution.
    """

    def __init__(
        self, problem: Problem, x0: NDArray, preconditioner: Any, earlier: "DataStep | None"
    ) -> None:
        """An `earlier` one, on the same operator and weights, hands over what it found."""
        smooth = problem.beta * Regularizer.of(problem.parts)
        smooth += Regularizer(Values(problem.dims), Quadratic())
        if problem.operator is None and not problem.parts and isinstance(preconditioner, str):
            preconditioner = "jacobi"
        tied = problem.replace(regularizer=smooth, beta=1.0)
        self.state = make_state(tied, x0, preconditioner, for_multipliers=True)
        require_finite(self.state)
        self._preconditioner = preconditioner
        self.probes: Probes = {} if earlier is None else earlier.probes
        self._tie: Any = self.state.penalties[-1]
        inherited = itertools.repeat(None) if earlier is None else earlier.multipliers
        self.multipliers: list[Multipliers] = [
            Multipliers(term, before, math.inf)
            for term, before in zip(kinked_terms(self.state), inherited, strict=False)
        ]
        self.width: float = ConjugateGradients.width if earlier is None else earlier.width
        #: Of the data term, as a mean over all directions.
        self.curvature: float = (
            earlier.curvature if earlier else self.state.mean_curvatures()[0] or 1.0
        )
        self._inner: Any = None
        self.count = 0  # Of the last solve's steps.
        self.gap = 0.0  # Of the multipliers of kinked penalties.

    @property
    def x(self) -> NDArray:
        """It changes with the next solve."""
        return self.state.model()

    @property
    def value(self) -> float:
        """Without the tie."""
        rounded = sum(term.value for term in kinked_terms(self.state))
        true = sum(each.true_value() for each in self.multipliers)
        return self.state.value - self._tie.value - rounded + true

    @property
    def gradient_norm(self) -> float:
        return self._inner.gradient_norm

    def solve(self, centre: NDArray, penalty: float, is_lenient: bool) -> Ending | None:
        """A round of CG from the last x; and why the run cannot go on, if so."""
        is_new = self._inner is None or penalty != self._tie.part.scale
        self._tie.part, self._tie.shift = replace(self._tie.part, scale=penalty), -centre.ravel()
        self.gap = max((each.update(self.width) for each in self.multipliers), default=0.0)
        self.state.freeze()
        if is_new:
            self._inner = ConjugateGradients(self.state, self._preconditioner, self.probes, True)
            self._inner.fewest_steps, self._inner.width = 2, self.width
        # Below the gradient's own rounding, no step helps.
        rounding = np.finfo(self.state.dtype).eps * (self.curvature + penalty) * self.state.size
        self._inner.enough, self.count = 10 * float(rounding), 0
        for step in self._inner.round(is_lenient):
            if isinstance(step, Ending):
                return None if step.converged else step
            self.count += 1
        self._inner.balance(0.0)
        self.width = self._inner.width
        return None
