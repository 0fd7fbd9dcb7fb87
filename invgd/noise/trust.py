"""Whether power that is correlated between neighbours is noise, or texture all over the scene.

No spectrum tells them apart, so several signs are weighed by a logistic regression.
"""

import math

import numpy as np
from scipy.special import expit, logit

from invgd.noise.mixture import Fit
from invgd.noise.patches import Patches, frequencies

# Fitted to photographs, textures, print and seeded scenes, clean and under white and correlated
# noise; docs/quality.md names the captured shots among them.
_INTERCEPT = -16.8
_FOR = {"calm": 6.8, "share": 13.3, "count": 1.4, "normality": 17.0}
_AGAINST = {"strength": 1.9, "steepness": 2.4}
_STEEPEST, _BEYOND_STEEPEST = 2.3, 12.0  # The first is that of a Gaussian blur of 1.4 pixels.
_DOUBTFUL, _NOTABLE = (0.05, 0.7), 0.01
_ENOUGH = 320  # Patches side by side. The fit takes no more.


def trust_in(fit: Fit, patches: Patches) -> float:
    """The probability that it is noise."""
    radii = np.linalg.norm(frequencies(patches.sides), axis=0)
    power = fit.raw_power(fit.sides)
    coloured = power.mean() - fit.mix[0]
    signs = {
        # Noise is a floor on which many patches lie, where texture comes and goes.
        "calm": logit(np.clip(fit.calm.sum() / patches.total, 0.01, 0.9)),
        # A little colour on white noise is usually the scene's faintest texture.
        "share": coloured / power.mean(),
        "count": math.log(min(patches.independent, _ENOUGH)),
        # Print and lines make a few large jumps among many small ones.
        "normality": math.log(np.clip(_normality(patches, fit), 0.1, 1)),
        # Texture is much of what an image holds, and keeps rising towards low frequencies.
        "strength": math.log(max(coloured / patches.variance, 1e-3)),
        "steepness": math.log(power[radii <= 0.2].mean() / power[abs(radii - 0.4) < 0.11].mean()),
    }
    odds = sum(signs[name] * weight for name, weight in _FOR.items())
    odds -= sum(signs[name] * weight for name, weight in _AGAINST.items())
    # A smooth random field has every sign of noise, but is wider than any instrument's.
    odds -= _BEYOND_STEEPEST * max(signs["steepness"] - _STEEPEST, 0)
    return patches.density * float(expit(_INTERCEPT + odds))


def is_doubtful(trust: float, fit: Fit, patches: Patches) -> bool:
    """Whether correlated power is kept that may well be noise, and shows beside the picture."""
    coloured = fit.power(fit.sides).mean() - fit.mix[0]
    is_notable = coloured > max(fit.mix[0], _NOTABLE * patches.variance)
    return bool(is_notable and _DOUBTFUL[0] < trust < _DOUBTFUL[1])


def _normality(patches: Patches, fit: Fit) -> float:
    """Geary's ratio, squared, for jumps over two pixels in the calm patches; one if Gaussian."""
    grey = patches.values.mean(axis=0).reshape(-1, *[n for n in patches.sides if n > 1])
    lines = (np.moveaxis(grey, axis, -1) for axis in range(1, grey.ndim))
    jumps = np.hstack([np.abs(v[..., 2:] - v[..., :-2]).reshape(len(v), -1) for v in lines])
    ratios = jumps.mean(axis=1) ** 2 / (np.square(jumps).mean(axis=1) + 1e-30)
    return math.pi / 2 * float(np.average(ratios, weights=fit.calm))
