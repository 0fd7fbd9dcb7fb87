"""The statement of an inverse problem, checked once and then lowered for the methods."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.linalg.matrices import Matrices
from invgd.objective import by_name
from invgd.objective.betas import is_list, is_rule, leading_rule, weighted_priors
from invgd.objective.data import NAMES, DataSet, checked_operator, for_each_operator, is_several
from invgd.objective.functions.bounds import checked_bounds, warn_if_ambiguous
from invgd.objective.lower import Objective, data_of
from invgd.objective.regularizer import Regularizer, checked_regularizer
from invgd.objective.sets import checked_sets, per_set
from invgd.objective.term import require_smooth
from invgd.objective.units import in_unit, model_unit
from invgd.operators.base import Operator, backward
from invgd.operators.blocks import BlockRow, Unknowns
from invgd.operators.diffusion import Diffusion
from invgd.operators.nonlinear import NonlinearOperator, linearised, predict


class Problem:
    """Minimise ½ Σ weights·|Ax + background − b|² + β R(x), or the same with another loss.

    For several sets of data, give lists for `operator` and `data`, and for any of `sigma`,
    `covariance`, `weights`, `loss` and `background` that differ. Each term is then divided by its
    σ². For several unknowns, give dicts for `operator` and `regularizer`, and if you like for
    `beta` and `bounds`: `{"a": A1, "b": A2}` means data = A1·a + A2·b + noise.

    Args:
        operator: A: a PyLops or SciPy operator, a dense or sparse matrix, a `NonlinearOperator`,
            or `None` for the identity. If it is flat, the model's shape is the regularizer's.
        data: b, real or complex, flat or shaped as the operator's output. Its precision is the
            result's: float32 and integers below 2¹⁶ give float32, and the rest float64. If it has
            units, of Astropy or Pint, the other arguments are converted to them.
        regularizer: R: a `Regularizer`, a `Denoiser`, a PyProximal `ProxOperator`, or a list of
            them to be added; or `None` to fit the data alone.
        beta: β ≥ 0; or `"auto"`, which minimises an estimate of the error; or `"discrepancy"`,
            which makes the misfit as large as noise of level `sigma` may be; or the textbook's
            `"gcv"`, `"evidence"` or `"lcurve"`; or a function from a `BetaPath` to β. A list gives
            each of a list of regularizers its own, as in `["auto", 0.1]`.
        sigma: The noise's standard deviation in a datum of weight one, which the choice of β
            uses. For complex data it is that of the complex number, as `np.std` gives it. Or an
            array of error bars: then each residual is divided by its own. One that is left out is
            taken from the residual.
        covariance: C, for the loss ½·rᴴC⁻¹r: a dense or sparse matrix over all the data, or a small
            one over their first axis.
        weights: One weight for each datum, the inverse of its relative variance. Zero marks a
            missing value, which may be NaN. The masked entries of a masked array are missing too.
        loss: A penalty ρ, for Σ weights·ρ(|Ax − b|); an adaptive one takes its threshold from the
            noise level. Or `"poisson"`, for photon counts: Σ weights·(Ax − b − b·log(Ax / b)).
            Or a negative log-likelihood of your own, with the methods `value(y, b)`,
            `gradient(y, b)` and `curvature(y, b)`, entry by entry in the prediction y.
        background: A number or an array that the data hold besides Ax and the noise.
        bounds: `(low, high)` on x, each a number, an array or `None`; or SciPy's `Bounds`. With
            the Poisson loss and a linear operator the default is `(0, None)`.
        saturation: Data at this level or above only say that Ax is at least as large.
        real: Keep the model real although the data are complex. Bounds or a real `x0` do so too.

    Attributes:
        dims: The shape of the model.
        count: The number of data that are not missing.
        terms: With several sets of data, each one's arguments. `operator`, `data` and `weights`
            then hold them all, end to end. With a covariance they are whitened.
        priors: The regularizers that have a weight each, which is in `betas`. If there are
            several, `regularizer` is their weighted sum and `beta` is 1, or the rule.
        unknowns: With several, where each lies in the flat model that `operator` takes.

    >>> problem = Problem(np.diag([1.0, 3.0]), [2.0, 9.0])
    >>> problem.value([2.0, 2.0]), problem.gradient([2.0, 2.0])
    (4.5, array([ 0., -9.]))
    """

    unknowns: Unknowns | None = None
    unit: Any = None  # The model's, if the data are a quantity.
    is_flow = False
    matrices: Any = None  # Those of its operators, if several solves are to share them.

    def __init__(
        self,
        operator: Any,
        data: Any,
        regularizer: Any = None,
        *,
        beta: Any = "auto",
        sigma: Any = None,
        covariance: Any = None,
        weights: Any = None,
        loss: Any = None,
        background: Any = None,
        bounds: Any = None,
        saturation: float | None = None,
        real: bool = False,
    ) -> None:
        self.arguments: dict[str, Any] = {}  # As they were given, but for operators.
        self._state(
            operator=operator, data=data, regularizer=regularizer, beta=beta, sigma=sigma,
            covariance=covariance, weights=weights, loss=loss, background=background,
            bounds=bounds, saturation=saturation, real=real,
        )  # fmt: skip
        warn_if_ambiguous(bounds, self.dims)

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some of the constructor's arguments changed."""
        if unknown := sorted(changes.keys() - self.arguments.keys()):
            raise TypeError(f"replace takes the arguments of Problem, got {', '.join(unknown)}")
        other = copy.copy(self)
        other._state(**changes)
        return other

    def rescaled(self, units: Mapping[Any, float]) -> "Problem":
        """The same, but in the flat model each unknown is divided by its entry of `units`."""
        other = copy.copy(self)
        other.unknowns = Unknowns({}, units)
        other._state(data=self.arguments["data"])
        return other

    def _state(self, **changes: Any) -> None:
        if "operator" in changes:
            self._operator = changes["operator"]  # A matrix may have units, which checking drops.
            changes["operator"] = for_each_operator(self._operator, checked_operator)
        self.arguments = flat = self.arguments | changes
        is_listed = is_several(self._operator) and check.is_list(flat["data"])
        self.unit = model_unit(*(v if is_listed else [v] for v in (self._operator, flat["data"])))
        flat = flat | {"bounds": in_unit("bounds", flat["bounds"], self.unit)}
        units, self.unknowns = self.unknowns.units if self.unknowns else {}, None
        if by_name.is_by_name(flat["operator"]):
            self.unknowns, flat = by_name.flattened(flat, units)
        if changes.keys() & set(NAMES) or (self.unknowns and "regularizer" in changes):
            self.sets = checked_sets(flat)
            whole, self.sigma, self.count = self.sets.whole, self.sets.sigma, self.sets.count
            self.operator, self.data, self.weights = whole.operator, whole.data, whole.weights
            self.loss, self.background = flat["loss"], whole.background
            self.saturation = whole.saturation
        self._set_priors(flat["regularizer"], flat["beta"])
        has_light = any(
            one.loss == "poisson" and not isinstance(one.operator, NonlinearOperator)
            for one in self.sets.each
        )
        bounds = (0, None) if flat["bounds"] is None and has_light else flat["bounds"]
        self.bounds = checked_bounds(bounds, self.dims)
        self.real = bool(flat["real"]) or self.bounds is not None

    def _set_priors(self, regularizer: Any, beta: Any) -> None:
        self.priors, self.betas = weighted_priors(regularizer, beta)
        self.has_several_betas = bool(self.priors) and is_list(beta)
        self.regularizer: Any = self.priors[0] if self.priors else None
        self.beta: Any = math.inf if self.is_flow else self.betas[0] if self.priors else 0.0
        if self.has_several_betas:
            pairs = zip(self.priors, self.betas, strict=True)
            self.regularizer = sum(R if is_rule(w) else w * R for R, w in pairs)
            self.beta = leading_rule(self.betas) or 1.0
        self.dims = _model_shape(self.sets.whole, self.regularizer)
        terms = self.regularizer.terms if self.priors else ()
        if not self.unknowns and any(isinstance(term.operator, BlockRow) for term in terms):
            raise TypeError("a regularizer on named unknowns needs a dict for operator too")
        if any(t.is_denoiser for t in terms) and any(t.operator for t in terms if not t.is_smooth):
            raise TypeError("a Denoiser cannot be added to a ProxOperator on an operator's output")

    def lowered(self) -> Objective:
        """As the methods take it. A weight that is still to be chosen counts as one."""
        return Objective(
            **data_of(self.sets),
            priors=tuple(prior.terms for prior in self.priors),
            betas=tuple(1.0 if is_rule(beta) else beta for beta in self.betas),
            bounds=self.bounds,
            dims=self.dims,
            unknowns=self.unknowns,
            is_real=self.real,
            is_flow=self.is_flow,
            matrices=self.matrices or Matrices(),
        )

    def stated_beta(self, betas: Sequence[Any]) -> Any:
        """Weights on `priors`, in the form that the argument `beta` takes."""
        if self.unknowns and isinstance(named := self.arguments["regularizer"], Mapping):
            return by_name.betas_by_name(betas, named)
        return list(betas) if self.has_several_betas else betas[0] if betas else 0.0

    def stated_sigma(self, found: Any) -> Any:
        """Noise levels of `sets`, with error bars back in their places."""
        given = self.arguments["sigma"]
        if not self.terms:
            return given if np.ndim(given) else found
        pairs = zip(per_set(given, len(self.terms)), found, strict=True)
        return tuple(bars if np.ndim(bars) else level for bars, level in pairs)

    @property
    def terms(self) -> tuple[DataSet, ...]:
        return self.sets.each if self.sets.are_listed else ()

    @property
    def has_holes(self) -> bool:
        return self.count < self.data.size

    def value(self, x: Any) -> float:
        """The objective at x, whether or not x is within the bounds. β must be a number."""
        objective, flat = self._at(x)
        value = objective.frozen_loss(predict(self.operator, flat))[1]
        return value + sum(t.value(t.output(flat)) for t in objective.smooth + objective.proximal)

    def gradient(self, x: Any) -> Any:
        """The derivative of `value`, shaped as x. For a complex x, ∂/∂real + i·∂/∂imaginary.

        An adaptive threshold is differentiated too, where our solvers hold it for each step.
        """
        objective, flat = self._at(x)
        require_smooth(objective.proximal)
        loss = objective.frozen_loss(output := predict(self.operator, flat))[0]
        loss.gradient(output.astype(loss.data.dtype), slope := np.empty_like(loss.data))
        if (jacobian := linearised(self.operator, flat)) is not None:
            slope = backward(jacobian, slope if np.iscomplexobj(output) else slope.real, False)
        for term in objective.smooth:
            slope = slope + term.gradient(flat, through_threshold=True)
        slope = slope if np.iscomplexobj(flat) else slope.real
        if self.unknowns and isinstance(x, Mapping):
            return {
                k: g / self.unknowns.unit(k) ** 2 for k, g in self.unknowns.split(slope).items()
            }
        return slope.astype(flat.dtype).reshape(np.shape(x))

    def hessian(self, x: Any) -> pylops.LinearOperator:
        """AᴴWA + βL, with the weights and a nonlinear model's Jacobian frozen at x.

        It is the true Hessian of a quadratic problem, and positive semidefinite for any.
        """
        objective, flat = self._at(x)
        require_smooth(objective.proximal)
        weights = objective.frozen_loss(predict(self.operator, flat))[0].weights
        jacobian = linearised(self.operator, flat) or pylops.Identity(flat.size)
        fit = Diffusion(jacobian, 1.0 if weights is None else weights)
        return _Hessian([fit, *(t.diffusion(flat) for t in objective.smooth)], self.dims, flat)

    def _at(self, x: Any) -> tuple[Objective, NDArray]:
        if is_rule(self.beta):
            raise ValueError(
                f"beta must be a number to evaluate a problem, got {self.beta!r}: use "
                f"problem.replace(beta=solve(problem).beta)"
            )
        x = in_unit("x", x, self.unit)
        if self.unknowns and isinstance(x, Mapping):
            by_name.require_keys("x", x, self.unknowns.dims, are_all_needed=True)
            x = by_name.flat_model("x", x, self.unknowns)
        array = check.finite_array("x", x, allow_complex=True)
        if not check.fits(array.shape, self.dims):
            raise ValueError(f"x has shape {array.shape}, but the model has shape {self.dims}")
        dtype = np.result_type(check.working_dtype(array.dtype), self.data.real.dtype)
        return self.lowered(), np.ascontiguousarray(array, dtype).ravel()

    def __repr__(self) -> str:
        options = {"beta": self.stated_beta(self.betas), "sigma": self.sigma, "loss": self.loss}
        details = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        details += ["weighted"] * (self.weights is not None) + ["bounded"] * bool(self.bounds)
        described = [
            f"{'identity' if t.operator is None else repr(t.operator)}, "
            f"data {shape_text(t.data.shape)} {t.data.dtype}"
            for t in self.sets.each
        ]
        return f"Problem({', '.join([*described, repr(self.regularizer), *details])})"


class _Hessian(Operator):
    def __init__(self, terms: list[Diffusion], dims: tuple[int, ...], x: NDArray) -> None:
        super().__init__(dims, dims, x.dtype)
        self._terms = terms

    def _forward(self, x: NDArray) -> NDArray:
        total: Any = sum(term.matvec(x.ravel()) for term in self._terms)
        return total if self.dtype.kind == "c" else total.real

    def _backward(self, y: NDArray) -> NDArray:
        return self._forward(y)


class Flow(Problem):
    """The regularizer alone, from `image`: the limit of denoising as β grows without bound."""

    is_flow = True

    def __init__(self, image: ArrayLike, regularizer: Regularizer) -> None:
        if np.ma.is_masked(image):
            raise ValueError("image has masked values, which diffusion cannot honour: use denoise")
        check.finite_array("image", image, allow_complex=True)
        super().__init__(None, image, checked_regularizer(regularizer), beta=1.0)
        require_smooth(self.regularizer.terms)


def _model_shape(data: DataSet, regularizer: Regularizer | None) -> tuple[int, ...]:
    own = data.dims if regularizer is None else regularizer.dims or data.dims
    if not check.fits(data.dims, own):
        source = "data" if data.operator is None else "the operator's input"
        raise ValueError(f"regularizer is for shape {own}, but {source} has shape {data.dims}")
    return tuple(int(side) for side in max(data.dims, own, key=len))
