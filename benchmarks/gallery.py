"""Rerun the gallery and the paper's experiments, and refresh their pictures and tables in the docs.

`python benchmarks/gallery.py` runs them all; `python benchmarks/gallery.py mri paper` runs two.
"""

import argparse
import contextlib
import io
import os
import re
import runpy
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import DOCS, publish
from PIL import Image

from invgd import cli, uncertainty

EXAMPLES = DOCS.parent / "examples"


def gallery() -> list[str]:
    """The examples that have a table in the gallery."""
    page = (DOCS / "gallery.md").read_text(encoding="utf-8")
    return [path.stem for path in sorted(EXAMPLES.glob("*.py")) if f"<!-- {path.stem} -->" in page]


def refresh_example(name: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(EXAMPLES / f"{name}.py"))
    labels, scores = zip(*re.findall(r"(.+): (.+)", printed.getvalue()), strict=True)
    publish("gallery.md", name, labels, [scores])


def refresh_paper() -> None:
    replay = runpy.run_path(str(EXAMPLES / "paper.py"))["replay"]
    for name, rows in replay().items():
        publish("paper.md", name, list(rows[0]), [list(row.values()) for row in rows])
    # The paper's images are not ours to distribute, so the pictures are drawn on stand-ins.
    with mock.patch.dict(os.environ, INVGD_DATA=""):
        replay()


def refresh_readme() -> None:
    """Draw what the README's own code computes."""
    from showcase import draw, psnr

    names: dict[str, Any] = {}
    page = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    exec(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[0], names)
    truth, result = names["truth"], names["result"]
    data = np.zeros(truth.shape)
    data.flat[names["seen"]] = names["b"]
    panels = {"truth": truth, "b: blurred, 3 in 4 missing": data}
    panels[f"result.x: {psnr(result, truth):.1f} dB"] = result
    limits = dict.fromkeys(panels, (0, 255))
    panels["uncertainty(problem, result).std"] = uncertainty(names["problem"], result).std
    draw("readme", panels, limits)


def keep(picture: Path) -> None:
    """Copy a picture into the docs with a palette, which makes it about a third of the size."""
    with Image.open(picture) as image:
        reduced = image.convert("RGB")
        if picture.stem != "demo":  # No palette holds both its greys and its colour scale.
            reduced = reduced.quantize(128)
        reduced.save(DOCS / "images" / picture.name, optimize=True)


def main() -> None:
    known = [*gallery(), "paper", "blind_clock", "readme", "demo"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no such example: {', '.join(sorted(unknown))}")

    os.environ.pop("INVGD_SMALL", None)
    if folder := os.environ.get("INVGD_DATA"):
        os.environ["INVGD_DATA"] = str(Path(folder).resolve())  # The scripts run elsewhere.
    sys.path.append(str(EXAMPLES))
    for name in names:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            if name == "paper":
                refresh_paper()
            elif name == "readme":
                refresh_readme()
            elif name == "demo":
                cli.main(["demo", "-o", "demo.png"])
            elif name == "blind_clock":  # It has no truth to score against.
                runpy.run_path(str(EXAMPLES / "blind_clock.py"))
            else:
                refresh_example(name)
            for picture in Path().glob("*.png"):
                keep(picture)


if __name__ == "__main__":
    main()
