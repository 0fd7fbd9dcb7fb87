"""What a result shows of itself: its residual, figures on a user's axes, and a dataset."""

import base64
import io
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from invgd import Huber, Problem, Quadratic, Regularizer, denoise, solve, uncertainty
from invgd.operators import Gradient

RNG = np.random.default_rng(0)
TIMES, SUM = np.geomspace(1e-3, 10, 40), np.tri(40)
DATA = RNG.normal(SUM @ np.sin(np.arange(40) / 6), 0.1)
SMOOTH = Regularizer(Gradient(40), Quadratic())
CURVE = Problem(SUM, DATA, SMOOTH)
NAMED = Problem({"rate": SUM, "level": np.ones((40, 1))}, DATA, {"rate": SMOOTH, "level": None})
PICTURE = Problem(None, RNG.normal(np.tri(8, 12), 0.1), Regularizer(Gradient((8, 12)), Huber()))
PLACES = {"depth": np.arange(8) * 5.0, "east": np.linspace(100, 200, 12)}


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "noise",
    [
        {"sigma": np.linspace(0.1, 0.3, 40)},
        {"sigma": np.linspace(0.1, 0.3, 40), "loss": Huber()},
        {"covariance": 0.01 * (np.eye(40) + 0.5)},
        {"weights": np.linspace(1, 9, 40)},
    ],
)
def test_the_residual_is_in_the_units_of_the_data(noise):
    result = solve(NAMED.replace(background=2.0, **noise))
    assert_allclose(result.residual, DATA - SUM @ result.x["rate"] - result.x["level"] - 2, 1e-6)


def test_a_curve_and_its_band_go_on_given_axes():
    result, (figure, ax) = solve(CURVE), plt.subplots()
    assert result.plot(ax=ax, coordinates={"time": TIMES}) is figure
    assert uncertainty(CURVE, result).plot(ax=ax, coordinates={"time": TIMES}) is figure
    assert figure.axes == [ax]
    assert (ax.get_xlabel(), ax.get_xscale(), len(ax.collections)) == ("time", "log", 1)
    for line in ax.lines:
        assert_allclose(line.get_data(), [TIMES, result.x])
    assert_array_equal(result.plot(coordinates=TIMES).axes[0].lines[0].get_xdata(), TIMES)
    assert result.path.plot(ax=plt.subplots()[1]).axes[0].get_ylabel() == "R(x)"


def test_a_picture_takes_a_coordinate_for_each_axis():
    result = solve(PICTURE)
    for shown, values in (result, result.x), ((bars := uncertainty(PICTURE, result)), bars.std):
        shown.plot(ax=(ax := plt.subplots()[1]), coordinates=PLACES)
        assert (ax.get_ylabel(), ax.get_xlabel()) == ("depth", "east")
        assert ax.get_ylim() == (37.5, -2.5)
        assert_allclose(ax.collections[0].get_array().reshape(8, 12), values)
    with pytest.raises(ValueError, match=r"shape \(7,\), which fits no axis of \(8, 12\)"):
        result.plot(coordinates=[np.arange(7)])


def test_several_unknowns_take_an_axis_each():
    result, (_, grid) = solve(NAMED), plt.subplots(3)
    result.plot(ax=grid[:2], coordinates={"rate": TIMES})
    assert_allclose(grid[0].lines[0].get_data(), [TIMES, result.x["rate"]])
    assert_allclose(grid[1].lines[0].get_ydata(), result.x["level"])
    with pytest.raises(ValueError, match="one for each of 2, got 3"):
        result.plot(ax=grid)


def test_a_notebook_gets_a_summary_and_a_picture():
    for result in solve(NAMED), denoise(PICTURE.data, sigma=0.1):
        page = result._repr_html_()
        assert f"{result.iterations} steps" in page
        png = base64.b64decode(re.search(r'base64,([^"]+)', page)[1])
        assert np.asarray(Image.open(io.BytesIO(png))).std() > 0
    assert not plt.get_fignums()


def test_datasets_survive_netcdf(tmp_path):
    xarray = pytest.importorskip("xarray")

    def saved(shown, coordinates):
        shown.to_xarray(coordinates).to_netcdf(tmp_path / "saved.nc", engine="scipy")
        return xarray.load_dataset(tmp_path / "saved.nc", engine="scipy")

    found = saved(result := solve(NAMED), {"time": TIMES})
    assert_array_equal(found["rate"].sel(time=TIMES[3]), result.x["rate"][3])
    assert_array_equal(found["residual"], result.residual)
    assert_array_equal(found["path_score"], result.path.score)
    assert_array_equal(found["history_products"], result.history["products"])
    assert (found.beta_rate, found.sigma, found.converged) == (result.beta["rate"], result.sigma, 1)

    found = saved(bars := uncertainty(PICTURE, solve(PICTURE)), PLACES)
    assert found["samples"].dims == ("sample", "depth", "east")
    assert_array_equal(found["std"], bars.std)
    assert_array_equal(found["high"], bars.interval(0.9)[1])

    sets = solve(Problem([SUM, SUM[::2]], [DATA, DATA[::2] + 0.1], SMOOTH, beta=5))
    found = saved(sets, {"x": TIMES})
    assert (found.sigma_0, found.sigma_1) == sets.sigma
    assert_array_equal(found["x_values"], sets.x)


def test_a_pickle_holds_the_figures_and_not_the_operator():
    operator = pylops.FunctionOperator(lambda x: SUM @ x, lambda y: SUM.T @ y, 40, 40)
    result = solve(CURVE.replace(operator=operator, beta=1))
    again = pickle.loads(pickle.dumps(result))
    assert again.score == result.score == pytest.approx(solve(CURVE.replace(beta=1)).score)
    chosen = solve(CURVE)
    assert_array_equal(pickle.loads(pickle.dumps(chosen)).path.freedom, chosen.path.freedom)
