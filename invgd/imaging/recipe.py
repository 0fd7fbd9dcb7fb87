"""What denoising and deblurring share.

A recipe first chooses everything from a sample: it is then a small immutable plan, which gives the
same treatment to a whole image or to any tile of it. No other choice depends on whether β was
given, so that passing a result's β back repeats it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgd.imaging import priors
from invgd.imaging.best import Refinement, WorkingPrior
from invgd.imaging.source import Source, noise_of
from invgd.imaging.stages import Stages, Stopped
from invgd.imaging.statistics import Statistics
from invgd.noise import Noise, defects
from invgd.noise.content import content_reach, prominence, widened
from invgd.noise.field import LEVEL_BOX, Repair
from invgd.objective import Denoiser, Huber, Problem, Regularizer, Tukey
from invgd.objective.betas import checked_beta
from invgd.objective.functions.penalties import Penalty
from invgd.objective.problem import Flow
from invgd.objective.regularizer import checked_regularizer
from invgd.operators import Gradient, NonlocalGradient
from invgd.operators.mixing import ChannelRotation
from invgd.sampling.layout import Layout, Pixels, filled
from invgd.sampling.lazy import is_lazy
from invgd.solvers import (
    Callback,
    GradientDescent,
    Result,
    Solver,
    checked_callback,
    checked_solver,
)

Window = tuple[slice, ...]

FEWEST_SATURATED = 4
_FEWEST_CONTENT = 30  # Pixels, for a β of their own.
_LEAST_VARIANCE = 0.01  # Of the mean one, so that no datum outweighs all others.
# The paper's diffusions end near this misfit, in noise levels.
_FLOW_MISFIT = 0.92
_MOST_FLOW_STEPS = 100
_SHARPENING = GradientDescent("sd", tol=0, max_iter=10)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    layout: Layout
    statistics: Statistics
    method: str
    beta: Any  # In working units once chosen; before that, perhaps the name of a rule.
    sharpen: bool
    regularizer: Regularizer | None
    solver: Solver | None
    #: Whether the plan may choose its prior, and treat an empty ground apart from the content.
    adapts: bool
    is_smooth: bool = False  # Whether it has chosen the prior for smooth images.
    ground_weight: float = 1.0  # Of the data where there is only noise, beside the content's.
    denoiser: Denoiser | None = None  # A user's, for `method="best"`.
    refinement: Refinement | None = None  # Once chosen for that method, if there is noise.
    # How the image was formed, which tiles must know too.
    psf: Any = None
    boundary: str = "unknown"
    saturation: float | str | None = None

    @classmethod
    def measured(
        cls,
        layout: Layout,
        image: Any,
        mask: Any,
        *,
        noise: Noise | str,
        sigma: float | None,
        beta: float | str,
        regularizer: Regularizer | None,
        solver: Solver | None,
        centre: bool = True,
        **options: Any,
    ) -> tuple[Self, Source]:
        """Check the options and measure the image. What is still to be chosen is left open."""
        beta, solver = checked_beta(beta), checked_solver(solver)
        is_portable = True
        if isinstance(regularizer, Denoiser) and options["method"] in ("auto", "best"):
            foreign = None if regularizer.function is None else regularizer
            regularizer, options = None, options | {"method": "best", "denoiser": foreign}
        if regularizer is not None:
            regularizer = checked_regularizer(regularizer)
            priors.require_fit(regularizer, image.shape, options["method"])
            is_portable = priors.is_portable(regularizer, layout)
        if is_lazy(image) and not is_portable:
            raise ValueError(
                "regularizer must be made of Gradient and Hessian terms for a Dask image: "
                "other operators cannot be cut into tiles"
            )
        field, overview, places = noise_of(layout, image, mask, noise, sigma, options.get("psf"))
        measured = field.repair(overview).measured()
        free = regularizer is None
        statistics = Statistics.of(measured, field, centre=centre and is_portable, free=free)
        is_ours = regularizer is None and solver is None and options["method"] in ("auto", "best")
        plan = cls(
            layout=layout,
            statistics=statistics,
            beta=beta if isinstance(beta, str) else beta / statistics.unit,
            regularizer=regularizer,
            solver=solver,
            adapts=is_ours and noise != "white",
            **options,
        )
        return plan, Source(
            layout, image, mask, overview, places, is_whole=not is_portable,
            is_trusting=noise == "white",
        )  # fmt: skip

    def window(self, shape: tuple[int, ...]) -> Window:
        """Where pixels of this shape lie in the model."""
        return (slice(None),)

    def reach(self) -> NDArray:
        """How far round a pixel its repair and its weight look, along each spatial axis."""
        noise, ndim = self.statistics.noise, len(self.layout.grid)
        level = LEVEL_BOX[ndim] // 2 * bool(noise.curves)
        reach = np.full(ndim, level + content_reach(ndim) * (self.ground_weight < 1))
        reach[-2:] = np.maximum(reach[-2:], defects.REACH * (noise.rule is not None))
        return reach

    def restore(self, repair: Repair, stages: Stages) -> None:
        """Run the stages on these pixels."""
        raise NotImplementedError

    def finished(self, model: NDArray, repair: Repair) -> NDArray:
        """The working array in the image's units that a model stands for."""
        given = repair.pixels.values
        values = self.statistics.restored(np.ascontiguousarray(model[self.window(given.shape)]))
        if repair.blank is not None:
            np.copyto(values, given, where=repair.blank)
        return values

    def told(self, result: Result, x: Any, defect_count: int | None) -> Result:
        """A stage's result in the image's terms."""
        unit, field = self.statistics.unit, self.statistics.noise
        return replace(
            result,
            x=x,
            beta=None if result.beta is None else unit * result.beta,
            sigma=field.sigma,
            noise=Noise(field.sigma, defect_count=defect_count, field=field),
            history=result.history | {"misfit": unit * result.history["misfit"]},
            psf=self.psf,
            _channel_axis=self.layout.channel_axis,
        )

    def __call__(self, image: Any, mask: Any, callback: Callback | None, progress: bool) -> Result:
        values, valid = self.layout.whole(image, mask)
        repair = self.statistics.noise.repair(Pixels(np.ascontiguousarray(values), valid))
        count = None if self.statistics.noise.rule is None else repair.defect_count

        def convert(result: Result) -> Result:
            return self.told(result, self.layout.image(self.finished(result.x, repair)), count)

        checked_callback(callback)
        stages = Stages(
            callback and (lambda result: callback(convert(result))), progress, warns=True
        )
        with suppress(Stopped):
            self.restore(repair, stages)
        return stages.outcome(convert)

    def _weights(self, pixels: Pixels, variance: NDArray | None, power: float) -> NDArray | None:
        """Of each datum: lower where its relative `variance` is higher, and on an empty ground."""
        weights = None
        if variance is not None:
            if self.statistics.colours is not None:  # The principal colours mix the channels.
                variance = variance.mean(axis=0, keepdims=True)
            weights = np.log(variance.clip(_LEAST_VARIANCE))  # Thrice as quick as a power.
            np.exp(weights * np.float32(-power), out=weights)
        if self.ground_weight < 1:
            ground = self._weights_by_light(prominence(self.statistics.noise, pixels))[None]
            weights = ground if weights is None else weights * ground
        if weights is None:
            return pixels.valid
        weights = np.broadcast_to(weights, pixels.values.shape).astype(
            pixels.values.dtype, order="C"
        )
        return weights if pixels.valid is None else weights * pixels.valid

    def levels(self, pixels: Pixels) -> NDArray:
        """Values to look the noise's variance up by."""
        has_gaps = pixels.valid is not None and self.statistics.noise.curves
        return filled(pixels.values.copy(), pixels.valid) if has_gaps else pixels.values

    def regions(
        self, sample: Repair, source: Source, apart: bool
    ) -> tuple[list[NDArray | None], list[float]]:
        """What to judge β on, with its share of the image: all data, or content and ground."""
        measured = sample.measured()
        if not (apart and source.is_mostly_empty):
            return [measured.valid], [1.0]
        content = self._content(measured)[None]
        known = True if measured.valid is None else measured.valid
        if np.count_nonzero(content & known) < _FEWEST_CONTENT or content.all():
            return [measured.valid], [1.0]
        share = float(self._content(source.overview).mean())
        return [content & known, ~content & known], [share, 1 - share]

    def _content(self, pixels: Pixels) -> NDArray:
        return widened(prominence(self.statistics.noise, pixels) > 1)

    def _weights_by_light(self, prominence: NDArray) -> NDArray:
        """For a mostly empty image: `ground_weight` on its ground, and more on its content."""
        raise NotImplementedError

    def _least_squares(
        self,
        operator: Any,
        data: NDArray,
        weights: NDArray | None,
        regularizer: Regularizer,
        saturation: float | None = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> tuple[Problem, NDArray]:
        """The problem for centred and filled data, and its start, in the principal colours."""
        start = self.statistics.rotated(data)
        if self.statistics.colours is not None and _is_by_channel(weights, saturation):
            to_image = ChannelRotation(data.shape, self.statistics.colours.T)
            operator = to_image if operator is None else to_image @ operator
        else:
            data = start
        sigma = None if self.statistics.noise.is_rough else self.statistics.sigma
        options: Any = {
            "sigma": sigma,
            "weights": weights,
            "saturation": saturation,
            "bounds": bounds,
        }
        return Problem(operator, data, regularizer, beta=self.beta, **options), start

    def as_data(self, problem: Problem, values: NDArray) -> NDArray:
        """Values in the image's colours, in those of the problem's data."""
        values = values.astype(problem.data.dtype, copy=False)
        is_mixed = _is_by_channel(problem.weights, problem.saturation)
        return values if is_mixed else self.statistics.rotated(values)

    def _regularizer(
        self, kind: Any, dims: tuple[int, ...], penalty: Penalty, **options: Any
    ) -> Regularizer:
        """A penalty on differences of this kind, with the channels coupled."""
        operator = kind(dims, axes=self.layout.axes, spacing=self.layout.spacing, **options)
        return Regularizer(
            operator, penalty, channel_axis=0, channel_weights=self.statistics.colour_weights
        )

    def _working_prior(self, **known: Any) -> WorkingPrior:
        return WorkingPrior(
            layout=self.layout, statistics=self.statistics, foreign=self.denoiser, **known
        )

    def _given_prior(self, dims: tuple[int, ...], window: Window) -> Regularizer | None:
        given = self.regularizer
        return given and priors.carried_over(given, self.layout, dims, window)

    def _paper_prior(self, dims: tuple[int, ...]) -> Regularizer:
        return self._regularizer(Gradient, dims, Huber())

    def _nonlocal(self, pilot: NDArray, penalty: Penalty, sigma: float) -> Regularizer:
        """A penalty on the differences between the patches that look alike in `pilot`."""
        # A sample's tiles, end to end.
        stacked = pilot.reshape(len(pilot), 1, -1, *pilot.shape[3:])
        operator = NonlocalGradient(stacked, sigma=sigma, channel_axis=0)
        operator.dims, operator.dimsd = pilot.shape, (operator.dimsd[0], *pilot.shape)
        weights = self.statistics.colour_weights
        return Regularizer(operator, penalty, channel_axis=0, channel_weights=weights)

    def _smoothed(
        self, data: NDArray, regularizer: Regularizer, stages: Stages, solver: Solver | None = None
    ) -> NDArray:
        """The paper's diffusion, by default until it has removed about as much as the noise."""
        solver = solver or _UntilMisfit(
            "sd", tol=0, max_iter=_MOST_FLOW_STEPS, misfit=_FLOW_MISFIT * self.statistics.sigma
        )
        return stages.solve("diffusion", Flow(data, regularizer), solver, data)

    def _sharpened(self, x: NDArray, stages: Stages, data: NDArray | None = None) -> NDArray:
        """Tukey's diffusion from x. Its misfit is the distance from `data`, or else from x."""
        tukey = self._regularizer(Gradient, x.shape, Tukey())
        return stages.solve("sharpen", Flow(x if data is None else data, tukey), _SHARPENING, x)


def _is_by_channel(weights: NDArray | None, saturation: float | None) -> bool:
    """Whether the data must stay in the image's colours, as each is weighted on its own."""
    return saturation is not None or (weights is not None and bool((weights != weights[:1]).any()))


@dataclass(frozen=True, kw_only=True)
class _UntilMisfit(GradientDescent):
    misfit: float

    def moves(self, state: Any) -> Any:
        moves = super().moves(state)
        while state.misfit() < self.misfit:
            yield next(moves)
