"""Help, mistakes, and what reaches the terminal."""

import logging
import re
import shlex
import shutil
import signal
import subprocess
import sys
from io import BytesIO, TextIOWrapper
from pathlib import Path

import pytest

import invgd
from invgd.cli import arguments, main
from invgd.cli.console import Console
from invgd.io import limits
from invgd.io.formats import png


@pytest.fixture
def no_solve(monkeypatch):
    """For mistakes that must be found before the solve."""
    for name in ("denoise", "deblur", "deblur_blind"):
        monkeypatch.setitem(vars(invgd), name, lambda *_, **__: pytest.fail("it solved"))


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "invgd", "deblur", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--psf" in run.stdout
    assert not re.search("numpy|matplotlib|tqdm", run.stderr)


def test_version(cli):
    assert cli("--version").out == f"invgd {invgd.__version__}\n"


@pytest.mark.parametrize("command", ["denoise", "deblur", "degrade", "psf", "demo"])
def test_examples_in_the_help_parse_and_every_flag_is_documented(cli, command):
    flags, examples = cli(f"{command} --help").out.split("examples:")
    for example in examples.strip().splitlines():
        assert arguments.build_parser().parse_args(shlex.split(example)[1:]).command == command
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [flag for flag in re.findall(r"--[a-z-]+", flags) if flag not in manual] == []


def test_the_help_states_the_real_limits():
    assert arguments.MAX_PIXELS == limits.MAX_PIXELS
    assert arguments.MAX_PSF_PIXELS == limits.MAX_PSF_PIXELS


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("", 2, "COMMAND"),
        ("denoise noisy.png", 2, "--output"),
        ("deblur noisy.png -o a.png", 2, "--psf --blind"),
        ("denoise noisy.png -o a.png --beta -1", 2, "must not be negative"),
        ("denoise noisy.png -o a.png --sigma nan", 2, "expected a number"),
        ("denoise noisy.png -o a.png --axes YY", 2, "distinct letters"),
        ("denoise gone.png -o a.png", 1, "gone.png: no such file"),
        ("denoise . -o a.png", 1, ".: is a directory"),
        ("denoise noisy.png -o truth.png", 1, "--force"),
        ("denoise noisy.png -o gone/a.png", 1, "folder does not exist"),
        ("denoise noisy.png -o a.gif", 1, "extension"),
        ("denoise noisy.png -o a.png --float", 1, "PNG cannot hold float32"),
        ("denoise noisy.png -o a.png --report truth.png", 1, "--force"),
        ("denoise noisy.png -o a.png --report a.doc", 1, "extension"),
        ("denoise noisy.png -o a.png --report a.png", 1, "two outputs"),
        ("denoise noisy.png -o a.png --report noisy.png -f", 1, "reads that file"),
        ("denoise noisy.png -o truth.png --reference truth.png -f", 1, "reads that file"),
        ("denoise noisy.png -o a.png --reference gone.png", 1, "gone.png: no such file"),
        ("denoise noisy.png truth.png -o a.png", 1, "must be a folder"),
        ("denoise noisy.png truth.png -o out --report r.png", 1, "{name}"),
        ("denoise noisy.png other/noisy.png -o out", 1, "two outputs"),
        ("denoise noisy.png -o a.png --axes ZYX", 1, "do not fit a 80×96 image"),
        ("denoise noisy.png -o a.png --spacing 1,2,3", 1, "needs 2 sizes"),
        ("denoise noisy.png -o a.png --max-pixels 1e3", 1, "--max-pixels"),
        ("deblur noisy.png -o a.png --psf moton:9", 1, "try motion:15,30"),
        ("deblur noisy.png -o a.png --psf gone.txt", 1, "gone.txt: no such file"),
        ("deblur noisy.png -o a.png --psf disk:1e9", 1, "--max-psf-pixels"),
        ("deblur noisy.png -o a.png --psf gaussian:3x3x3,1", 1, "the image is 2-D"),
        ("deblur noisy.png -o a.png --blind 1e6", 1, "--max-psf-pixels"),
        ("deblur noisy.png -o a.png --blind 9 --boundary zero", 1, "does not go with --blind"),
        ("deblur noisy.png -o a.png --blind 9 --save-psf k.doc", 1, "extension"),
        ("degrade truth.png -o a.png", 1, "nothing to do"),
        ("psf laplacian -o a.png", 1, "negative values"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(cli, noisy, no_solve, line, code, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli(line)
    assert run.code == code
    assert cause in run.error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_one_bad_file_does_not_stop_the_rest(cli, noisy):
    Path("empty.png").touch()
    run = cli("degrade noisy.png empty.png truth.png -o new/folder --sigma 1 --json")
    assert run.code == 1
    assert [record.get("error") for record in run.records] == [
        *(None, "empty.png: the file is empty", None)
    ]
    assert "1 of 3 files failed" in run.err
    assert {path.name for path in Path("new/folder").iterdir()} == {"noisy.png", "truth.png"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_the_write_leaves_nothing(cli, truth, monkeypatch, number):
    def write_half(stream, _):
        stream.write(b"half")
        signal.raise_signal(number)

    monkeypatch.setattr(png, "write", write_half)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    run = cli("degrade truth.png -o out.png --sigma 1")
    assert (run.code, run.error) == (128 + number, "invgd: error: interrupted")
    assert [path.name for path in Path().iterdir()] == ["truth.png"]


@pytest.mark.skipif(sys.platform == "win32", reason="such names cannot exist there")
def test_file_names_stay_plain_text(cli, truth):
    shutil.copy("truth.png", name := "é\x1b[2J\n\u202e.png")
    run = cli(f"degrade '{name}' -o out.png --sigma 1")
    assert run.out.startswith("é\\x1b[2J\\n\\u202e.png → out.png")


def test_a_terminal_without_unicode(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := TextIOWrapper(BytesIO(), "ascii"))
    assert main(["psf", "disk:1", "-o", "é.txt"]) == 0
    assert stream.buffer.getvalue().strip() == b"disk:1 -> \\xe9.txt: 3x3"


@pytest.mark.parametrize(("quiet", "expected"), [(False, "invgd: compiling\n"), (True, "")])
def test_the_compile_notice_shows_unless_quiet(capsys, quiet, expected):
    with Console(quiet=quiet, as_json=False).listening():
        logging.getLogger("invgd.compile").info("compiling")
    assert capsys.readouterr().err == expected
