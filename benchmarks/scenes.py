"""Seeded scenes, and the ways in which cameras and microscopes spoil them.

Scenes run from about 0 to 255, but for the stars. The tests use them too.
"""

import zlib
from collections.abc import Callable

import imagecodecs
import numpy as np
from common import grey
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

from invgd import psf

_PHOTOGRAPHS = (data.camera, data.astronaut, data.coffee, data.chelsea, data.coins, data.rocket)


def photograph(rng: Generator, side: int) -> NDArray:
    image = grey(_PHOTOGRAPHS[rng.integers(len(_PHOTOGRAPHS))]())
    # Reducing it removes most of its own noise.
    zoom = max(0.6, (side + 1) / min(image.shape))
    image = ndimage.zoom(ndimage.gaussian_filter(image, 0.5), zoom, mode="reflect").clip(0)
    top, left = (rng.integers(n - side + 1) for n in image.shape)
    return image[top : top + side, left : left + side]


def cells(rng: Generator, side: int) -> NDArray:
    rows, columns = np.ogrid[:side, :side]
    bodies = np.zeros((side, side))
    for row, column in rng.uniform(0, side, (max(side**2 // 4000, 3), 2)):
        inside = np.hypot(rows - row, (columns - column) * rng.uniform(0.7, 1.4))
        bodies[inside < rng.uniform(8, 18)] = rng.uniform(80, 200)
    grain = ndimage.gaussian_filter(rng.normal(size=bodies.shape), 2)
    return 3 + ndimage.gaussian_filter(bodies * (1 + 0.15 * grain / grain.std()).clip(0), 1)


def _points(rng: Generator, side: int, fluxes: NDArray, width: float) -> NDArray:
    image = np.zeros((side, side))
    image[tuple(rng.integers(10, side - 10, (2, len(fluxes))))] = fluxes
    return ndimage.gaussian_filter(image, width)


def beads(rng: Generator, side: int) -> NDArray:
    return 10 + _points(rng, side, rng.uniform(1500, 2300, 6), 1.2)


def stars(rng: Generator, side: int) -> NDArray:
    return 30 + _points(rng, side, 10 ** rng.uniform(2, 5, side**2 // 1000), 0.8)


def text(rng: Generator, side: int) -> NDArray:
    page, size = Image.new("L", (side, side), 225), int(rng.integers(13, 22))
    pen, font = ImageDraw.Draw(page), ImageFont.load_default(size)
    for top in range(2, side, size + 6):
        pen.text((3, top), "".join(rng.choice(list("etaoin shrdlu MWQ 0123"), side // 4)), 35, font)
    return np.asarray(page, float)


def smooth(rng: Generator, side: int) -> NDArray:
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), rng.uniform(3, 9))
    return 20 + 200 * (field - field.min()) / np.ptp(field)


SCENES = {scene.__name__: scene for scene in (photograph, cells, beads, stars, text, smooth)}

# Each takes a scene and about the standard deviation that it is to have at a level of 100.
Camera = Callable[[Generator, NDArray, float], NDArray]


def white(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    return rng.normal(scene, sigma)


def photons(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    gain = sigma**2 / 100
    return rng.normal(gain * rng.poisson(scene.clip(0) / gain), 0.15 * sigma)


def few_photons(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    gain = (2.5 * sigma) ** 2 / 100
    return gain * rng.poisson(scene.clip(0) / gain)


def tone_curve(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    """Photons in linear light, behind a gamma curve."""
    light = 100 * (scene.clip(0) / 100) ** 2.2
    return (
        100 * (rng.normal(photons(rng, light, 2.2 * sigma), 0.02 * sigma).clip(0) / 100) ** 0.4545
    )


def resized(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    coarse = rng.normal(size=[side // 2 + 4 for side in scene.shape])
    noise = ndimage.zoom(coarse, 1.9 + 0.2 * rng.random(), order=1)
    noise = np.pad(noise, 20, "reflect")[tuple(slice(20, 20 + side) for side in scene.shape)]
    return scene + sigma * noise / noise.std()


def registered(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    """Photon noise, moved by a fraction of a pixel."""
    noise = photons(rng, scene, 1.3 * sigma) - scene
    return scene + ndimage.shift(noise, rng.uniform(0.15, 0.5, scene.ndim), order=1, mode="reflect")


def jpeg(rng: Generator, scene: NDArray, sigma: float) -> NDArray:
    unit = max(scene.max() / 255, 1)
    stored = (white(rng, scene, sigma) / unit).round().clip(0, 255).astype(np.uint8)
    quality = int(rng.integers(75, 95))
    return unit * imagecodecs.jpeg8_decode(imagecodecs.jpeg8_encode(stored, quality)).astype(float)


CAMERAS: dict[str, Camera] = {
    camera.__name__.replace("_", " "): camera
    for camera in (white, photons, few_photons, tone_curve, resized, registered, jpeg)
}


def hot_pixels(rng: Generator, image: NDArray) -> tuple[NDArray, NDArray]:
    """The spoilt image, and where it is still good."""
    draw = rng.random(image.shape)
    spoilt = np.where(draw < 5e-4, 8 * image.max(), np.where(draw < 1e-3, 0, image))
    return spoilt, draw >= 1e-3


def cosmic_rays(rng: Generator, image: NDArray) -> tuple[NDArray, NDArray]:
    charge = np.zeros(image.shape)
    for _ in range(6):
        start, way = rng.uniform(10, len(image) - 10, 2), np.exp(2j * np.pi * rng.random())
        path = start + np.outer(np.arange(rng.integers(2, 9)), [way.real, way.imag])
        charge[tuple(path.round().astype(int).T)] = rng.uniform(400, 3000, len(path))
    return image + charge, charge == 0


def zero_strip(rng: Generator, image: NDArray) -> tuple[NDArray, NDArray]:
    good = np.ones(image.shape, bool)
    good[:, : rng.integers(8, 40)] = False
    return image * good, good


DEFECTS = {"hot pixels": hot_pixels, "cosmic rays": cosmic_rays, "zero strip": zero_strip}


def blurs(rng: Generator, error: float) -> tuple[NDArray, NDArray]:
    """A true kernel, and one whose size is off by this share."""
    wrong = 1 + error * rng.choice([-1, 1])
    kind, width = rng.integers(3), rng.uniform(1.2, 2.2)
    if kind == 0:
        return psf.gaussian(15, width), psf.gaussian(15, wrong * width)
    if kind == 1:
        return psf.disk(1.8 * width), psf.disk(1.8 * wrong * width)
    angle = rng.uniform(0, 180)
    return psf.motion(6 * width, angle), psf.motion(6 * wrong * width, angle + 30 * error)


def spoilt(
    scene: str, camera: str, defect: str | None, psf_error: float | None, seed: int, side: int = 160
) -> tuple[NDArray, NDArray | None, NDArray, NDArray]:
    """An image, the PSF that is believed of it, the truth, and where it is free of defects."""
    rng = np.random.default_rng([seed, zlib.crc32(repr((scene, camera, psf_error)).encode())])
    truth, kernel = SCENES[scene](rng, side), None
    if camera == "jpeg":  # It holds 8 bits, so a bright scene needs a shorter exposure.
        truth = truth * min(255 / truth.max(), 1)
    if psf_error is None:
        image = CAMERAS[camera](rng, truth, np.exp(rng.uniform(np.log(4), np.log(25))))
    else:
        true_kernel, kernel = blurs(rng, psf_error)
        sigma = np.exp(rng.uniform(np.log(1), np.log(10)))
        image = CAMERAS[camera](rng, ndimage.convolve(truth, true_kernel), sigma)
    image, good = (
        (image, np.ones(image.shape, bool)) if defect is None else DEFECTS[defect](rng, image)
    )
    return image.astype(np.float32), kernel, truth, good


def camera_shot(shape: tuple[int, int]) -> tuple[NDArray, NDArray]:
    """A colour scene, and its 8-bit shot: photons behind a Bayer filter, interpolated and toned.

    Only the noise is demosaiced, so that the truth is what a mean of many shots would be.
    """
    pair = np.hstack([data.astronaut()[:400], data.coffee()])
    pair = np.asarray(Image.fromarray(pair).resize((2224, 800), Image.Resampling.LANCZOS))
    scene = np.pad(pair, [(0, shape[0]), (0, shape[1]), (0, 0)], "symmetric")[
        : shape[0], : shape[1]
    ]
    light = (scene.astype(np.float32) / 255) ** 2.2
    noise = np.random.default_rng(0).standard_normal(light.shape, np.float32)
    noise *= np.sqrt(light / 150 + 2e-6)
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    for channel in range(3):
        seen = np.where(rows % 2 + columns % 2 == channel, noise[..., channel], 0)
        line = np.array([0.5, 1, 0.5])
        spread = (
            [[0, 0.25, 0], [0.25, 1, 0.25], [0, 0.25, 0]] if channel == 1 else np.outer(line, line)
        )
        light[..., channel] += ndimage.convolve(seen, spread, mode="mirror")
    return scene, (255 * light.clip(0, 1) ** (1 / 2.2)).round().astype(np.uint8)


def _bead_stack(rng: Generator, shape: NDArray) -> NDArray:
    scene = np.zeros(shape, np.float32)
    scene.flat[rng.choice(scene.size, scene.size // 6000)] = rng.uniform(20, 60, scene.size // 6000)
    return ndimage.gaussian_filter(scene, 0.9)


def _filament_stack(rng: Generator, shape: NDArray) -> NDArray:
    scene = np.zeros(shape, np.float32)
    for _ in range(shape[1] // 3):
        way = ndimage.gaussian_filter1d(rng.normal(size=(500, 3)), 30, 0) + rng.normal(0, 0.1, 3)
        way /= np.linalg.norm(way, axis=1, keepdims=True)
        path = (rng.uniform(0, shape) + way.cumsum(0) / 2).astype(int)
        scene[*path[((path >= 0) & (path < shape)).all(axis=1)].T] = 8
    return ndimage.gaussian_filter(scene, 0.8)


def _cell_stack(rng: Generator, shape: NDArray) -> NDArray:
    scene, places = np.zeros(shape, np.float32), np.ogrid[tuple(map(slice, shape))]
    for centre in rng.uniform(0, shape, (shape[1] * shape[2] // 1300, 3)):
        squares = sum((place - at) ** 2 for place, at in zip(places, centre, strict=True))
        radius, level = rng.uniform(6, 14), rng.uniform(0.3, 0.6)
        inside = [squares < radius**2 / 4, squares < radius**2]
        scene = np.maximum(scene, np.select(inside, [1, level]))
    return scene


STACKS = {"beads": _bead_stack, "filaments": _filament_stack, "cells": _cell_stack}


def photon_stack(
    kind: str, shape: tuple[int, int, int], photons: float, seed: int
) -> tuple[NDArray, NDArray, NDArray]:
    """The truth, its counts and the PSF. The ground has one photon a voxel."""
    rng, kernel = np.random.default_rng(seed), psf.gaussian((15, 11, 11), (2.5, 1.5, 1.5))
    scene = photons * STACKS[kind](rng, np.add(shape, kernel.shape) - 1) + 1
    counts = rng.poisson(signal.fftconvolve(scene, kernel, "valid").clip(0))
    return scene[7:-7, 5:-5, 5:-5], counts.astype(np.float32), kernel.astype(np.float32)
