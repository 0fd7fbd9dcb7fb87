"""How a file is to be restored: the commands' flags, which are also `restore_file`'s keywords."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from invgd import _checks as check
from invgd.io.files import naming
from invgd.io.limits import MAX_PIXELS, MAX_PSF_PIXELS
from invgd.jobs.notation import PARSERS

METHODS = {
    "denoise": ("auto", "diffusion", "hybrid", "nonlocal", "best"),
    "deblur": ("auto", "descent", "split", "nonlocal", "best"),
}
_PATHS = ("psf", "save_psf", "mask", "report", "reference")
_OF_KNOWN_BLUR = ("boundary", "bounds", "spacing", "fix_psf")
_OF_BLUR = ("boundary", "bounds", "saturation", "fix_psf", "no_psf_check", "save_psf")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    psf: Any = None  # A file, a spec or an array.
    blind: int | None = None
    fix_psf: bool = False
    no_psf_check: bool = False
    max_psf_pixels: int = MAX_PSF_PIXELS
    save_psf: str | None = None
    boundary: str = "unknown"
    saturation: Any = "auto"
    bounds: Any = "auto"

    noise: str = "auto"
    sigma: Any = None
    beta: Any = "auto"
    method: str = "auto"
    sharpen: bool = False
    mask: str | None = None
    spacing: Any = None

    float: bool = False
    axes: str | None = None
    channel_axis: int | None = None
    max_pixels: int = MAX_PIXELS
    force: bool = False

    workers: int | None = None
    memory: Any = None
    scheduler: str | None = None
    resume: bool = False
    report: str | None = None
    reference: str | None = None

    def __post_init__(self) -> None:
        """What the recipes do not check themselves."""
        for field in fields(self):
            if field.name != "psf":
                object.__setattr__(self, field.name, _plain(field.name, getattr(self, field.name)))
        for name in _PATHS:
            if isinstance(value := getattr(self, name), os.PathLike):
                object.__setattr__(self, name, os.fspath(value))
            elif name != "psf" and not isinstance(value, str | None):
                raise TypeError(f"{name} must be a file name, got {type(value).__name__}")
        for name in ("blind", "workers", "memory", "max_pixels", "max_psf_pixels"):
            if getattr(self, name) is not None:
                check.integer(name, getattr(self, name))
        check.one_of("method", self.method, METHODS[self.command])
        check.one_of("noise", self.noise, ("auto", "white"))
        if self.axes and self.channel_axis is not None:
            raise ValueError("give axes or channel_axis, not both")
        if self.blind and self.psf is not None:
            raise ValueError("give psf or blind, not both")
        if self.blind and (flag := self._first_given(_OF_KNOWN_BLUR)):
            raise ValueError(f"--{flag.replace('_', '-')} does not go with --blind")
        if self.command == "denoise" and (flag := self._first_given(_OF_BLUR)):
            raise ValueError(f"{flag} is for deblurring: give psf or blind")

    @classmethod
    def of_flags(cls, flags: Mapping[str, Any]) -> "Options":
        return cls(
            **{field.name: flags[field.name] for field in fields(cls) if field.name in flags}
        )

    @property
    def command(self) -> str:
        return "denoise" if self.psf is None and self.blind is None else "deblur"

    @property
    def psf_name(self) -> str:
        return self.psf if isinstance(self.psf, str) else "psf"

    def _first_given(self, names: tuple[str, ...]) -> str | None:
        return next((n for n in names if getattr(self, n) != getattr(Options, n)), None)


def _plain(name: str, value: Any) -> Any:
    """From NumPy's numbers, or from a flag's text, to Python's own, which a record can store."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, str) and value and name in PARSERS:
        with naming(name):
            return PARSERS[name](value)
    if name == "spacing" and isinstance(value, int | float):
        return (value,)
    if name in ("spacing", "bounds") and np.iterable(value):
        return tuple(_plain("", each) for each in value)
    return value
