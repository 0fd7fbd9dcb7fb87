"""Recipes: they take an image and choose the rest, from the same parts that a user has."""

from invgd.imaging.blind import deblur_blind
from invgd.imaging.deblurring import deblur
from invgd.imaging.denoising import denoise
from invgd.imaging.noise import estimate_noise

__all__ = ["deblur", "deblur_blind", "denoise", "estimate_noise"]
