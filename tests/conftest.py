import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from PIL import Image
from skimage import data

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference():
    """Loads a picture or NumPy's arrays from the folder that INVGD_DATA names."""
    if not os.environ.get("INVGD_DATA"):
        pytest.skip("needs the paper's images: set INVGD_DATA")

    def load(name):
        path = Path(os.environ["INVGD_DATA"], name)
        return (
            np.load(path)
            if path.suffix in (".npy", ".npz")
            else np.asarray(Image.open(path), float)
        )

    return load


@pytest.fixture(scope="session")
def photo():
    """A 128² photograph from 0 to 255. It is read-only, so a write to an input would show."""
    image = data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3))[30:158, 70:198].copy()
    image.flags.writeable = False
    return image


@pytest.fixture(scope="session")
def psnr():
    return lambda x, truth: 10 * np.log10(255**2 / np.mean(np.abs(np.asarray(x) - truth) ** 2))
