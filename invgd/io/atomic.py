"""Writing that leaves either a whole file or none."""

import errno
import io
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

EXISTS = "it exists; replace it with --force (overwrite=True in Python)"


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
def scratch_folder(path: Path) -> Iterator[Path]:
    """A hidden folder beside `path`, which lasts as long as the block."""
    folder = _hidden_beside(Path(os.path.realpath(path)))
    try:
        with writing(path):
            folder.mkdir()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def publish_folder(draft: Path, path: Path) -> None:
    """Flush a folder to disk and name it `path`. One that it replaces is left beside `draft`."""
    target, replaced = Path(os.path.realpath(path)), _hidden_beside(draft)
    with writing(path):
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
        try:
            if target.exists():
                target.rename(replaced)
            draft.rename(target)
        finally:
            if replaced.exists() and not target.exists():
                replaced.rename(target)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Make any `OSError` name the output, not a draft of it."""
    try:
        yield
    except OSError as error:
        reason = f"cannot write: {error.strerror or error}"
        raise OSError(error.errno, reason, str(path)) from error


def _hidden_beside(target: Path) -> Path:
    """In the target's folder, so that renaming never crosses file systems."""
    return target.with_name(f".invgd-{os.urandom(6).hex()}.part")


@contextmanager
def _draft(path: Path, overwrite: bool) -> Iterator[tuple[_CheckedStream, Path, Path]]:
    target = Path(os.path.realpath(path))
    draft = _hidden_beside(target)
    try:
        with writing(path):
            _require_available(target, overwrite)
            with _CheckedStream(io.FileIO(draft, "xb")) as stream:
                yield stream, draft, target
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
        raise FileExistsError(errno.EEXIST, EXISTS)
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
