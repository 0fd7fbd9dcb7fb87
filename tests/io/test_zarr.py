import os
from pathlib import Path

import numpy as np
import pytest

from invgd import io

zarr = pytest.importorskip("zarr")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pixels(rng):
    return rng.integers(0, 60000, (2, 5, 12, 14), np.uint16)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_keeps_its_version_names_and_attributes(pixels, version):
    names, attributes = ["time", "z", "y", "x"], {"stain": "DAPI"}
    named = {"dimension_names": names} if version == 3 else {}
    attributes |= {} if named else {"_ARRAY_DIMENSIONS": names}
    zarr.create_array("in.zarr", data=pixels, attributes=attributes, zarr_format=version, **named)
    image = io.read("in.zarr")
    assert image.axes == "TZYX"
    io.write("out é.ZARR", pixels + 0.7, like=image)
    result = zarr.open_array("out é.ZARR")
    np.testing.assert_array_equal(result[:], pixels + 1)
    assert result.metadata.zarr_format == version
    assert dict(result.attrs).items() >= attributes.items()


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_full_size_level_and_voxel_size(pixels, version):
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [1, 2, s, s]}]}
        for n, s in enumerate((0.5, 1.0))
    ]
    ome = {"multiscales": [{"axes": [{"name": name} for name in "czyx"], "datasets": levels}]}
    attributes = {"ome": ome} if version == 3 else ome
    group = zarr.create_group("in.zarr", attributes=attributes, zarr_format=version)
    group["0"], group["1"] = pixels, pixels[..., ::2, ::2]
    with pytest.warns(UserWarning, match="full-size level"):
        image = io.read("in.zarr")
    assert (image.axes, image.spacing) == ("CZYX", (2, 0.5, 0.5))
    for _ in range(2):
        io.write("out.zarr", image, overwrite=True)
    result = zarr.open_group("out.zarr")
    np.testing.assert_array_equal(result["0"][:], pixels)
    assert result.attrs.get("ome", result.attrs)["multiscales"][0]["datasets"] == levels[:1]


def test_axes_and_spacing_from_another_format_come_back(pixels):
    io.write("out.zarr", io.Image(pixels, "TZYX", (3.0, 1.0, 1.0)))
    image = io.read("out.zarr")
    assert (image.axes, image.spacing) == ("TZYX", (3, 1, 1))


def test_a_group_of_arrays_is_neither_guessed_at_nor_replaced(pixels):
    zarr.create_group("all.zarr")["raw"] = pixels
    with pytest.raises(ValueError, match="adding /raw"):
        io.read("all.zarr")
    with pytest.raises(OSError, match="more than an image"):
        io.write("all.zarr", pixels[0], overwrite=True)
    np.testing.assert_array_equal(io.read("all.zarr/raw"), pixels)


def test_a_folder_of_other_files_is_not_replaced(pixels):
    Path("notes.zarr").mkdir()
    Path("notes.zarr/thesis.txt").touch()
    with pytest.raises(OSError, match="more than an image"):
        io.write("notes.zarr", pixels[0], overwrite=True)
    assert Path("notes.zarr/thesis.txt").exists()


@pytest.mark.parametrize("file", ["zarr.json", "c/0/0"])
def test_a_damaged_store_is_named(pixels, file):
    io.write("in.zarr", pixels[0, 0])
    os.truncate(f"in.zarr/{file}", 20)
    with pytest.raises(ValueError, match=r"in\.zarr: the Zarr .* damaged"):
        io.read("in.zarr")
