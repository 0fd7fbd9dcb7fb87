"""Error bars for any `Problem`, from a Gaussian approximation of its posterior."""

from invgd.error_bars.estimate import uncertainty
from invgd.error_bars.outcome import Uncertainty

__all__ = ["Uncertainty", "uncertainty"]
