import codecs

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from invgd import io, psf
from invgd.io.kernels import write_psf
from invgd.io.limits import PsfLimit
from invgd.io.psf_spec import FAMILIES, from_spec
from invgd.io.psf_text import parse_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeded = settings(derandomize=True, deadline=None, database=None)

KERNEL = np.array([[0, 0.125, 0], [0.25, 0.5, 0.25], [0, 0.125, 1e-05]])
CSV = "0,0.125,0\n0.25,0.5,0.25\n0,0.125,1e-05\n"


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("motion:15,30", psf.motion(15, 30)),
        (" Motion: 9, -45 ", psf.motion(9, -45)),
        ("motion:7", psf.motion(7, 0)),
        ("disk:2.5", psf.disk(2.5)),
        ("gaussian:7,1.5", psf.gaussian(7, 1.5)),
        ("gaussian:3x5x7,2", psf.gaussian((3, 5, 7), 2)),
        ("log:5,0.5", psf.log(5, 0.5)),
        ("laplacian", psf.laplacian()),
        ("unsharp:0.5", psf.unsharp(0.5)),
    ],
)
def test_specs(spec, expected):
    assert_array_equal(io.read_psf(spec), expected)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("moton:15,30", "try motion:15,30"),
        ("motion(15,30)", "try motion:15,30"),
        ("airy:3", "the specs are motion, disk"),
        ("gaussian:2", "expected gaussian:SIZE,SIGMA"),
        ("disk", "expected disk:RADIUS"),
        ("disk:2,5", "expected disk:RADIUS"),
        ("disk:five", "radius must be a finite number"),
        ("disk:nan", "radius must be a finite number"),
        ("disk:-1", "radius must be positive"),
        ("gaussian:2.5,1", "size must be a whole number"),
        ("disk:1e9", "--max-psf-pixels"),
        ("disk:1e308", "--max-psf-pixels"),
        ("motion:1e9,0", "--max-psf-pixels"),
        ("gaussian:999x999x999,1", "--max-psf-pixels"),
    ],
)
def test_mistyped_specs(spec, cause):
    with pytest.raises(ValueError, match=cause):
        io.read_psf(spec)


@settings(seeded, max_examples=400)
@given(
    st.sampled_from(sorted(FAMILIES)),
    st.lists(
        st.floats().map(repr)
        | st.integers(-2, 60).map(str)
        | st.text("0123456789x.e- ", max_size=6),
        max_size=3,
    ),
)
def test_any_spec_gives_a_kernel_or_a_value_error(name, words):
    try:
        kernel = from_spec(f"{name}:{','.join(words)}", PsfLimit(10_000))
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(kernel).all()
        assert 0 < kernel.size <= 40_000


@pytest.mark.parametrize(
    "contents",
    [
        CSV.encode(),
        codecs.BOM_UTF8 + CSV.replace("\n", "\r\n").encode(),
        CSV.replace("\n", "\r").encode(),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.encode("utf-16-be"),
        CSV.encode("utf-32"),
        CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.replace(",", "  ").replace(".", ",").encode(),
        CSV.replace(",", ", ").encode(),
        CSV.replace("\n", ",,\n,,,,\n\n").encode(),
        f"Größe 3 x 3, µm\n{CSV}".encode("cp1252"),
        f"PSF 3 3\n# measured\n% twice\n{CSV}# end".encode(),
        f"sep=,\nleft,middle,right\n{CSV}".encode(),
        b'0,"0,125",0\n"0,25","0,5","0,25"\n0,"0,125","1E-05"',
        b",0,.125,0\n,.25,.5,.25\n,0,.125,1e-5",
        str(KERNEL).encode(),
        b"[0 0.125 0;\n 0.25 0.5 0.25;\n 0 0.125 1e-5];",
    ],
)
def test_text_as_people_save_it(tmp_path, contents):
    (tmp_path / "psf.csv").write_bytes(contents)
    assert_array_equal(io.read_psf(tmp_path / "psf.csv"), KERNEL)


@seeded
@given(
    arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=1, max_side=5),
        elements=st.floats(-0.9, 0.9),
    ),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Measured PSF\n", "# 1, 2; 3\n"]),
)
def test_any_table_reads_back(table, marks, newline, title):
    delimiter, decimal = marks
    if table.shape[1] == 1:
        decimal = "."  # Otherwise it is ambiguous.
    rows = (delimiter.join(repr(v).replace(".", decimal) for v in row) for row in table.tolist())
    assert_array_equal(parse_table(title + newline.join(rows)), table)


@settings(seeded, max_examples=300)
@given(st.text('0123456789.,;\t\n -e"#x', max_size=30) | st.text(max_size=20))
def test_any_text_gives_a_table_or_a_value_error(text):
    try:
        assert parse_table(text).ndim == 2
    except ValueError as error:
        assert str(error).startswith(("line ", "it holds no table", "the first column"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 1\n2 4\n", "line 2 has 2 values, but line 1 has 3"),
        ("1,2,1\n2,,2\n", "line 2, column 2: the cell is empty"),
        ("O.1 0.2 0.1\n0.2 0.4 0.2\n", "line 1, column 1: 'O.1' is not a number"),
        ("1,2,#DIV/0!\n1,2,#DIV/0!", "line 1, column 3"),
        ("about 1,2,1\n2,4,2\n", "line 1, column 1"),
        ("l 2 1\n2 4 2\n", "line 1, column 1: 'l' is not a number"),
        ("nan 1\n1 1", "'nan' is not a number"),
        ("0,25\n0,5\n0,25\n", "one number or two"),
        ("12\t1,234\n15\t17\n", "thousands"),
        ("0,5;1.5\n", "one decimal mark"),
        ("0,1,2\n.1,.2,.1\n.2,.4,.2\n", "row of labels"),
        ("only a title\n", "no table of numbers"),
        ("0 0\n0 0\n", "all zeros"),
        ("1e999 1\n", "infinity"),
    ],
)
def test_text_that_is_wrong_or_ambiguous(tmp_path, text, cause):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=cause):
        io.read_psf(tmp_path / "psf.txt")


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".tsv", ".npy", ".mat", ".tif", ".png", ".bmp"])
def test_written_kernels_read_back(tmp_path, suffix):
    kernel = psf.motion(9, 30)
    write_psf(path := tmp_path / f"psf{suffix}", kernel, overwrite=False)
    found = io.read_psf(path)
    tolerance = {".png": 1e-5, ".bmp": 1e-3}.get(suffix, 1e-15)
    assert_allclose(found / found.sum(), kernel, atol=tolerance)


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".tif"])
@pytest.mark.parametrize("shape", [(3, 5, 7), (7, 5, 3)])
def test_3d_kernels_keep_their_axes(tmp_path, suffix, shape):
    write_psf(path := tmp_path / f"psf{suffix}", psf.gaussian(shape, 1), overwrite=False)
    assert_array_equal(io.read_psf(path), psf.gaussian(shape, 1))


def test_a_grey_psf_saved_as_rgba(tmp_path):
    grey = np.array([[0, 50, 0], [50, 255, 50], [0, 50, 0]], np.uint8)
    Image.fromarray(grey).convert("RGBA").save(tmp_path / "psf.png")
    assert_array_equal(io.read_psf(tmp_path / "psf.png"), grey)


@pytest.mark.parametrize("noise", [0, 3])
def test_a_measured_psf_is_reported_and_corrected(tmp_path, noise):
    true = psf.gaussian(13, 1.5)
    frame = np.random.default_rng(0).normal(100, noise, (41, 41))
    frame[9:22, 17:30] += 50_000 * true
    np.save(path := tmp_path / "bead.npy", frame)
    with pytest.warns(UserWarning, match=r"level of (100|99\.\d).*\(-5, \+3\).*--fix-psf"):
        assert_array_equal(io.read_psf(path), frame)
    fixed = io.read_psf(path, fix=True)
    padded = np.pad(fixed / fixed.sum(), 20)
    y, x = np.array(padded.shape) // 2
    assert np.abs(padded[y - 6 : y + 7, x - 6 : x + 7] - true).sum() < 0.02


@pytest.mark.parametrize(
    "kernel",
    [np.ones((9, 9)), np.eye(9), psf.disk(5), psf.motion(21, 10), psf.log(9, 1), psf.unsharp()]
    + [psf.gaussian(size, sigma) for size in (7, 8, 21, 64) for sigma in (1, 3, 8, 30)],
)
def test_a_sound_psf_is_left_alone(tmp_path, kernel):
    np.save(path := tmp_path / "psf.npy", kernel)
    assert_array_equal(io.read_psf(path), kernel)
    assert_array_equal(io.read_psf(path, fix=True), kernel)


def test_a_psf_drawn_in_ink_is_mentioned(tmp_path):
    np.save(tmp_path / "psf.npy", 1 - np.eye(9))
    with pytest.warns(UserWarning, match="dark on white"):
        io.read_psf(tmp_path / "psf.npy")


@pytest.mark.parametrize(
    ("spec", "kernel"),
    [
        ("gaussian:9x5,2x1", psf.gaussian((9, 5), (2, 1))),
        ("widefield:1.4,520,1.515,65", psf.widefield(1.4, 520, 1.515, 65)),
        ("confocal:1.2,.5,1.33,.3x.1x.1,2", psf.confocal(1.2, 0.5, 1.33, (0.3, 0.1, 0.1), 2)),
    ],
    ids=["gaussian", "widefield", "confocal"],
)
def test_specs_for_microscopes(spec, kernel):
    assert_array_equal(io.read_psf(spec), kernel)


@pytest.mark.parametrize(("unit", "scale"), [("um", 1), ("nm", 1000)])
@pytest.mark.parametrize("step", [0.3, 0.05])
def test_a_psf_is_resampled_to_the_images_voxels(tmp_path, unit, scale, step):
    metadata = {"axes": "ZYX", "spacing": 0.1 * scale, "unit": unit}
    stored = psf.gaussian((41, 9, 9), (4.5, 1, 1)).astype("f4")
    tifffile.imwrite(
        path := tmp_path / "psf.tif",
        stored,
        imagej=True,
        resolution=(10 / scale,) * 2,
        metadata=metadata,
    )
    assert_array_equal(io.read_psf(path, spacing=(0.1, 0.1, 0.1)), stored)
    with pytest.warns(UserWarning, match="resampled"):
        kernel = io.read_psf(path, spacing=(step, 0.1, 0.1))
    assert np.abs(kernel - psf.gaussian(kernel.shape, (0.45 / step, 1, 1))).sum() < 0.02


def test_a_psf_with_its_centre_in_the_corner(tmp_path):
    np.save(path := tmp_path / "psf.npy", np.fft.ifftshift(kernel := psf.gaussian(15, 2)))
    with pytest.warns(UserWarning, match="corner"):
        io.read_psf(path)
    assert_array_equal(io.read_psf(path, fix=True), kernel)
