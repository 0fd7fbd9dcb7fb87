import numpy as np
from scipy import ndimage

from invgd.noise.defects import neighbours


def test_tens_of_thousands_of_pixels_each_get_their_own_neighbours(rng):
    planes, ring = rng.random((2, 110, 100)), np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]])
    sums = neighbours(planes, np.arange(planes.size)).sum(axis=1)
    np.testing.assert_allclose(sums, ndimage.correlate(planes, ring, mode="mirror").ravel())
