"""Saving a figure. Matplotlib is imported only by the modules that draw one."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from invgd.io.atomic import atomic_writer, require_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTENSIONS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def require_figure_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _EXTENSIONS:
        raise ValueError(f"{path}: a figure's extension must be one of {', '.join(_EXTENSIONS)}")
    require_writable(path, overwrite=overwrite)


def save_figure(figure: "Figure", path: Path, *, overwrite: bool) -> None:
    with warnings.catch_warnings(), atomic_writer(path, overwrite=overwrite) as stream:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # For a name in another script.
        figure.savefig(stream, format=path.suffix.lower()[1:], dpi=figure.dpi)
