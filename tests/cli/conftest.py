import json
import shlex
from dataclasses import dataclass

import numpy as np
import pytest
from PIL import Image
from skimage import data

from invgd.cli import main
from tests.cli.tiled import speckled


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]

    @property
    def error(self):
        """The one line that a failed run printed."""
        assert self.code != 0
        (line,) = self.err.splitlines()
        return line


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        return Run(main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture
def truth(tmp_path):
    """A crop of a photograph, also saved as `truth.png`."""
    pixels = data.camera()[100:260:2, 170:362:2]
    Image.fromarray(pixels).save(tmp_path / "truth.png")
    return pixels


@pytest.fixture
def noisy(tmp_path, truth):
    """`truth` with noise of σ = 15, also saved as `noisy.png`."""
    pixels = np.random.default_rng(0).normal(truth, 15).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / "noisy.png")
    return pixels


@pytest.fixture
def store(tmp_path):
    """Noisy pixels, also saved as `in.zarr`."""
    zarr = pytest.importorskip("zarr")
    pixels = speckled(150, 200, dtype=np.float32)
    zarr.create_array(tmp_path / "in.zarr", data=pixels, chunks=(40, 50), attributes={"by": "us"})
    return pixels
