"""The work of a run to Zarr until it is finished, and the record that `--resume` checks.

`OUT.zarr.unfinished` is no Zarr store, so no program takes it for the result. It holds
`record.json` and the growing store, which is renamed to `OUT.zarr` after its last tile.
"""

import hashlib
import json
import math
import os
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import io
from invgd.io.atomic import atomic_writer, scratch_folder, writing
from invgd.io.files import split_variable
from invgd.io.formats import UNFINISHED, ZARR, by_content, by_extension
from invgd.io.formats import zarr as stores
from invgd.io.windowed import files_of
from invgd.jobs.job import Job, Listener
from invgd.jobs.masks import mask_file

_FLAGS = ("sigma", "beta", "method", "sharpen", "spacing", "boundary", "saturation", "float")
# Flags that version 1 lacked, at their defaults. Its runs took the noise as white, set no bounds
# and used the PSF as it was.
_LATER_FLAGS = {"noise": "auto", "bounds": "auto", "no_psf_check": False}
_START_AGAIN = "start again with --force and no --resume"


class Record:
    """What a run was asked, the tiles that it cuts, and what it has chosen for each frame."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        # A new name each time, so that the workers of an abandoned run cannot write into this one.
        self.store = folder / f"store-{os.urandom(6).hex()}"
        self.version = stores.VERSION
        self.tile: list[int] = []
        self.frames: list[dict[str, Any]] = []

    @classmethod
    def beside(cls, output: Path, settings: dict[str, Any], args: Namespace) -> "Record":
        """The record to go on with: an interrupted run's, or a new one."""
        target = Path(os.path.realpath(output))
        record = cls(target.with_name(target.name + UNFINISHED), settings)
        name = f"{output}{UNFINISHED}"
        if not record._file.exists():
            if record.folder.exists() and any(record.folder.glob("[!.]*")):
                raise ValueError(f"{name} is in the way, and has no record of a run; remove it")
        elif args.resume:
            record._load(name)
        elif args.force:
            record.remove()
        else:
            raise ValueError(f"{name} holds an unfinished run; add --resume, or {_START_AGAIN}")
        return record

    @property
    def _file(self) -> Path:
        return self.folder / "record.json"

    def summary(self) -> dict[str, Any]:
        return {"settings": self.settings, "tile": self.tile, "frames": self.frames}

    def note(self, number: int, frame: dict[str, Any]) -> None:
        """Keep a frame's choices, before any of its tiles. A resumed run must repeat them."""
        if number < len(self.frames):
            before = self.frames[number]
            if not all(_close(frame[name], before[name]) for name in ("sigma", "beta")):
                raise ValueError(f"σ or β has changed since the run was begun; {_START_AGAIN}")
            return
        self.frames.append(frame)
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
        saved = {"version": self.version, "store": self.store.name, **self.summary()}
        with atomic_writer(self._file, overwrite=True) as stream:
            stream.write(json.dumps(saved).encode())

    def remove(self) -> None:
        """The record goes last: without it, what is left could not be told from a user's files."""
        for store in self.folder.glob("store-*"):
            shutil.rmtree(store, ignore_errors=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _load(self, name: str) -> None:
        try:
            saved = json.loads(self._file.read_bytes())
            if is_readable := saved["version"] <= stores.VERSION:
                self.version, settings = saved["version"], _LATER_FLAGS | saved["settings"]
                self.store = self.folder / Path(saved["store"]).name
                self.tile, self.frames = list(saved["tile"]), list(saved["frames"])
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the record in {name} is damaged; {_START_AGAIN}") from error
        if not is_readable:
            raise ValueError(f"{name} is from a later invgd; upgrade, or {_START_AGAIN}")
        for key, now in self.settings.items():
            if (before := settings.get(key)) != now:
                is_flag = key in (*_FLAGS, *_LATER_FLAGS, "axes")
                how = _as_flag(key, before) if is_flag else f"with another {key}"
                raise ValueError(f"{name} was begun {how}; repeat that, or {_START_AGAIN}")


@contextmanager
def recording(
    output: Path, settings: dict[str, Any], args: Namespace, listener: Listener
) -> Iterator[Record]:
    """Where the tiles gather. Only those of a Zarr output outlast a failure."""
    if by_extension(output) is not ZARR:
        with scratch_folder(output) as folder:
            yield Record(folder, settings)
        return
    record = Record.beside(output, settings, args)
    try:
        yield record
    except KeyboardInterrupt:
        if record.folder.exists():
            listener.note(f"the finished tiles of {output} are kept; add --resume to go on")
        raise
    record.remove()


def finished_earlier(output: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """The record in `output`, if that is the result of this very command."""
    if not output.is_dir() or by_content(output) is not ZARR:
        return None
    record = stores.annotation(output)
    return record if _LATER_FLAGS | record.get("settings", {}) == settings else None


def settings_of(job: Job, image: io.Image, psf: NDArray | None, args: Namespace) -> dict[str, Any]:
    """All that decides the pixels of the result, as JSON gives it back."""
    mask = mask_file(job, args)
    settings = {
        "command": args.command,
        "input": _fingerprint(job.source),
        "axes": image.axes,
        "mask": _fingerprint(mask) if mask else args.mask and "nan",
        "psf": None if psf is None else _digest([psf.shape, np.round(psf, 12).tolist()]),
    }
    flags = dict.fromkeys(_FLAGS) | _LATER_FLAGS
    settings |= {flag: getattr(args, flag, default) for flag, default in flags.items()}
    return json.loads(json.dumps(settings))


def _as_flag(name: str, value: Any) -> str:
    name = name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"{'with' if value else 'without'} --{name}"
    return f"with --{name} {','.join(map(str, np.atleast_1d(value)))}"


def _fingerprint(source: str) -> str:
    """From the sizes and times of its files: reading a terabyte to check it would take too long."""
    path, variable = split_variable(source)
    stats = ((file.relative_to(path).as_posix(), file.stat()) for file in files_of(path))
    return _digest([variable, sorted((name, s.st_size, s.st_mtime_ns) for name, s in stats)])


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _close(now: float | None, before: float | None) -> bool:
    return math.isclose(now or 0, before or 0, rel_tol=1e-3)
