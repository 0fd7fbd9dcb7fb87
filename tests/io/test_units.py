"""Units under their many spellings, and voxel sizes on their way from format to format."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from invgd import io
from invgd.io.calibration import Calibration
from invgd.io.image import calibration_of
from invgd.io.limits import Limit
from invgd.io.psf_voxels import at_spacing
from invgd.io.units import UNITS, converted, symbol_of

pytestmark = pytest.mark.filterwarnings("ignore:the FITS header")


@pytest.mark.parametrize(
    ("symbol", "spellings"),
    [
        ("Mm", ["Mm", "megameter", "Megametres"]),
        ("mm", ["mm", "MM", " millimetre "]),
        ("Pm", ["Pm"]),
        ("µm", ["\u00b5m", "\u03bcm", r"\u00B5m", r"\u03BCm", "um", "Microns"]),
        ("Å", ["\u212b", "\u00c5", r"\u00C5", "Angstroms", "Ångström"]),
        ("ms", ["ms", "MSEC"]),
        ("Ms", ["Ms"]),
        ("deg", ["DEG", "degrees"]),
        (None, ["pixel", "pixels", "reference frame", "", None, "ins", "km/s"]),
    ],
)
def test_spellings(symbol, spellings):
    assert {symbol_of(spelling) for spelling in spellings} == {symbol}


def test_sizes_agree_with_astropy():
    units = pytest.importorskip("astropy.units")
    with units.imperial.enable():
        for symbol, unit in UNITS.items():
            base = {"length": "m", "angle": "deg", "time": "s"}[unit.kind]
            theirs = units.Unit({"in": "inch", "as": "attosecond"}.get(symbol, symbol)).to(base)
            assert converted(1, symbol, base) == pytest.approx(theirs, rel=1e-9, abs=0)


@pytest.mark.parametrize("unit", ["Mm", "um", "Angstrom", "pc"])
@pytest.mark.parametrize("suffix", [".ome.tif", ".ome.zarr", ".zarr", ".nii", ".mrc"])
def test_a_length_survives_every_format(tmp_path, unit, suffix):
    fits = pytest.importorskip("astropy.io.fits")
    cards = {"CDELT1": 0.7, "CDELT2": 1.4, "CUNIT1": unit, "CUNIT2": unit}
    fits.writeto(tmp_path / "in.fits", np.zeros((8, 8), "f4"), fits.Header(cards))
    io.write(tmp_path / f"between{suffix}", io.read(tmp_path / "in.fits"))
    io.write(tmp_path / "out.fits", io.read(tmp_path / f"between{suffix}"))
    found = calibration_of(io.read(tmp_path / "out.fits"))
    sizes = [converted(found.sizes[letter], found.unit, symbol_of(unit)) for letter in "YX"]
    assert sizes == pytest.approx([1.4, 0.7], rel=1e-6)


@pytest.mark.parametrize("unit", ["pixel", "s", None])
def test_slices_in_another_kind_of_unit_give_no_spacing(unit):
    steps = {"X": (0.1, "µm"), "Y": (100, "nm"), "Z": (1, unit)}
    assert Calibration.of(steps).sizes == {"X": 0.1, "Y": 0.1}


def test_imagejs_units_for_each_axis(tmp_path):
    stated = {"axes": "ZYX", "unit": r"\u00B5m", "zunit": "nm", "spacing": 300}
    pixels, path = np.zeros((5, 8, 8), "u1"), tmp_path / "in.tif"
    tifffile.imwrite(path, pixels, imagej=True, resolution=(10, 10), metadata=stated)
    assert io.read(path).spacing == pytest.approx((0.3, 0.1, 0.1))


def test_a_psf_is_not_resampled_from_an_angle_to_a_length():
    kernel = np.ones((9, 9))
    with pytest.warns(UserWarning, match="cannot be compared"):
        same = at_spacing(kernel, (0.1, 0.1), (0.2, 0.2), "psf", Limit(999), ("arcsec", "µm"))
    assert_array_equal(same, kernel)


@pytest.mark.parametrize("name", ["in.rec", "IN.REC"])
def test_a_tomogram_stays_a_volume(tmp_path, name):
    with pytest.importorskip("mrcfile").new(tmp_path / name, np.zeros((6, 8, 8), "f4")) as file:
        file.header.ispg, file.voxel_size = 0, (2, 3, 4)
    io.write(tmp_path / "out.mrc", io.read(tmp_path / name))
    image = io.read(tmp_path / "out.mrc")
    assert (image.axes, image.spacing) == ("ZYX", (4, 3, 2))
