"""Sharpen a photograph of a clock that was taken while the camera moved, by an unknown amount."""

from showcase import SMALL, draw
from skimage import data, transform

import invgd

photograph, psf_size = data.clock() / 255, 45
if SMALL:
    photograph, psf_size = transform.downscale_local_mean(photograph, 4), 13

result = invgd.deblur_blind(photograph, psf_size)
assert result.psf is not None and result.beta is not None

# No kernel found from a real photograph is exact. A larger β calms the ripples that this leaves.
calmer = invgd.deblur(photograph, result.psf, beta=5 * result.beta)

rows, columns = photograph.shape
middle = slice((columns - rows) // 2, (columns + rows) // 2)
pictures = {"Photograph": photograph, "deblur_blind": result.x, "With 5 times the β": calmer.x}
pictures = {title: picture[:, middle] for title, picture in pictures.items()}
limits = dict.fromkeys(pictures, (0.3, 1.0))
draw("blind_clock", {**pictures, "The kernel found": result.psf}, limits)
