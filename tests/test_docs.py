"""The README and the docs: their code runs, their links lead somewhere, their API is the API."""

import importlib
import re
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


# Each release's programs are kept, and run unless a page of today begins with the same ones.
CURRENT = list(filter(python_blocks, PAGES))
RELEASED = [
    old
    for old in sorted(ROOT.glob("tests/released/manuals/*.md"))
    if not any("".join(python_blocks(new)).startswith("".join(python_blocks(old))) for new in PAGES)
]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("page", CURRENT + RELEASED, ids=lambda page: page.name)
def test_code_runs_from_top_to_bottom_with_no_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page in RELEASED:  # A doubt that a release could not yet tell of breaks no program.
        warnings.filterwarnings("ignore", "the data do not determine beta")
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, page.name, "exec"), names)


def test_links_in_the_readme_exist():
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (ROOT / target).exists()] == []


@pytest.mark.parametrize("module", ["invgd", "invgd.operators", "invgd.solvers", "invgd.io"])
def test_every_export_exists_and_is_in_the_reference(module):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    listed = set(re.findall(r"^::: .*\.(\w+)$", page, re.MULTILINE))
    listed &= set(re.findall(r"^\| `(?:\w+\.)?(\w+)", page, re.MULTILINE))
    package = importlib.import_module(module)
    assert [
        name for name in package.__all__ if name not in listed or not hasattr(package, name)
    ] == []
