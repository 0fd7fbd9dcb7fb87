"""Finding the kernel that blurred a photograph, from the photograph alone.

`scene` picks the pixels to look at. On them `pyramid` alternates, from coarse to fine, between a
cartoon of the sharp image (`edges`) and the kernel that blurs it into the data (`kernel`).
`likelihood` picks among several such searches, and `plausibility` then says whether to believe it.
"""

from numpy.typing import NDArray

from invgd import _checks as check
from invgd.imaging.blind.plausibility import is_depth_of_field, is_scattered, is_softness, sharpens
from invgd.imaging.blind.pyramid import estimate_kernel, polished, with_trail
from invgd.imaging.blind.scene import Scene
from invgd.noise.field import Field, Repair
from invgd.operators.psf_flaws import impulse


def find_psf(
    picture: Repair,
    noise: Field,
    size: tuple[int, ...],
    saturation: float | str | None,
    progress: bool,
) -> NDArray:
    """The kernel that blurred a picture; a single point if it is sharp or none can be found."""
    scene = Scene.of(picture.measured(), size, noise, saturation)
    if scene is None:
        check.warn("image has no usable edges to find a blur from, so it is only denoised")
        return impulse(size)
    kernel = with_trail(estimate_kernel(scene, size, progress), scene)
    if is_softness(kernel, scene):
        return impulse(size)
    if is_depth_of_field(kernel, scene) or not sharpens(kernel := polished(kernel, scene), scene):
        check.warn(
            "found no blur whose removal sharpens the image, so it is only denoised: it is sharp "
            "already, has too few usable edges, or needs another psf_size"
        )
        return impulse(size)
    if is_scattered(kernel):
        check.warn(
            "the kernel that was found is scattered, and may be wrong: look at it and at the "
            "result, and try another psf_size or a crop with stronger edges"
        )
    return kernel
