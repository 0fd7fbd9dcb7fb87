"""The plans that the recipes run: what each minimises, and what it chooses from the image."""

from typing import Any

import invgd


def __getattr__(name: str) -> Any:
    """Programs may import the recipes from here too."""
    if name in ("deblur", "deblur_blind", "denoise", "estimate_noise"):
        return getattr(invgd, name)
    raise AttributeError(f"module 'invgd.imaging' has no attribute {name!r}")
