"""An objective to second order round a point, on the matrices of its operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd.linalg.backend import norm
from invgd.linalg.direct import MatrixForm
from invgd.linalg.sparse import squared
from invgd.objective.lower import Objective
from invgd.solvers.methods.curvature import Curvature
from invgd.solvers.methods.envelope import Envelope
from invgd.solvers.methods.structure import ordered_terms, structure_of


class Expansion:
    """A term that is neither smooth nor a limit becomes its envelope, for one of `mus`.

    Attributes:
        outputs: Of each matrix at the point: the data's, each prior's, and then each limit's.
        value: Once frozen, as are the next three.
        gradient: Without the limits and the bounds.
        pull: The norm of the priors' share in it.
        is_rounded: Whether any kink is sharper than it is taken to be.
    """

    def __init__(self, objective: Objective, x: NDArray, mus: Sequence, earlier: Any) -> None:
        structure: Any = structure_of(objective, x)
        self._factoriser, self._matrices = structure.factoriser, structure.matrices
        self._objective, self._terms = objective, ordered_terms(objective)
        self.move_to(x)
        self.loss = objective.loss(self.outputs[0])
        curved: Any = [(term, None) for term in objective.smooth]
        curved += [(loss.term, loss.given) for _, loss in self.loss.robust]
        before = earlier.curvatures if earlier else [None] * len(curved)
        self.curvatures: list[Curvature] = [
            Curvature(term, given, old) for (term, given), old in zip(curved, before, strict=True)
        ]
        count = len(objective.smooth)
        self.envelopes = list(map(Envelope, self._terms[count:], mus))
        self._priors: list[Any] = [*self.curvatures[:count], *self.envelopes]
        self._robust = list(zip(self.loss.robust, self.curvatures[count:], strict=True))
        self.limits = self._terms[len(self._priors) :]

    def move_to(self, x: NDArray) -> None:
        points = [x, *(term.centred(x) for term in self._terms)]
        self.outputs = [matrix(point) for matrix, point in zip(self._matrices, points, strict=True)]

    def freeze(self, rounding: float) -> None:
        """With each kink rounded over this share of its mean magnitude."""
        residuals = [self.outputs[0][at] - loss.data for at, loss in self.loss.robust]
        pairs = self._with_curvatures(self.outputs, residuals)
        self.is_rounded = sum(curvature.round_kink(y, rounding) for curvature, y in pairs) > 0
        pairs = zip(self._fluxes(self.outputs), self._matrices, strict=False)
        of_data, *of_priors = (matrix.pulled_back(flux) for flux, matrix in pairs)
        pull = sum(of_priors, np.zeros_like(of_data))
        self.gradient, self.pull = of_data + pull, norm(pull)
        pairs = zip(self._objective.smooth, self.outputs[1:], strict=False)
        values = [term.value(y) for term, y in pairs] + [each.value() for each in self.envelopes]
        self.value = self._of_loss + sum(values)

    def hessian(self, damping: float, diagonal: Any) -> MatrixForm:
        """Each limit's matrix is in it too, with a weight of zero."""
        rows, weights = [matrix.rows for matrix in self._matrices], self._data_weights()
        parts = weights.shape[1]
        for (where, _), curvature in self._robust:
            first, last, _ = where.indices(len(weights))
            rows[0], own = curvature.hessian(rows[0], damping, slice(parts * first, parts * last))
            weights[where] = np.reshape(own, (-1, parts)) if np.ndim(own) else own
        each = [1.0 if self.loss.weights is None else weights.ravel()]
        for number, prior in enumerate(self._priors, 1):
            rows[number], own = prior.hessian(rows[number], damping)
            each.append(own)
        return MatrixForm(self._factoriser, rows, each + [0.0] * len(self.limits), diagonal)

    def expect(self, move: NDArray) -> list[NDArray]:
        """Note the slopes that the last Hessian predicts after it. Returns the outputs' changes."""
        changes = [matrix(move) for matrix in self._matrices[: 1 + len(self._priors)]]
        of_residuals = [changes[0][at] for at, _ in self.loss.robust]
        for curvature, change in self._with_curvatures(changes, of_residuals):
            curvature.expect(change)
        return changes

    def slope(self, changes: list[NDArray], step: float) -> float:
        """Along these changes of the outputs, after this share of them."""
        pairs = zip(self.outputs, changes, strict=False)
        fluxes = self._fluxes([y + step * change for y, change in pairs])
        return float(sum(map(np.vdot, fluxes, changes)).real)

    def leverages(self, inverse: Any) -> NDArray:
        """For this inverse of the Hessian."""
        weights = self._data_weights()
        for (where, _), curvature in self._robust:  # An outlier has no influence.
            weights[where] *= 1 - curvature.bend(0.0)[:, None]
        each = weights * inverse.variances(self._matrices[0].rows).reshape(weights.shape)
        return each.sum(axis=1) if np.iscomplexobj(self._objective.data) else each[:, 0]

    def column_norms(self) -> NDArray:
        """Of the weighted operator."""
        self.loss.freeze(self.outputs[0])
        return np.sqrt(self._data_weights().ravel() @ squared(self._matrices[0].rows))

    def _fluxes(self, outputs: list[NDArray]) -> list[NDArray]:
        """The gradient of the loss and of each prior by its output, where it is then frozen."""
        y = outputs[0]
        self._of_loss = self.loss.freeze(y)
        self.loss.gradient(y, flux := np.empty_like(y))
        for (where, loss), curvature in self._robust:
            flux[where] = curvature.flux(y[where] - loss.data)
        return [flux, *(prior.flux(y) for prior, y in zip(self._priors, outputs[1:], strict=False))]

    def _with_curvatures(self, outputs: list[NDArray], of_robust_losses: list[NDArray]) -> Any:
        of_priors = outputs[1 : 1 + len(self._objective.smooth)]
        return zip(self.curvatures, of_priors + of_robust_losses, strict=True)

    def _data_weights(self) -> NDArray:
        """A row for each datum, and a column for each of its real numbers."""
        weights = 1.0 if self.loss.weights is None else self.loss.weights[:, None]
        return weights * np.ones((self._objective.data.size, 1 + self._matrices[0].is_complex))
