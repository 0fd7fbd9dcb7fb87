"""One input and its output, and whoever is told how the work goes."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeVar

from invgd.io.names import stem_of

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    source: str
    output: Path

    def path(self, template: str) -> Path:
        """A companion file, with `{name}` filled in."""
        return Path(template.replace("{name}", stem_of(self.source)))


class Listener(Protocol):
    shows_progress: bool

    def note(self, message: str) -> None: ...


def counted(items: list[T], unit: str, listener: Listener) -> Iterable[T]:
    """The items, under a progress bar if there are several and someone is watching."""
    if len(items) == 1 or not listener.shows_progress:
        return items
    from tqdm import tqdm

    return tqdm(items, unit=unit, leave=False)
