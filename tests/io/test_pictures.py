"""PNG, JPEG, BMP and WebP."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from invgd import io

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def chunk(name, data):
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def png_16_bit(samples, extra=b""):
    """Encoded from the specification, without the library under test."""
    height, width, bands = samples.shape
    header = struct.pack(">IIBBBBB", width, height, 16, {1: 0, 2: 4, 3: 2, 4: 6}[bands], 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples)
    body = chunk(b"IHDR", header) + extra + chunk(b"IDAT", zlib.compress(rows))
    return b"\x89PNG\r\n\x1a\n" + body + chunk(b"IEND", b"")


def load(path):
    with Image.open(path) as picture:
        picture.load()
        return picture


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [(".png", mode) for mode in ("1", "L", "LA", "RGB", "RGBA")]
    + [(".bmp", mode) for mode in ("1", "L", "RGB")]
    + [(".webp", mode) for mode in ("RGB", "RGBA")],
)
def test_lossless_formats_keep_mode_and_values(tmp_path, noise, copy, suffix, mode):
    picture = Image.fromarray(noise((9, 13, 4))).convert(mode)
    picture.save(path := tmp_path / f"in{suffix}", lossless=True, exact=True)
    assert_array_equal(io.read(path).pixels, picture.convert(mode.removesuffix("A")))
    assert load(copy(path)).mode == mode
    assert_array_equal(load(tmp_path / f"copy{suffix}"), picture)


@pytest.mark.parametrize("bands", [1, 2, 3, 4])
def test_16_bit_png_keeps_every_bit_and_its_colour_chunks(tmp_path, noise, copy, bands):
    samples, gamma = noise((5, 7, bands), "uint16"), chunk(b"gAMA", struct.pack(">I", 45455))
    (path := tmp_path / "in.png").write_bytes(png_16_bit(samples, gamma))
    assert_array_equal(io.read(path).pixels, samples[..., :3] if bands > 2 else samples[..., 0])
    written = copy(path).read_bytes()
    assert_array_equal(imagecodecs.png_decode(written), samples.squeeze())
    assert gamma in written


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_a_palette_is_read_as_its_colours(tmp_path, noise, suffix):
    picture = Image.fromarray(noise((9, 13, 3))).quantize(20)
    picture.save(path := tmp_path / f"in{suffix}")
    assert_array_equal(io.read(path).pixels, picture.convert("RGB"))


def test_a_grey_palette_with_transparency_is_grey_with_alpha(tmp_path, noise):
    indices = noise((9, 13)) % 4
    picture = Image.fromarray(indices)
    picture.putpalette(np.repeat([9, 200, 30, 77], 3).tolist())
    picture.save(tmp_path / "in.png", transparency=2)
    image = io.read(tmp_path / "in.png")
    assert_array_equal(image.pixels, np.array([9, 200, 30, 77])[indices])
    assert_array_equal(image.alpha, 255 * (indices != 2))


@pytest.mark.parametrize("suffix", [".png", ".webp", ".bmp"])
def test_alpha_is_untouched_by_new_pixels(tmp_path, noise, suffix):
    Image.fromarray(samples := noise((9, 13, 4))).save(tmp_path / "in.png")
    image = io.read(tmp_path / "in.png")
    io.write(path := tmp_path / f"out{suffix}", 255 - image.pixels, like=image)
    assert_array_equal(load(path), np.dstack([255 - samples[..., :3], samples[..., 3]]))


@pytest.mark.parametrize("target", [".png", ".jpg", ".webp"])
@pytest.mark.parametrize("source", [".png", ".jpg", ".webp"])
def test_profile_and_exif_survive(tmp_path, noise, copy, source, target):
    exif = Image.Exif()
    exif[271] = "Maker"
    exif.get_ifd(0x8769)[0x8827] = 800
    Image.fromarray(noise((9, 13, 3))).save(
        path := tmp_path / f"in{source}", icc_profile=ICC, exif=exif
    )
    written = load(copy(path, target))
    assert written.info["icc_profile"] == ICC
    assert written.getexif()[271] == "Maker"
    assert written.getexif().get_ifd(0x8769)[0x8827] == 800


def test_png_text_and_resolution_survive(tmp_path, noise, copy):
    info = PngImagePlugin.PngInfo()
    info.add_text("Title", "Zellkern, 細胞")
    info.add_itxt("XML:com.adobe.xmp", "<x>é</x>")
    Image.fromarray(noise((9, 13), "uint16")).save(
        tmp_path / "in.png", pnginfo=info, dpi=(300, 150)
    )
    written = load(copy(tmp_path / "in.png"))
    assert written.text == {"Title": "Zellkern, 細胞", "XML:com.adobe.xmp": "<x>é</x>"}
    assert written.info["dpi"] == pytest.approx((300, 150), abs=0.02)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_what_a_viewer_shows(tmp_path, copy, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    ramp = np.add.outer(np.arange(16) * 3, np.arange(24) * 8).astype(np.uint8)
    Image.fromarray(ramp).save(path := tmp_path / "in.jpg", exif=exif)
    seen = np.array(ImageOps.exif_transpose(load(path)))
    assert_array_equal(io.read(path).pixels, seen)

    as_jpeg, as_png = load(copy(path)), load(copy(path, ".png"))
    assert (as_jpeg.size, as_jpeg.getexif()[274]) == ((24, 16), orientation)
    np.testing.assert_allclose(ImageOps.exif_transpose(as_jpeg), seen, atol=3)
    assert as_png.getexif()[274] == 1
    assert_array_equal(as_png, seen)


def test_cmyk_stays_cmyk(tmp_path, copy):
    Image.new("CMYK", (16, 8), (10, 90, 170, 40)).save(path := tmp_path / "in.jpg", comment="proof")
    assert (io.read(path).pixels.shape, io.read(path).alpha) == ((8, 16, 4), None)
    for written in (load(copy(path)), load(copy(path, ".tif"))):
        assert written.mode == "CMYK"
        assert written.getpixel((3, 3)) == pytest.approx((10, 90, 170, 40), abs=1)
    assert load(tmp_path / "copy.jpg").info["comment"] == b"proof"
    with pytest.raises(ValueError, match="PNG cannot hold CMYK"):
        copy(path, ".png")


def test_metadata_that_has_no_room_is_mentioned(tmp_path, noise, copy):
    Image.fromarray(noise((9, 13, 3))).save(tmp_path / "in.png", icc_profile=ICC)
    with pytest.warns(UserWarning, match="ICC profile cannot be written to BMP"):
        copy(tmp_path / "in.png", ".bmp")


def test_contents_decide_the_format_whatever_the_name(tmp_path, noise):
    Image.fromarray(pixels := noise((9, 13))).save(path := tmp_path / "été à Brno.JPG", "PNG")
    io.write(tmp_path / "čistý obraz.PNG", io.read(path))
    assert_array_equal(load(tmp_path / "čistý obraz.PNG"), pixels)


@pytest.mark.parametrize("suffix", [".png", ".webp"])
def test_an_animation_is_not_cut_to_one_frame(tmp_path, suffix):
    first, second = (Image.new("RGB", (8, 8), colour) for colour in ("red", "blue"))
    first.save(path := tmp_path / f"in{suffix}", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="animation"):
        io.read(path)


def test_a_png_that_claims_a_giant_image_is_refused_from_its_header(tmp_path):
    small = png_16_bit(np.zeros((2, 2, 1)))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 10**5, 10**5, 16, 0, 0, 0, 0))
    (tmp_path / "in.png").write_bytes(small[:8] + header + small[33:])
    with pytest.raises(ValueError, match=r"100000×100000.*--max-pixels"):
        io.read(tmp_path / "in.png")


def test_a_jpeg_too_short_for_its_size_is_not_padded_with_grey(tmp_path):
    Image.new("L", (8, 8)).save(path := tmp_path / "in.jpg")
    size, claim = struct.pack(">BHH", 8, 8, 8), struct.pack(">BHH", 8, 9000, 9000)
    path.write_bytes(path.read_bytes().replace(b"\0\x0b" + size, b"\0\x0b" + claim))
    with pytest.raises(ValueError, match="too short for 9000×9000"):
        io.read(path)
