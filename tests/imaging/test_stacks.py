import dask.array as da
import numpy as np
import pytest
from common import psnr
from scenes import photon_stack

from invgd import deblur, psf
from invgd.operators import Blur


def lucys_best(truth, counts, kernel):
    blur, x, best = Blur(counts.shape, kernel, boundary="reflect"), np.ones_like(counts), 0
    for _ in range(80):
        x = x * (blur.H @ (counts / (blur @ x)))
        best = max(best, psnr(x, truth))
    return best


def test_dim_cells_are_left_with_no_ripples():
    truth, counts, kernel = photon_stack("cells", (24, 60, 60), photons=20, seed=2)
    assert psnr(deblur(counts, kernel).x, truth) > lucys_best(truth, counts, kernel) + 0.3


def test_a_psf_wider_than_dim_beads_is_narrowed():
    truth, counts, kernel = photon_stack("beads", (24, 60, 60), photons=500, seed=3)
    with pytest.warns(UserWarning, match="narrower than the PSF"):
        result = deblur(counts, psf.gaussian(kernel.shape, (3.25, 1.95, 1.95)))
    assert psnr(result.x, truth) > psnr(counts, truth) + 4


def test_filaments_in_camera_units_beat_lucys_best_stop_whole_and_in_tiles(rng):
    truth, counts, kernel = photon_stack("filaments", (18, 50, 50), photons=100, seed=7)
    best = lucys_best(truth, counts, kernel)
    shot = (2.5 * counts + rng.normal(100, 1, counts.shape)).astype(np.float32)
    result = deblur(shot, kernel)
    assert result.stages["deblur"].iterations < 30
    assert psnr((result.x - 100) / 2.5, truth) > best + 1
    tiled = deblur(da.from_array(shot), kernel, beta=result.beta, sigma=result.sigma).x.compute()
    assert psnr((tiled - 100) / 2.5, truth) > best + 0.7


def test_a_captured_hollow_bead_becomes_a_shell(reference):
    bead = reference("captured/bead.npz")
    plane = deblur(bead["stack"], bead["psf"]).x[16]
    assert plane.max() > 2 * bead["stack"].max()
    assert plane[18:21, 19:21].mean() < 0.7 * plane.max()


@pytest.mark.slow
def test_the_frequencies_that_a_microscope_loses_are_not_taken_for_noise(reference):
    bead = reference("captured/bead.npz")
    assert deblur(bead["stack"], bead["psf"], bounds=(0, None)).x.max() > bead["stack"].max()


@pytest.mark.parametrize(("most", "is_counted"), [(None, True), (12, False)])
def test_only_counts_that_pile_up_at_the_top_are_taken_as_clipped(most, is_counted):
    _, counts, kernel = photon_stack("cells", (18, 50, 50), photons=25, seed=1)
    counts.flat[np.argsort(counts, axis=None)[-4:]] = np.sort(counts, axis=None)[-4]
    first = deblur(counts.clip(0, most), kernel, beta=0.01, callback=lambda result: True)
    assert (first.history["step"][0] == 1) == is_counted  # Richardson and Lucy's own step.
