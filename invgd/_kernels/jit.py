"""How loops are compiled: serial, free of the GIL, and cached wherever a folder is writable."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

try:
    from invgd._kernels.cache import attach as _attach_cache
except (AttributeError, ImportError):  # It builds on Numba's internals, which may have moved.
    _attach_cache = None  # type: ignore[assignment]

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough for sums to vectorise. NaN and infinity keep their meaning: they signal a blow-up.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of Numba's undocumented options that this release has. They only add speed."""
    known = getattr(getattr(numba.njit(lambda: None), "targetdescr", None), "options", None)
    return {name: value for name, value in options.items() if hasattr(known, name)}


# A wrapper that nothing calls would hold one more copy of the loops for LLVM to optimise.
_OPTIONS |= _if_known(no_cfunc_wrapper=True)
_LEAN_OPTIONS = _if_known(_nrt=False, no_cpython_wrapper=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if _attach_cache is not None:
        with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
            _attach_cache(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call, and that allocates nothing.

    It counts no references to its arrays: on short rows that would cost more than the arithmetic.
    So it must not return one, even inside a tuple.
    """
    return numba.njit(**options, **_LEAN_OPTIONS, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that becomes part of its caller's loop."""
    return helper(function, forceinline=True)


@inline
def square(value: Any) -> Any:
    """|value|², for real and complex numbers."""
    return value.real * value.real + value.imag * value.imag
