"""What denoising and deblurring share.

A recipe first chooses everything from a sample: it is then a small immutable plan, which gives the
same treatment to a whole image or to any tile of it.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from invgd import _checks as check
from invgd.imaging import priors
from invgd.imaging.noise import spread_sample
from invgd.imaging.stages import Stages, Stopped
from invgd.imaging.survey import Survey
from invgd.objective import Huber, Problem, Regularizer, Tukey
from invgd.objective.penalties import Penalty
from invgd.objective.problem import checked_beta, checked_regularizer
from invgd.operators import Gradient, NonlocalGradient
from invgd.operators._mixing import ChannelRotation
from invgd.sampling.layout import Layout, Pixels
from invgd.sampling.lazy import is_lazy
from invgd.solvers import GradientDescent, Result
from invgd.solvers._driver import Solver
from invgd.solvers._solve import checked_solver, flow
from invgd.solvers._watch import Callback, checked_callback

Window = tuple[slice, ...]

FEWEST_SATURATED = 4
# The paper's diffusions end near this misfit, in noise levels.
_FLOW_MISFIT = 0.92
_MOST_FLOW_STEPS = 100
_SHARPENING = GradientDescent("sd", tol=0, max_iter=10)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    layout: Layout
    survey: Survey
    method: str
    beta: Any  # In working units once chosen; before that, perhaps the name of a rule.
    sharpen: bool
    regularizer: Regularizer | None
    solver: Solver | None
    # How the image was formed, which tiles must know too.
    psf: Any = None
    boundary: str = "unknown"
    saturation: float | str | None = None

    @classmethod
    def plan(
        cls,
        layout: Layout,
        image: Any,
        mask: Any,
        *,
        sigma: float | None,
        beta: float | str,
        regularizer: Regularizer | None,
        solver: Solver | None,
        centre: bool = True,
        amplifies: bool = False,
        **options: Any,
    ) -> Self:
        """Check the options, survey the image and choose β.

        If the recipe `amplifies` errors, those of rounding and compression count as noise.
        """
        sigma = None if sigma is None else check.non_negative("sigma", sigma)
        beta, solver = checked_beta(beta), checked_solver(solver)
        if regularizer is not None:
            if options["method"] == "nonlocal":
                raise ValueError(
                    "regularizer cannot be given with method='nonlocal', which makes its own"
                )
            priors.require_fit(checked_regularizer(regularizer), image.shape)
            centre &= priors.is_portable(regularizer, layout)
        sample = spread_sample(layout, image, mask)
        survey = Survey.of(sample, sigma, centre=centre, free=regularizer is None, stored=amplifies)
        beta = beta if isinstance(beta, str) else beta / survey.unit
        plan = cls(
            layout=layout,
            survey=survey,
            beta=beta,
            regularizer=regularizer,
            solver=solver,
            **options,
        )
        if is_lazy(image) and not plan.is_portable:
            raise ValueError(
                "regularizer must be made of Gradient and Hessian terms for a Dask image: "
                "other operators cannot be cut into tiles"
            )
        if not isinstance(beta, str):
            return plan
        sample = plan.sample(image, mask, sample) if plan.is_portable else plan.whole(image, mask)
        survey, sample = survey.where_the_noise_is(sample)
        return replace(plan, beta=replace(plan, survey=survey)._choose_beta(sample))

    @property
    def is_portable(self) -> bool:
        return self.regularizer is None or priors.is_portable(self.regularizer, self.layout)

    def sample(self, image: Any, mask: Any, surveyed: Pixels) -> Pixels:
        """The pixels to choose β on."""
        return surveyed

    def whole(self, image: NDArray, mask: NDArray | None) -> Pixels:
        return self.layout.pixels(image[None], None if mask is None else mask[None])

    def _choose_beta(self, sample: Pixels) -> float | str:
        """β; or still the rule's name, for a method that finds β in its stages or has none."""
        raise NotImplementedError

    def window(self, shape: tuple[int, ...]) -> Window:
        """Where pixels of this shape lie in the model."""
        return (slice(None),)

    def restore(self, pixels: Pixels, stages: Stages) -> None:
        """Run the stages on these pixels."""
        raise NotImplementedError

    def __call__(self, image: Any, mask: Any, callback: Callback | None, progress: bool) -> Result:
        pixels = self.whole(image, mask)
        window = self.window(pixels.values.shape)

        def convert(result: Result) -> Result:
            unit, history = self.survey.unit, dict(result.history)
            history["misfit"] = unit * history["misfit"]
            return replace(
                result,
                x=self.layout.image(self.survey.restored(np.ascontiguousarray(result.x[window]))),
                beta=None if result.beta is None else unit * result.beta,
                sigma=unit * self.survey.sigma,
                history=history,
                psf=self.psf,
                _channel_axis=self.layout.channel_axis,
            )

        checked_callback(callback)
        stages = Stages(
            callback and (lambda result: callback(convert(result))), progress, warns=True
        )
        with suppress(Stopped):
            self.restore(pixels, stages)
        return stages.outcome(convert)

    def _problem(
        self,
        operator: Any,
        data: NDArray,
        valid: NDArray | None,
        regularizer: Regularizer,
        saturation: float | None = None,
    ) -> tuple[Problem, NDArray]:
        """The problem for centred and filled data, and its start, in the principal colours."""
        start = self.survey.rotated(data)
        by_channel = saturation is not None or (valid is not None and (valid != valid[:1]).any())
        if self.survey.colours is not None and by_channel:
            to_image = ChannelRotation(data.shape, self.survey.colours.T)
            operator = to_image if operator is None else to_image @ operator
        else:
            data = start
        options: dict[str, Any] = {"beta": self.beta, "saturation": saturation}
        options["sigma"] = self.survey.sigma if self.survey.sigma_is_sure else None
        # Set afterwards, so that the filled values stay and no copy is made.
        weights = None if valid is None else np.ascontiguousarray(valid)
        return Problem(operator, data, regularizer, **options)._with(weights=weights), start

    def _penalised(
        self, kind: Any, dims: tuple[int, ...], penalty: Penalty, **options: Any
    ) -> Regularizer:
        """A penalty on differences of this kind, with the channels coupled."""
        operator = kind(dims, axes=self.layout.axes, spacing=self.layout.spacing, **options)
        return Regularizer(
            operator, penalty, channel_axis=0, channel_weights=self.survey.colour_weights
        )

    def _users(self, dims: tuple[int, ...], window: Window) -> Regularizer | None:
        given = self.regularizer
        return given and priors.carried_over(given, self.layout, dims, window)

    def _papers(self, dims: tuple[int, ...]) -> Regularizer:
        return self._penalised(Gradient, dims, Huber())

    def _nonlocal(self, pilot: NDArray, penalty: Penalty, sigma: float) -> Regularizer:
        """A penalty on the differences between the patches that look alike in `pilot`."""
        # A sample's tiles, end to end.
        stacked = pilot.reshape(len(pilot), 1, -1, *pilot.shape[3:])
        operator = NonlocalGradient(stacked, sigma=sigma, channel_axis=0)
        weights = self.survey.colour_weights
        return Regularizer(operator, penalty, channel_axis=0, channel_weights=weights)

    def _smoothed(
        self, data: NDArray, regularizer: Regularizer, stages: Stages, solver: Solver | None = None
    ) -> NDArray:
        """The paper's diffusion, by default until it has removed about as much as the noise."""
        solver = solver or _UntilMisfit(
            "sd", tol=0, max_iter=_MOST_FLOW_STEPS, misfit=_FLOW_MISFIT * self.survey.sigma
        )
        return stages.solve("diffusion", flow(data, regularizer), solver, data)

    def _sharpened(self, x: NDArray, stages: Stages, data: NDArray | None = None) -> NDArray:
        """Tukey's diffusion from x. Its misfit is the distance from `data`, or else from x."""
        tukey = self._penalised(Gradient, x.shape, Tukey())
        return stages.solve("sharpen", flow(x if data is None else data, tukey), _SHARPENING, x)


@dataclass(frozen=True, kw_only=True)
class _UntilMisfit(GradientDescent):
    misfit: float

    def _moves(self, state: Any, history: Any) -> Any:
        moves = super()._moves(state, history)
        while state.misfit() < self.misfit:
            yield next(moves)


def filled(values: NDArray, valid: NDArray | None) -> NDArray:
    """`values`, overwritten where they are not valid by the nearest valid one, or zero."""
    if valid is not None:
        from scipy.ndimage import distance_transform_edt

        for tile in np.ndindex(values.shape[:2]):
            if not valid[tile].any():
                values[tile] = 0
            elif not valid[tile].all():
                nearest = distance_transform_edt(
                    ~valid[tile], return_distances=False, return_indices=True
                )
                values[tile] = values[tile][tuple(nearest)]
    return values
