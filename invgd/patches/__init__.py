"""The built-in denoiser: filtering within groups of similar patches.

It follows Herbreteau and Kervrann's linear combinations of patches (NL-Ridge, 2022; LIChI, 2024).
Arrays are (channel, *grid). They are filtered in `colours`, whose noise is taken as independent.
"""

from invgd.patches.covariance import Covariance
from invgd.patches.schedule import PERIOD, REACH, denoised, refined

__all__ = ["PERIOD", "REACH", "Covariance", "denoised", "refined"]
