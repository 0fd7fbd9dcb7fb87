"""Writing that leaves either a whole file or none."""

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


class _CheckedStream(io.BufferedWriter):
    """Hides its descriptor. Given one, NumPy writes to it directly and can miss a full disk."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")

    def sync(self) -> None:
        self.flush()
        os.fsync(super().fileno())


@contextmanager
def atomic_writer(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """A stream whose contents take the name `path` once the block has ended well."""
    with _draft(path, overwrite) as (stream, draft, target):
        yield stream
        stream.sync()
        stream.close()
        if overwrite:
            with suppress(OSError):
                shutil.copymode(target, draft)
            draft.replace(target)
        else:
            _publish_new(draft, target)


def require_writable(path: Path, *, overwrite: bool) -> None:
    """Fail now if `atomic_writer` would fail later. Only a real attempt tells on every disk."""
    with _draft(path, overwrite):
        pass


@contextmanager
def _draft(path: Path, overwrite: bool) -> Iterator[tuple[_CheckedStream, Path, Path]]:
    """A hidden file beside the target, so that renaming it never crosses file systems."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".invgd-{os.urandom(6).hex()}.part")
    try:
        _require_available(target, overwrite)
        with _CheckedStream(io.FileIO(draft, "xb")) as stream:
            yield stream, draft, target
    except OSError as error:
        reason = f"cannot write: {error.strerror or error}"
        raise OSError(error.errno, reason, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _require_available(target: Path, overwrite: bool) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist")
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(errno.EINVAL, "it is a folder or a device")
    if not overwrite:
        raise FileExistsError(
            errno.EEXIST, "it exists; replace it with --force (overwrite=True in Python)"
        )
    if not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "it is read-only")


def _publish_new(draft: Path, target: Path) -> None:
    try:
        # Unlike a rename, a link cannot replace a file that has appeared in the meantime.
        os.link(draft, target)
    except OSError:
        # That has happened, or this file system has no links.
        _require_available(target, overwrite=False)
        draft.replace(target)
