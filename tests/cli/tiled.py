"""What the tests of tiled runs share."""

from pathlib import Path

import numpy as np
from skimage import data

from invgd import io

FIXED = "--sigma 15 --beta 10 --workers 1"
SMALL = f"{FIXED} --memory 400K"


def speckled(*shape, dtype=np.uint8):
    truth = np.resize(data.camera()[100 : 100 + shape[-2], 200 : 200 + shape[-1]], shape)
    return np.random.default_rng(0).normal(truth, 15).clip(0, 255).astype(dtype)


def assert_as_if_whole(cli, source, output, flags=FIXED, command="denoise", rms=0.01):
    assert "tiles" not in cli(f"{command} {source} -o whole.tif {flags} --json").records[0]
    tiled, whole = io.read(output), io.read("whole.tif")
    assert tiled.pixels.dtype == whole.pixels.dtype
    assert np.sqrt(np.mean((tiled.pixels - whole.pixels.astype(float)) ** 2)) < rms
    assert not list(Path().glob(".invgd-*")) + list(Path().glob("*.unfinished"))
