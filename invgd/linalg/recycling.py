"""Iterative solves with one quadratic form whose factors change, which share their directions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from invgd.linalg.backend import norm
from invgd.linalg.gram import Gram
from invgd.linalg.preconditioners.choice import is_named, kind_of
from invgd.linalg.quadratic import DATA, PRIORS, QuadraticForm
from invgd.linalg.subspace import Subspace
from invgd.operators.base import forward

_STALE = 2.0  # The preconditioner is built again once a term's factor has changed so much.
_SOFTEST = 1e-7  # Of the data's factor. ADMM's multiplier would otherwise drown the residual.
_SAMPLE = 1 << 14


class RecycledCG:
    """For Σ factor·gram, where the first is the data's. Their output is like `image`."""

    def __init__(
        self, grams: Sequence[Gram], factors: NDArray, choice: Any, x: NDArray, image: NDArray
    ) -> None:
        self.grams, self._image_dtype = list(grams), image.dtype
        self._floor = float(np.finfo(x.dtype).eps)
        self._kind = kind_of(choice, self.form(factors))
        self._subspace = Subspace(x, image, len(grams), self._products, grams[0].effective_rank)
        self._built_for: Any = None
        self._steps, self._unknown_share, self._is_ours = 0, 1.0, is_named(choice, "auto")

    def form(self, factors: NDArray) -> QuadraticForm:
        return QuadraticForm(list(zip(factors.tolist(), self.grams, strict=True)), self._floor)

    def replace(self, number: int, gram: Gram, factors: NDArray) -> None:
        self.grams[number], self._built_for = gram, None
        if number:
            self._subspace.replace_term(number, gram.times)
        else:
            self._subspace.renew(factors)

    def is_stale(self, factors: NDArray) -> bool:
        """Whether a prior that matters has another factor than the preconditioner was built for."""
        if self._built_for is None:
            return True
        curvatures = [gram.mean_curvature for gram in self.grams[1:]]
        now, then = (each[1:] * curvatures for each in (factors, self._built_for))
        negligible = 1e-4 * now.max(initial=0) or 1.0
        ratios = np.maximum(now, negligible) / np.maximum(then, negligible)
        return bool(np.any((ratios > _STALE) | (ratios < 1 / _STALE)))

    def prepare(self, factors: NDArray) -> None:
        form = self.form(factors).with_data_times(self._unknown_share if self._is_ours else 1.0)
        self._inverse, self._built_for = self._kind.build(form), factors
        for gram in self.grams:
            gram.forget_probes()

    def step(self, gradient: NDArray, factors: NDArray) -> tuple[NDArray, NDArray]:
        """The move, and its image under the data's operator, which is applied once."""
        if self._built_for is None:
            self.prepare(factors)
        self._subspace.extend(self._inverse(gradient), factors)
        self._steps += 1
        if self._steps >= 8 and self._steps & (self._steps - 1) == 0:
            self._measure_unknown_share()
        return self._subspace.minimum(gradient, factors)

    def _measure_unknown_share(self) -> None:
        """Of the data term's trace, the share that lies outside the subspace.

        Only that needs a preconditioner. As it vanishes, the priors' inverse is left.
        """
        data = self.grams[0]
        left = self._subspace.unexplained(data.draw(0).astype(self._image_dtype), data.weights)
        share = norm(data.pulled_back(left)) ** 2 / (data.diagonal.sum(dtype=float) or 1) or 1e-30
        if not 1 / _STALE < share / self._unknown_share < _STALE:
            self._unknown_share, self._built_for = share, None

    def balancing_factor(self, factors: NDArray, most: float) -> float:
        """The largest τ ≤ 1 for which mean(τ·data / (τ·data + priors)) ≤ `most`, over the spectrum.

        That mean is the share of all directions that the preconditioner takes the data to decide.
        If it is more than they can, the others seem stiffer than they are, and would barely move.
        """
        form = self.form(np.append(1.0, factors[1:])).with_data_times(self._unknown_share)
        both = (form.total(self._kind.approximation, of) for of in (DATA, PRIORS))
        of_data, of_priors = (
            each.flat[:: each.size // _SAMPLE | 1].astype(float)
            for each in np.broadcast_arrays(*both)
        )

        def excess(log_factor: float) -> float:
            data = math.exp(log_factor) * of_data
            return float(np.mean(data / (data + of_priors + 1e-300))) - most

        if not excess(-200) < 0 < excess(0):
            return 1.0
        return max(math.exp(brentq(excess, -200, 0, xtol=0.05)), _SOFTEST)

    def _products(self, d: NDArray) -> tuple[NDArray, NDArray, list[NDArray]]:
        data, *priors = self.grams
        image = np.array(
            d if data.operator is None else forward(data.operator, d), self._image_dtype
        )
        return image, data.weighted(image), [gram.times(d) for gram in priors]
