"""The statement of an inverse problem, checked once so that solvers can trust it."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from invgd import _checks as check
from invgd._checks import shape_text
from invgd.objective import by_name
from invgd.objective.betas import is_list, is_rule, weighted_priors
from invgd.objective.bounds import checked_bounds, warn_if_ambiguous
from invgd.objective.data import (
    NAMES,
    DataTerm,
    checked_operator,
    for_each_operator,
    is_several,
    joined,
    separate_terms,
)
from invgd.objective.losses import LeastSquares, loss_term
from invgd.objective.part import Part
from invgd.objective.penalties import adapts
from invgd.objective.proximal import ProximalPart
from invgd.objective.regularizer import Regularizer, checked_regularizer
from invgd.operators.base import Operator, backward
from invgd.operators.blocks import BlockRow, Unknowns
from invgd.operators.diffusion import Diffusion
from invgd.operators.nonlinear import linearised, predict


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
            result's: float64 stays float64, and integers and float32 give float32.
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
    _arguments: dict[str, Any] | None = None  # If they had to be translated.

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
        of_data = (for_each_operator(operator, checked_operator), data, sigma, weights, loss)
        arguments = dict(zip(NAMES, (*of_data, background, covariance, saturation), strict=True))
        arguments |= {"regularizer": regularizer, "beta": beta, "bounds": bounds, "real": real}
        self._state(arguments)
        warn_if_ambiguous(bounds, self.dims)

    def _state(self, arguments: dict[str, Any], units: Any = None) -> None:
        flat = arguments
        if is_named := by_name.is_by_name(arguments["operator"]):
            self.unknowns, flat = by_name.flattened(arguments, units or {})
        self._set_data(DataTerm(*(flat[name] for name in NAMES)))
        self._set_model(**{name: value for name, value in flat.items() if name not in NAMES})
        self.is_whitened = arguments["covariance"] is not None or self._has_error_bars(arguments)
        self._arguments = arguments if is_named or self.is_whitened else None

    def _has_error_bars(self, arguments: dict[str, Any]) -> bool:
        return any(map(np.ndim, self._for_each_term(arguments["sigma"])))

    def _for_each_term(self, given: Any) -> Sequence[Any]:
        is_listed = self.terms and isinstance(given, list | tuple)
        return given if is_listed else [given] * max(len(self.terms), 1)

    def _set_data(self, given: DataTerm) -> None:
        self.terms = tuple(separate_terms(given) if is_several(given.operator) else ())
        self._whole = whole = joined(self.terms) if self.terms else given.checked()
        self.operator, self.data, self.weights = whole.operator, whole.data, whole.weights
        self.loss, self.background, self.saturation = whole.loss, whole.background, whole.saturation
        self.sigma: Any = tuple(term.sigma for term in self.terms) or whole.sigma
        self.count = whole.count

    def _set_model(self, *, regularizer: Any, beta: Any, bounds: Any, real: bool) -> None:
        self._stated = {"regularizer": regularizer, "beta": beta, "bounds": bounds, "real": real}
        self.priors, self.betas = weighted_priors(regularizer, beta)
        self.regularizer: Any = self.priors[0] if self.priors else None
        self.beta: Any = self.betas[0] if self.priors else 0.0
        if self.has_several_betas:
            pairs = zip(self.priors, self.betas, strict=True)
            self.regularizer = sum(R if is_rule(w) else w * R for R, w in pairs)
            self.beta = max(filter(is_rule, self.betas), key=lambda w: w != "auto", default=1.0)
        self.dims = _model_shape(self._whole, self.regularizer)
        _require_solvable(self)
        if bounds is None and any(term.counts_light for term in self.sets):
            bounds = 0, None
        self.bounds = checked_bounds(bounds, self.dims)
        self.real = bool(real) or self.bounds is not None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of the constructor that give this problem."""
        if self._arguments:
            return dict(self._arguments)
        if not self.terms:
            return vars(self._whole) | self._stated
        lists = {name: [getattr(term, name) for term in self.terms] for name in NAMES}
        return lists | {"saturation": None, "covariance": None} | self._stated

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some of the constructor's arguments changed."""
        if unknown := sorted(changes.keys() - {*NAMES, *self._stated}):
            raise TypeError(f"replace takes the arguments of Problem, got {', '.join(unknown)}")
        other = copy.copy(self)
        if "operator" in changes:
            changes["operator"] = for_each_operator(changes["operator"], checked_operator)
        if self._arguments:
            other.unknowns = None
        if self._arguments or changes.keys() & set(NAMES):
            other._state(self.arguments | changes)
        else:
            other._set_model(**self._stated | changes)
        return other

    def with_betas(self, betas: Sequence[Any]) -> "Problem":
        """A copy with these weights on `priors`."""
        return self.replace(beta=self.stated_beta(betas))

    def with_regularizer(self, regularizer: Regularizer) -> "Problem":
        """A copy in which this takes the place of the attribute `regularizer`."""
        return self.as_plain().replace(regularizer=regularizer, beta=self.beta)

    def with_levels(self, levels: Mapping[int, float]) -> "Problem":
        """A copy with these σ for some of `sets`, by their numbers."""
        if not (levels and self.terms):
            return self.replace(sigma=levels[0]) if levels else self
        given = self._for_each_term(self.arguments["sigma"])
        return self.replace(sigma=[levels.get(number, each) for number, each in enumerate(given)])

    def stated_beta(self, betas: Sequence[Any]) -> Any:
        """Weights on `priors`, in the form that the argument `beta` takes."""
        if self._arguments and isinstance(named := self._arguments["regularizer"], Mapping):
            return by_name.betas_by_name(betas, named)
        return list(betas) if self.has_several_betas else betas[0] if betas else 0.0

    def stated_sigma(self, found: Any) -> Any:
        """The noise level of the plain problem, with error bars back in their places."""
        given = self.arguments["sigma"]
        if not self.terms:
            return given if np.ndim(given) else found
        pairs = zip(self._for_each_term(given), found, strict=True)
        return tuple(bars if np.ndim(bars) else level for bars, level in pairs)

    def as_plain(self, units: Mapping[Any, float] | None = None) -> "Problem":
        """The same objective as solvers take it: whitened, and on one flat model.

        In that model each of several unknowns is divided by its entry of `units`.
        """
        other = copy.copy(self)
        if units:
            other._state(self.arguments, units)
        other._arguments = None
        return other

    def as_one_term(self) -> "Problem":
        """The same objective, with several sets of data stated as one whose noise level is 1."""
        other = self.as_plain()
        other.terms, other.sigma = (), self._whole.sigma
        other._stated = self._stated | {"bounds": self.bounds}
        return other

    def value(self, x: Any) -> float:
        """The objective at x, whether or not x is within the bounds. β must be a number."""
        flat = self._checked(x)
        value = self._frozen_loss(flat)[1]
        return value + self._scaled_regularizer().value(flat)

    def gradient(self, x: Any) -> Any:
        """The derivative of `value`, shaped as x. For a complex x, ∂/∂real + i·∂/∂imaginary.

        An adaptive threshold is differentiated too, where our solvers hold it for each step.
        """
        flat = self._checked(x)
        loss, _, predicted = self._frozen_loss(flat)
        slope = np.empty_like(loss.data)
        loss.gradient(predicted.astype(slope.dtype), slope, add=False)
        if (jacobian := linearised(self.operator, flat)) is not None:
            slope = backward(jacobian, slope if np.iscomplexobj(predicted) else slope.real, False)
        for part in self._scaled_parts():
            slope = slope + part.gradient(flat, through_threshold=True)
        slope = slope if np.iscomplexobj(flat) else slope.real
        if self.unknowns and isinstance(x, Mapping):
            return self.unknowns.split(slope)
        return slope.astype(flat.dtype).reshape(np.shape(x))

    def hessian(self, x: Any) -> pylops.LinearOperator:
        """AᴴWA + βL, with the weights and a nonlinear model's Jacobian frozen at x.

        It is the true Hessian of a quadratic problem, and positive semidefinite for any.
        """
        flat = self._checked(x)
        weights, jacobian = self._frozen_loss(flat)[0].weights, linearised(self.operator, flat)
        fit = Diffusion(
            pylops.Identity(flat.size) if jacobian is None else jacobian,
            1.0 if weights is None else weights,
        )
        return _Hessian([fit, *(p.diffusion(flat) for p in self._scaled_parts())], self.dims, flat)

    @property
    def sets(self) -> tuple[DataTerm, ...]:
        """Each set of data, though there be only one."""
        return self.terms or (self._whole,)

    @property
    def open_levels(self) -> list[int]:
        """The numbers of the sets whose σ is left out, although the objective depends on it."""
        return [
            number
            for number, term in enumerate(self.sets)
            if term.sigma is None and term.loss != "poisson" and (self.terms or adapts(term.loss))
        ]

    @property
    def parts(self) -> tuple[Part, ...]:
        """The regularizer's, if there is one."""
        return () if self.regularizer is None else self.regularizer.parts

    @property
    def proximal(self) -> tuple[ProximalPart, ...]:
        """The regularizer's priors that have only a proximal step."""
        return () if self.regularizer is None else self.regularizer.proximal

    @property
    def all_parts(self) -> tuple[Any, ...]:
        return self.parts + self.proximal

    @property
    def has_several_betas(self) -> bool:
        return bool(self.priors) and is_list(self._stated["beta"])

    @property
    def has_denoiser(self) -> bool:
        return any(part.prior.is_denoiser and part.scale for part in self.proximal)

    @property
    def is_robust(self) -> bool:
        """Whether the loss is a penalty."""
        return hasattr(self.loss, "weight")

    @property
    def has_holes(self) -> bool:
        return self.count < self.data.size

    def _checked(self, x: Any) -> NDArray:
        if self.unknowns and isinstance(x, Mapping):
            by_name.require_keys("x", x, self.unknowns.dims, are_all_needed=True)
            x = by_name.flat_model("x", x, self.unknowns)
        array = check.finite_array("x", x, allow_complex=True)
        if not check.fits(array.shape, self.dims):
            raise ValueError(f"x has shape {array.shape}, but the model has shape {self.dims}")
        dtype = np.result_type(check.working_dtype(array.dtype), self.data.real.dtype)
        return np.ascontiguousarray(array, dtype).ravel()

    def _frozen_loss(self, x: NDArray) -> tuple[LeastSquares, float, NDArray]:
        """The loss frozen at x, its value, and the prediction."""
        predicted = predict(self.operator, x)
        is_complex = np.iscomplexobj(predicted) or np.iscomplexobj(self.data)
        loss = loss_term(self, np.result_type(x.real.dtype, 1j if is_complex else 1.0))
        return loss, loss.freeze(np.ascontiguousarray(predicted, loss.data.dtype)), predicted

    def _scaled_parts(self) -> tuple[Part, ...]:
        prior = self._scaled_regularizer()
        prior.require_smooth()
        return prior.parts

    def _scaled_regularizer(self) -> Regularizer:
        if is_rule(self.beta):
            raise ValueError(
                f"beta must be a number to evaluate a problem, got {self.beta!r}: use "
                f"problem.replace(beta=solve(problem).beta)"
            )
        return self.beta * self.regularizer if self.beta else Regularizer.of(())

    def __repr__(self) -> str:
        options = {"beta": self.stated_beta(self.betas), "sigma": self.sigma, "loss": self.loss}
        if self.terms:
            options["loss"] = self.loss and tuple(term.loss for term in self.terms)
        details = [f"{name}={value!r}" for name, value in options.items() if value is not None]
        details += ["weighted"] * (self.weights is not None) + ["bounded"] * bool(self.bounds)
        described = [
            f"{'identity' if t.operator is None else repr(t.operator)}, "
            f"data {shape_text(t.data.shape)} {t.data.dtype}"
            for t in self.sets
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

    def __init__(self, image: ArrayLike, regularizer: Regularizer) -> None:
        if np.ma.is_masked(image):
            raise ValueError("image has masked values, which diffusion cannot honour: use denoise")
        check.finite_array("image", image, allow_complex=True)
        super().__init__(None, image, checked_regularizer(regularizer))
        self.regularizer.require_smooth()

    def _set_model(self, **stated: Any) -> None:
        super()._set_model(**stated)
        self.beta, self.betas = math.inf, (math.inf,)


def scaled_parts(problem: Problem) -> list[Part]:
    """The parts of its regularizer that count, with β in their scales."""
    scaled = (dataclasses.replace(part, scale=problem.beta * part.scale) for part in problem.parts)
    return [part for part in scaled if part.scale]


def scaled_proximal_parts(problem: Problem) -> list[ProximalPart]:
    """The same for its `ProxOperator`s. A constraint holds at a β of zero too."""
    parts = (part for part in problem.proximal if part.scale and not part.prior.is_denoiser)
    return [dataclasses.replace(part, scale=problem.beta * part.scale) for part in parts]


def _require_solvable(problem: Problem) -> None:
    if not problem.unknowns and any(isinstance(p.operator, BlockRow) for p in problem.all_parts):
        raise TypeError("a regularizer on named unknowns needs a dict for operator too")
    if problem.has_denoiser and any(part.operator is not None for part in problem.proximal):
        raise TypeError("a Denoiser cannot be added to a ProxOperator on an operator's output")


def _model_shape(term: DataTerm, regularizer: Regularizer | None) -> tuple[int, ...]:
    own = term.dims if regularizer is None else regularizer.dims or term.dims
    if not check.fits(term.dims, own):
        source = "data" if term.operator is None else "the operator's input"
        raise ValueError(f"regularizer is for shape {own}, but {source} has shape {term.dims}")
    return tuple(int(side) for side in max(term.dims, own, key=len))
