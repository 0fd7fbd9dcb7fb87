from invgd.operators import psf
