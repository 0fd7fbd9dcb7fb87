"""The record of fits along β, which a rule reads and a user can see."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BetaPath:
    """Each array has an entry for each β, from the smallest up.

    Attributes:
        beta: With several weights, which move together here, the first one that was chosen.
        misfit: The root mean square of the weighted residual.
        penalty: R(x); NaN for a `Denoiser`.
        freedom: The degrees of freedom of the fit. A complex datum counts as two.
        score: The estimated mean squared error in predicting new data.
        risk: The same error, summed over the data, in variances of the noise and above its least.
        noise: The noise level that the residual implies.
        models: A row for each model. A large one is folded into 1024 numbers, which keeps the
            distances between rows to a few per cent.
        size: The number of data.
        unknowns: The number of real numbers in the model.
        sigma: The noise level that the risk assumes, or `None` if it takes `noise`.
        unit: The factor that puts twice the objective in the units of `size`·`noise`². It is 1
            for real data under least squares.
        chosen: The β that the rule chose, or `None`.
        results: From `beta_path`, the `Result` at each β.
    """

    beta: NDArray
    misfit: NDArray
    penalty: NDArray
    freedom: NDArray
    score: NDArray
    risk: NDArray
    noise: NDArray
    models: NDArray
    size: float
    unknowns: float = math.inf
    sigma: float | None = None
    unit: float = 1.0
    chosen: Any = None
    results: list[Any] = field(default_factory=list)

    @property
    def cautious_risk(self) -> NDArray:
        """`risk` with df + 3.5·√df for df, since a few noisy data can fake a gain.

        Near the least risk, df does not fall with β: bounds take freedom back as a model turns
        into spikes, but the noise stays fitted.
        """
        freedom = np.nan_to_num(self.freedom)
        spent = np.maximum.accumulate((freedom * (self.risk < 10))[::-1])[::-1].clip(freedom)
        risk = self.risk + 2 * (spent - freedom + 3.5 * np.sqrt(spent + 0.25))
        return risk - risk.min()

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the L-curve, the risk and the degrees of freedom; on `ax`, the L-curve alone."""
        from invgd.solvers.plot import draw_path

        return draw_path(self, ax)

    def __repr__(self) -> str:
        chosen = "" if self.chosen is None else f", chosen {self.chosen:.4g}"
        span = f"from {self.beta[0]:.3g} to {self.beta[-1]:.3g}"
        return f"BetaPath({len(self.beta)} values {span}{chosen})"
