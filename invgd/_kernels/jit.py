"""How loops are compiled: serial, free of the GIL, and cached wherever a folder is writable."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough for sums to vectorise. NaN and infinity keep their meaning: they signal a blow-up.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and that allocates nothing.

    It counts no references to its arrays: on short rows that would cost more than the arithmetic.
    So it must not return one, even inside a tuple.
    """
    options |= {"_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(**options, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that becomes part of its caller's loop."""
    return helper(function, forceinline=True)


@inline
def square(value: Any) -> Any:
    """|value|², for real and complex numbers."""
    return value.real * value.real + value.imag * value.imag


class _Announcer(event.Listener):
    """Logs once that a pause is the compiler's. Loading from the cache raises no event."""

    announced = False

    def on_start(self, event: Any) -> None:
        if not self.announced and event.data["dispatcher"].__module__.startswith(__package__):
            self.announced = True
            logging.getLogger("invgd.compile").info(
                "Compiling kernels for this machine; later runs reuse them."
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
