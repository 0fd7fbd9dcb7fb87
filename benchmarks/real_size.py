"""Problems of real size, whose operators offer nothing but their products.

Each gives a problem with β left open, and the relative error of a model. The brain, the impedance
and the gather are recorded, and need INVGD_DATA.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pylops
import scenes
import scipy.sparse
import scipy.sparse.linalg
from common import DATA
from forward_models import coil_model, projections
from numpy.random import default_rng
from numpy.typing import NDArray
from pylops.signalprocessing import DCT, DWT2D, FFT2D, Patch2D, patch2d_design
from pylops.utils.wavelets import ricker
from scipy import ndimage
from skimage import data, transform

from invgd import Huber, Problem, Quadratic, Regularizer
from invgd.operators import Gradient, NonlinearOperator

Case = tuple[Problem, Callable[[NDArray], float]]


class Error(NamedTuple):
    truth: NDArray
    level: float

    def __call__(self, x: NDArray) -> float:
        apart = np.linalg.norm(x.ravel() - self.truth.ravel())
        return float(apart / np.linalg.norm(self.truth - self.level))


def _hidden(operator: Any) -> pylops.LinearOperator:
    if not isinstance(operator, pylops.LinearOperator):
        operator = pylops.MatrixMult(operator, dtype=operator.dtype)
    pair = operator.matvec, operator.rmatvec
    return pylops.FunctionOperator(*pair, *operator.shape, dtype=operator.dtype)


def _case(
    operator: Any, b: NDArray, truth: NDArray, prior: Any = None, level: float = 0, **options: Any
) -> Case:
    """By default under total variation. The error is beside the truth's distance from `level`."""
    prior = prior or Regularizer(Gradient(truth.shape), Huber())
    operator = operator if isinstance(operator, NonlinearOperator) else _hidden(operator)
    return Problem(operator, b.ravel(), prior, **options), Error(truth, level)


def _noisy(clean: NDArray, share: float) -> NDArray:
    sigma = share * np.linalg.norm(clean) / clean.size**0.5
    return default_rng(1).normal(clean, sigma).astype(clean.dtype)


def _phantom(side: int) -> NDArray:
    return transform.resize(data.shepp_logan_phantom(), (side, side)).astype(np.float32)


def _sparsity(size: int) -> Regularizer:
    return Regularizer(pylops.Identity(size), Huber())


def _blur(shape: tuple[int, ...], widths: Any) -> pylops.LinearOperator:
    def blurred(x: NDArray) -> NDArray:
        return ndimage.gaussian_filter(x.reshape(shape), widths, mode="constant").ravel()

    size = int(np.prod(shape))
    return pylops.FunctionOperator(blurred, blurred, size, size, dtype="float32")


def few_views(all_views: int = 60) -> Case:
    truth, rays = _phantom(256), projections(256, all_views).A
    rays = rays[: rays.shape[0] // all_views * 60]
    return _case(rays, _noisy(rays @ truth.ravel(), 0.01), truth, bounds=(0, None))


def limited_angle() -> Case:
    return few_views(all_views=90)


def brain(differences: Callable[..., Any] = Gradient) -> Case:
    recorded = np.load(DATA / "captured/brain.npz")
    coils, samples, full = coil_model(recorded["kspace"], recorded["mask"])
    prior = Regularizer(differences(full.shape), Huber())
    problem, error = _case(coils, samples, full, prior)
    return problem, lambda x: error(np.abs(x))


def brain_by_wavelets() -> Case:
    return brain(lambda shape: DWT2D(shape, wavelet="db4", level=3, dtype="complex64"))


def gravity() -> Case:
    """Point masses on a grid, under 25×25 stations, with a prior that is weighted by depth."""
    cells = np.indices((16, 32, 32)).reshape(3, 1, -1) + 0.5
    north, east = (np.indices((25, 25)).reshape(2, -1, 1) + 0.5) * 32 / 25
    depth = cells[0] + 0.5
    matrix = depth / (depth**2 + (cells[1] - north) ** 2 + (cells[2] - east) ** 2) ** 1.5
    truth = np.zeros((16, 32, 32))
    truth[2:7, 7:15, 8:14], truth[5:11, 19:26, 17:26] = 0.6, 1
    shallow = pylops.Diagonal(1 / depth.reshape(truth.shape))
    prior = Regularizer(Gradient(truth.shape) @ shallow, Quadratic())
    prior += Regularizer(shallow, Quadratic()) / 16
    return _case(matrix, _noisy(matrix @ truth.ravel(), 0.02), truth, prior)


def crosswell(penalty: Any = None) -> Case:
    """Travel times along 60×60 straight rays, through three layers and a lens."""
    ends = np.indices((60, 60)).reshape(2, -1, 1) * 100 / 60 + 0.8
    columns = np.arange(300) / 3
    rows = ends[0] + (ends[1] - ends[0]) * columns / 100
    lengths = np.hypot(1, (ends[1] - ends[0]) / 100).repeat(300) / 3
    places = np.arange(3600).repeat(300), (100 * rows.astype(int) + columns.astype(int)).ravel()
    rays = scipy.sparse.csr_array((lengths, places), (3600, 100**2))
    z, x = np.indices((100, 100))
    speeds = np.array([1900.0, 2250, 2500])[np.digitize(z + x / 8, (45, 80))]
    truth = 1 / np.where(np.hypot(z - 55, (x - 40) / 1.5) < 9, 1800, speeds)
    prior = Regularizer(Gradient(truth.shape), penalty or Huber())
    return _case(rays, _noisy(rays @ truth.ravel(), 0.005), truth, prior, truth.mean())


def smooth_crosswell() -> Case:
    return crosswell(Quadratic())


def impedance() -> Case:
    truth = np.log(np.load(DATA / "seismic/impedance.npz")["model"], dtype=float)
    wavelet = ricker(np.arange(21) * 0.004, 20)[0] / 2
    traces = pylops.avo.poststack.PoststackLinearModelling(wavelet, *truth.shape)
    smooth = ndimage.gaussian_filter(truth, 22)
    prior = Regularizer(Gradient(truth.shape), Huber(), reference=smooth)
    b = default_rng(1).normal(traces @ truth.ravel(), 0.1)
    return _case(traces, b, truth, prior, truth.mean(), sigma=0.1)


def volume(side: int = 100) -> Case:
    grains = ndimage.gaussian_filter(default_rng(0).normal(size=(side,) * 3), 4)
    truth = np.float32(grains > 0) + np.float32(grains > grains.std())
    blur = _blur(truth.shape, (2, 1, 1))
    return _case(blur, _noisy(blur @ truth.ravel(), 0.1), truth)


def deblending() -> Case:
    """Sixty shots fired about two seconds apart, in a dictionary of windowed plane waves."""
    gather = np.load(DATA / "seismic/gather.npy").astype(float)
    fired = 2 * np.arange(60) + np.append(0, default_rng(1).uniform(-1, 1, 59))
    blending = pylops.waveeqprocessing.BlendingContinuous(1000, 1, 60, 0.004, fired, dtype=complex)
    layout = (20, 80), (10, 40), (128, 65)
    window = FFT2D(layout[0], nffts=(128, 128), real=True).H
    dims = patch2d_design(gather.shape, *layout)[1]
    waves = Patch2D(window, dims, gather.shape, *layout, tapertype="hanning")
    b = blending.matvec(gather.ravel())
    problem, error = _case(blending @ waves, b, gather, _sparsity(waves.shape[1]))
    return problem, lambda x: error(waves.matvec(x.ravel()).real)


def groundwater() -> Case:
    """The logarithm of conductivity, from the heads at 64 wells in nine pumping tests."""
    faces = Gradient((66, 66)).tosparse().tocsc()[:, np.pad(np.ones((64, 64)), 1).ravel() > 0]
    faces = scipy.sparse.csr_array(faces)
    onto_faces = abs(faces) / np.maximum(abs(faces).sum(axis=1), 1)[:, None]
    cells = np.arange(64**2).reshape(64, 64)
    wells, units = cells[4::8, 4::8].ravel(), scipy.sparse.eye_array(64**2, format="csr")
    pumps, at_wells = units[cells[16::16, 16::16].ravel()].toarray().T, units[wells]

    def flow(x: NDArray) -> tuple[Any, NDArray]:
        conducting = faces * np.exp(onto_faces @ x.ravel())[:, None]
        return scipy.sparse.linalg.splu((faces.T @ conducting).tocsc()).solve, conducting

    def jacobian(x: NDArray) -> pylops.LinearOperator:
        inverse, conducting = flow(x)
        fluxes = conducting @ inverse(pumps)
        return pylops.FunctionOperator(
            lambda v: -inverse(faces.T @ (fluxes * (onto_faces @ v)[:, None]))[wells].ravel(),
            lambda y: (
                -(fluxes * (faces @ inverse(at_wells.T @ y.reshape(64, 9)))).sum(1) @ onto_faces
            ),
            576,
            64**2,
        )

    model = NonlinearOperator(lambda x: flow(x)[0](pumps)[wells].ravel(), jacobian, (64, 64), 576)
    truth = np.zeros((64, 64))
    truth[12:30, 14:28], truth[38:48, 22:54] = 1.5, -1.5
    return _case(model, _noisy(model(truth), 0.01), truth)


def photon_counts() -> Case:
    truth, blur = scenes.cells(default_rng(2), 256), _blur((256, 256), 2)
    counts = default_rng(1).poisson(blur @ truth.ravel()).astype(np.float32)
    return _case(blur, counts, truth, loss="poisson")


def outliers() -> Case:
    """One ray in twenty is struck by a stray particle."""
    truth, rays, rng = _phantom(128), projections(128, 90).A, default_rng(2)
    b = _noisy(rays @ truth.ravel(), 0.01)
    b += (rng.random(b.size) < 0.05) * rng.uniform(5, 60, b.size).astype(b.dtype)
    return _case(rays, b, truth, loss=Huber())


def faint_noise() -> Case:
    truth, rays = _phantom(128).round(1).astype(float), projections(128, 40).A.astype(float)
    return _case(rays, _noisy(rays @ truth.ravel(), 1e-5), truth)


def sparse_model() -> Case:
    """Two entries in a hundred, from a quarter of their cosine transform."""
    rng, size = default_rng(2), 1 << 16
    truth = rng.normal(size=size) * (rng.random(size) < 0.02)
    sensing = pylops.Restriction(size, rng.permutation(size)[: size // 4]) @ DCT(size)
    return _case(sensing, _noisy(sensing @ truth, 0.05), truth, _sparsity(size))


SIMULATED = {
    "CT, 256², 60 views": few_views,
    "CT, 256², 120°": limited_angle,
    "Gravity, 16×32×32": gravity,
    "Travel times, 100²": crosswell,
    "The same, quadratic prior": smooth_crosswell,
    "Blurred volume, 100³": volume,
    "Groundwater, 64², nonlinear": groundwater,
    "Photon counts, 256²": photon_counts,
    "CT, 128², outliers": outliers,
    "CT, 128², noise of 10⁻⁵": faint_noise,
    "Sparse model, 65,536": sparse_model,
}
RECORDED = {
    "Brain, 8 coils": brain,
    "The same, wavelets": brain_by_wavelets,
    "Impedance, 550×267": impedance,
    "Deblending, 10⁶ complex": deblending,
}
