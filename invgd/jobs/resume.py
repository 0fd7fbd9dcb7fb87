"""The work of a run to Zarr until it is finished, and the record that `--resume` checks.

`OUT.zarr.unfinished` is no Zarr store, so no program takes it for the result. It holds
`record.json` and the growing store, which is renamed to `OUT.zarr` after its last tile.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from invgd import io
from invgd.io.atomic import atomic_writer, scratch_folder, writing
from invgd.io.formats import UNFINISHED, ZARR, by_content, by_extension
from invgd.io.formats.zarr import writer as stores
from invgd.jobs import fingerprints
from invgd.jobs.job import Job, Listener
from invgd.jobs.masks import mask_file
from invgd.jobs.options import Options

_FLAGS = ("sigma", "beta", "method", "sharpen", "spacing", "boundary", "saturation", "float")
# Flags that version 1 lacked, at their defaults. Its runs took the noise as white, set no bounds
# and used the PSF as it was.
_LATER_FLAGS = {"noise": "auto", "bounds": "auto", "no_psf_check": False}
# Earlier records lack these, and know their files only by size and time.
_CONTENTS = {"input_contents": "input", "mask_contents": "mask"}
START_AGAIN = "start again with --force and no --resume"


class Record:
    """What a run was asked, the tiles that it cuts, and what it has chosen for each frame."""

    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        # A new name each time, so that the workers of an abandoned run cannot write into this one.
        self.store = folder / f"store-{os.urandom(6).hex()}"
        self.version = stores.VERSION
        self.tile: list[int] = []
        self.frames: list[dict[str, Any]] = []
        #: Whether the tiles that are done are known to come from this very input.
        self.knows_input = True

    @classmethod
    def of_finished(cls, output: Path, settings: dict[str, Any]) -> "Record | None":
        """The record in `output`, if that is the result of this very command."""
        if not output.is_dir() or by_content(output) is not ZARR:
            return None
        saved, record = stores.annotation(output), cls(output, settings)
        if "settings" not in saved or record._difference(saved["settings"]):
            return None
        record._adopt(saved, output)
        return record

    @classmethod
    def beside(cls, output: Path, settings: dict[str, Any], options: Options) -> "Record":
        """The record to go on with: an interrupted run's, or a new one."""
        target = Path(os.path.realpath(output))
        record = cls(target.with_name(target.name + UNFINISHED), settings)
        name = f"{output}{UNFINISHED}"
        if not record._file.exists():
            if record.folder.exists() and any(record.folder.glob("[!.]*")):
                raise ValueError(f"{name} is in the way, and has no record of a run; remove it")
        elif options.resume:
            record._load(name)
        elif options.force:
            record.remove()
        else:
            raise ValueError(f"{name} holds an unfinished run; add --resume, or {START_AGAIN}")
        return record

    @property
    def _file(self) -> Path:
        return self.folder / "record.json"

    def summary(self) -> dict[str, Any]:
        return {"settings": self.settings, "tile": self.tile, "frames": self.frames}

    def note(self, number: int, frame: dict[str, Any]) -> None:
        """Keep a frame's choices, before any of its tiles. A resumed run repeats them."""
        if number < len(self.frames):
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
                difference = self._difference(saved["settings"])
                self._adopt(saved, self.folder / Path(saved["store"]).name)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the record in {name} is damaged; {START_AGAIN}") from error
        if not is_readable:
            raise ValueError(f"{name} is from a later invgd; upgrade, or {START_AGAIN}")
        if difference:
            raise ValueError(f"{name} was begun {difference}; repeat that, or {START_AGAIN}")
        if self.store.name.startswith("store-") and not stores.was_created(self.store):
            shutil.rmtree(self.store, ignore_errors=True)

    def _adopt(self, saved: dict[str, Any], store: Path) -> None:
        self.version, self.store = saved["version"], store
        self.tile, self.frames = list(saved["tile"]), list(saved["frames"])
        self.knows_input = "input_contents" in saved["settings"]

    def _difference(self, saved: dict[str, Any]) -> str | None:
        """How a run with the `saved` settings was asked, if otherwise than this one."""
        saved = _LATER_FLAGS | {key: self.settings[key] for key in _CONTENTS} | saved
        for key, now in self.settings.items():
            if (before := saved.get(key)) == now:
                continue
            is_flag = key in (*_FLAGS, *_LATER_FLAGS, "axes")
            return _as_flag(key, before) if is_flag else f"with another {_CONTENTS.get(key, key)}"
        return None


@contextmanager
def recording(
    output: Path, settings: dict[str, Any], options: Options, listener: Listener
) -> Iterator[Record]:
    """Where the tiles gather. Only those of a Zarr output outlast a failure."""
    if by_extension(output) is not ZARR:
        with scratch_folder(output) as folder:
            yield Record(folder, settings)
        return
    record = Record.beside(output, settings, options)
    try:
        yield record
    except KeyboardInterrupt:
        if record.folder.exists():
            listener.note(f"the finished tiles of {output} are kept; add --resume to go on")
        raise
    record.remove()


def settings_of(job: Job, image: io.Image, psf: NDArray | None, options: Options) -> dict[str, Any]:
    """All that decides the pixels of the result, as JSON gives it back."""
    mask = mask_file(job, options)
    settings = {
        "command": options.command,
        "input": fingerprints.of_stamps(job.source),
        "input_contents": fingerprints.of_contents(job.source),
        "axes": image.axes,
        "mask": fingerprints.of_stamps(mask) if mask else options.mask and "nan",
        "mask_contents": mask and fingerprints.of_contents(mask),
        "psf": None if psf is None else fingerprints.of_value([psf.shape, psf.round(12).tolist()]),
    }
    settings |= {flag: getattr(options, flag) for flag in (*_FLAGS, *_LATER_FLAGS)}
    # As the command line has them.
    settings |= {flag: "none" for flag in ("saturation", "bounds") if settings[flag] is None}
    if options.command == "denoise":
        settings |= {"boundary": None, "saturation": None}
    return json.loads(json.dumps(settings))


def _as_flag(name: str, value: Any) -> str:
    name = name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return f"{'with' if value else 'without'} --{name}"
    return f"with --{name} {','.join(map(str, np.atleast_1d(value)))}"
