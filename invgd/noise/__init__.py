"""The noise in an image, and its measurement."""

from invgd.noise.model import Noise

__all__ = ["Noise"]
