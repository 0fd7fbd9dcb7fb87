"""The kernels' cache on disk, which may save time but never changes a result or stops a run.

Numba's own raises on a full disk or a damaged file, and notices a change only in a kernel's own
source file. It has no public way to change that, so this module builds on its internals, and
`jit.py` does without a cache if they have moved.
"""

import functools
import hashlib
import logging
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize, sigutils


class _SealedCode(caching.CompileResultCacheImpl):
    """Machine code with a digest of itself and of all that it was compiled from and for."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # Another name than Numba's, so that an earlier release never meets these files.
        return super().get_filename_base(f"{fullname}.sealed", abiflags)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return _seal(code, compiled.codegen), code

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        seal, code = stored
        is_current = seal == _seal(code, context.codegen())
        return super().rebuild(context, pickle.loads(code)) if is_current else None


class KernelCache(caching.FunctionCache):
    _impl_class = _SealedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or `None` to compile it afresh."""
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            compiled = None
        # After a failed write, the index can name a file that holds another signature.
        wanted = tuple(sigutils.normalize_signature(signature)[0])
        return compiled if compiled and tuple(compiled.signature.args) == wanted else _announce()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            _mention(self.cache_path, getattr(error, "strerror", None) or "it is damaged")


def attach(dispatcher: Any) -> None:
    """Cache what `dispatcher` compiles. Raises `RuntimeError` if no folder is writable."""
    if hasattr(dispatcher, "_cache") and hasattr(caching.FunctionCache, "_impl_class"):
        dispatcher._cache = KernelCache(dispatcher.py_func)


def _seal(code: bytes, codegen: Any) -> bytes:
    made_for = repr((numba.__version__, codegen.magic_tuple())).encode()
    return hashlib.sha256(_SOURCES + made_for + code).digest()


def _digest_of_sources() -> bytes:
    """Of this whole package, since a kernel holds the code of helpers from any of its files."""
    files = sorted(Path(__file__).parent.rglob("[!.]*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


@functools.cache
def _announce() -> None:
    logging.getLogger("invgd.compile").info(
        "Compiling kernels for this machine; later runs reuse them."
    )


@functools.cache
def _mention(folder: str, cause: str) -> None:
    logging.getLogger("invgd.compile").info(
        f"The kernels cannot be kept in {folder} ({cause}), so the next run compiles them again; "
        "NUMBA_CACHE_DIR names another folder."
    )


# Taken at import, so that it stands for the code that runs, whatever is pulled meanwhile.
_SOURCES = _digest_of_sources()
