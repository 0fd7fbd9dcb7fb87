"""Small simulated inversions of the kinds that laboratories run, and the flaws of recorded data.

Each function takes a random generator, and gives a problem that leaves β open and its truth.
With several unknowns, the truth is that of `"x"`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import ndimage, signal, sparse, special
from skimage import data, transform

from invgd import Huber, Problem, Quadratic, Regularizer, psf
from invgd.operators import Blur, Gradient, Hessian, NonlinearOperator, Radon

Case = tuple[Problem, NDArray]


def tikhonov(operator: Any) -> Regularizer:
    return Regularizer(operator, Quadratic())


def variation(dims: Any) -> Regularizer:
    return Regularizer(Gradient(dims), Huber())


def peaks(axis: NDArray, centres: Any, widths: Any) -> NDArray:
    return np.exp(-(((axis[:, None] - centres) / widths) ** 2) / 2).sum(axis=1)


def photograph(rng: Generator, side: int) -> NDArray:
    whole = (data.camera, data.coins, data.moon, data.text, data.brick)[rng.integers(5)]()
    top, left = (rng.integers(length - 160) for length in whole.shape)
    return transform.resize(whole[top : top + 160, left : left + 160], (side, side))


def relaxation_times(rng: Generator) -> Case:
    """An echo train of nuclear magnetic resonance."""
    decades, echoes = np.linspace(-3.5, 0.5, 80), 1e-3 * np.arange(1, 900, 3)
    kernel = np.exp(-np.outer(echoes, 10**-decades))
    truth = peaks(decades, rng.uniform([-2.2, -1.1], [-1.7, -0.6]), rng.uniform(0.12, 0.3, 2))
    b = rng.normal(kernel @ truth, 10 ** rng.uniform(-2.3, -1))
    return Problem(kernel, b, tikhonov(np.eye(80)), bounds=(0, None)), truth


def particle_sizes(rng: Generator) -> Case:
    """Small-angle scattering by spheres, with error bars, on 500 radii."""
    radii, q = np.linspace(2, 40, 500), np.geomspace(0.02, 1, 160)
    qr = np.outer(q, radii)
    kernel = (3 * special.spherical_jn(1, qr) / qr) ** 2 * radii**3
    truth = peaks(radii, rng.uniform([8, 20], [14, 30]), rng.uniform(1, 3, 2))
    bars = 0.02 * kernel @ truth
    b = rng.normal(kernel @ truth, bars)
    return Problem(kernel, b, tikhonov(Hessian(500)), sigma=bars, bounds=(0, None)), truth


def dielectric_spectrum(rng: Generator) -> Case:
    """Debye relaxations and a constant, from complex data."""
    logs, omega = np.linspace(-7, 1, 90), np.geomspace(1, 1e6, 50)
    kernel = 1 / (1 + 1j * np.outer(omega, 10**logs))
    truth = peaks(logs, rng.uniform([-5, -2.5], [-4, -1.5]), rng.uniform(0.25, 0.6, 2))
    b = kernel @ truth + 3 + rng.normal(0, 0.02, (50, 2)) @ [1, 1j]
    blocks, priors = {"x": kernel, "limit": np.ones((50, 1))}, {"x": tikhonov(Gradient(90))}
    return Problem(blocks, b, priors | {"limit": None}, bounds={"x": (0, None)}), truth


def seasonal_rate(rng: Generator) -> Case:
    """The derivative of a long record, whose cycle shows only far below the trend's β."""
    years = np.arange(700) / 24
    cycle = 10 ** rng.uniform(-0.3, 1) * np.sin(2 * np.pi * years / rng.uniform(0.8, 4))
    truth, total = 1 + years / 20 + cycle, np.tri(700) / 24
    blocks, priors = {"x": total, "first": np.ones((700, 1))}, {"x": tikhonov(Gradient(700))}
    return Problem(blocks, rng.normal(340 + total @ truth, 0.1), priors | {"first": None}), truth


def fringes(rng: Generator) -> Case:
    """Faint fringes on a broad band, through a spectrometer's slit."""
    s = np.linspace(0, 1, 240)
    truth = 5 * peaks(s, 0.5, 0.25) + rng.uniform(0.1, 0.6) * np.cos(rng.uniform(60, 140) * s)
    slit = Blur(240, signal.windows.gaussian(25, 3), boundary="reflect")
    return Problem(slit, rng.normal(slit @ truth, 0.03), tikhonov(Hessian(240))), truth


def sparse_regression(rng: Generator) -> Case:
    design, truth = rng.normal(size=(70, 150)), np.zeros(150)
    truth[rng.permutation(150)[:9]] = rng.choice([-1, 1], 9) * rng.uniform(0.5, 2, 9)
    return Problem(design, rng.normal(design @ truth, 0.3), pyproximal.L1()), truth


def well_log(rng: Generator) -> Case:
    """A profile that is rougher than the prior expects, with its true σ."""
    truth = signal.lfilter([1], [1, -0.9], rng.normal(size=300))
    tool = Blur(300, np.array([1, 2, 3, 2, 1]) / 9, boundary="reflect")
    b = rng.normal(tool @ truth, sigma := 10 ** rng.uniform(-2.3, -1))
    return Problem(tool, b, tikhonov(Hessian(300)), sigma=sigma), truth


def reflectivity(rng: Generator) -> Case:
    """Sparse reflectors under Ricker's wavelet."""
    truth = rng.normal(size=600) * (rng.random(600) < 0.04)
    t = np.arange(-20, 21) / 4
    wavelet = Blur(600, (1 - t**2) * np.exp(-(t**2) / 2) + 1e-3, boundary="zero")
    b = rng.normal(wavelet @ truth, 0.03)
    return Problem(wavelet, b, Regularizer(pylops.Identity(600), Huber())), truth


def fluorescent_beads(rng: Generator) -> Case:
    """Counts from a few discs on a dark field."""
    y, x = np.indices((40, 40))
    discs = (np.hypot(y - a, x - b) < rng.uniform(2, 4) for a, b in rng.uniform(6, 34, (5, 2)))
    truth = 10 ** rng.uniform(1, 3) * sum(discs)
    optics = Blur((40, 40), psf.gaussian(9, 1.3))
    counts = rng.poisson((optics @ truth).clip(0)).astype(float)
    return Problem(optics, counts, variation((40, 40)), loss="poisson"), truth


def faint_blur(rng: Generator) -> Case:
    """A photograph with little noise, whose texture is signal."""
    truth, optics = photograph(rng, 48), Blur((48, 48), psf.disk(1.5), boundary="reflect")
    b = rng.normal(optics @ truth, 10 ** rng.uniform(-3.3, -2))
    return Problem(
        optics, b, variation((48, 48)) if rng.random() < 0.5 else tikhonov(Gradient((48, 48)))
    ), truth


def absorption(rng: Generator) -> Case:
    """The logarithm of a gas's density in 50 shells, from transmissions along limb paths."""
    edges = np.linspace(1, 1.1, 51)
    chords = np.diff(np.sqrt((edges**2 - np.linspace(1, 1.095, 60)[:, None] ** 2).clip(0)))
    truth = (
        1.5 - np.linspace(0, 3, 50) + peaks(np.arange(50), rng.uniform(15, 35), rng.uniform(2, 5))
    )

    def transmitted(x: NDArray) -> NDArray:
        return np.exp(-chords @ np.exp(x))

    model = NonlinearOperator(
        transmitted, lambda x: -transmitted(x)[:, None] * chords * np.exp(x), 50, 60
    )
    return Problem(model, rng.normal(transmitted(truth), 0.003), tikhonov(Hessian(50))), truth


LABORATORIES = [
    relaxation_times, particle_sizes, dielectric_spectrum, seasonal_rate, fringes,
    sparse_regression, well_log, reflectivity, fluorescent_beads, faint_blur, absorption,
]  # fmt: skip


class Bench:
    """An operator, a truth and white noise, to which a flaw is added. Its width can be off."""

    def __init__(self, rng: Generator) -> None:
        self.rng, self._kind, self._rows = rng, rng.integers(5), rng.choice([60, 150])
        if self._kind < 3:
            s = np.linspace(0, 1, rng.choice([90, 420]))
            layers = rng.normal(size=5)[np.searchsorted(np.sort(rng.random(4)), s)]
            hills = peaks(s, rng.random(3), rng.uniform(0.04, 0.15, 3))
            is_blocky = rng.random() < 0.5
            self.truth = layers if is_blocky else hills
            self.prior = variation(s.size) if is_blocky else tikhonov(Gradient(s.size))
        else:
            self.truth, self.prior = photograph(rng, 26), variation((26, 26))
        self.A = self.matrix(1.0)
        self.clean = self.A @ self.truth.ravel()
        self.sigma = self.clean.std() * 10 ** rng.uniform(-2.5, -1.3)
        self.noise = rng.normal(0, self.sigma, self.clean.size)

    def matrix(self, width: float) -> Any:
        dims = self.truth.shape
        if self._kind == 3:
            return sparse.csr_array(
                Blur(dims, psf.gaussian(9, width), boundary="reflect").todense()
            )
        if self._kind == 4:
            return sparse.csr_array(Radon(dims, 6.0 * np.arange(30) + 30 * (width - 1)).todense())
        lag = np.linspace(0, 1, self._rows)[:, None] - np.linspace(0, 1, *dims)
        line, heat = 1 / (1 + (lag / (0.03 * width)) ** 2), np.exp(-((lag / (0.04 * width)) ** 2))
        return (line, heat, (lag >= 0) * np.exp(-abs(lag) / (0.2 * width)))[self._kind]

    def case(self, b: NDArray, rows: Any = slice(None), **options: Any) -> Case:
        return Problem(self.A[rows], b[rows], self.prior, **options), self.truth


def _with_outliers(bench: Bench) -> Case:
    rng, size = bench.rng, bench.clean.size
    spikes = (rng.random(size) < 0.15) * rng.laplace(0, 3 * bench.clean.std(), size)
    return bench.case(bench.clean + bench.noise + spikes, loss=Huber())


FLAWS: dict[str, Callable[[Bench], Case]] = {
    "None": lambda s: s.case(s.clean + s.noise),
    "A width that is 4 % off": lambda s: s.case(s.matrix(1.04) @ s.truth.ravel() + s.noise),
    "Drifting noise": lambda s: s.case(s.clean + signal.lfilter([0.6], [1, -0.8], s.noise)),
    "Smoothed noise": lambda s: s.case(s.clean + 2 * ndimage.gaussian_filter1d(s.noise, 1.2)),
    "Noise that grows along the data": lambda s: s.case(
        s.clean + s.noise * np.geomspace(0.1, 3, s.noise.size)
    ),
    "σ given three times too small": lambda s: s.case(s.clean + s.noise, sigma=s.sigma / 3),
    "Data listed twice": lambda s: s.case(s.clean + s.noise, np.tile(np.arange(s.noise.size), 2)),
    "Outliers, under `Huber()`": _with_outliers,
}

CASES: dict[str, Callable[[Generator], Case]] = {
    **{each.__name__.replace("_", " ").capitalize(): each for each in LABORATORIES},
    **{name: lambda rng, flaw=flaw: flaw(Bench(rng)) for name, flaw in FLAWS.items()},
}
