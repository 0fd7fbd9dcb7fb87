"""A phase object from one defocused intensity image, with the model written in JAX."""

import jax.numpy as jnp
import numpy as np
from showcase import SMALL, best, compare, square
from skimage import data

from invgd import Huber, Problem, Regularizer, solve
from invgd.operators import Gradient, from_jax

side = 48 if SMALL else 128
truth = 1.5 * square(data.shepp_logan_phantom(), side).astype(np.float32) ** 0.5
defocus = 40 * np.add.outer(*[np.fft.fftfreq(side) ** 2] * 2)


def intensity(phase: jnp.ndarray) -> jnp.ndarray:
    wave = jnp.fft.ifft2(jnp.fft.fft2(jnp.exp(1j * phase)) * jnp.exp(-1j * defocus))
    return wave.real**2 + wave.imag**2


F = from_jax(intensity, truth)
b = np.random.default_rng(0).normal(F(truth), 0.02).astype(np.float32)
result = solve(Problem(F, b, Regularizer(Gradient(truth.shape), Huber())))

# The usual linear method holds for a weak phase. Neither method can see a constant one.
transfer, spectrum = 2 * np.sin(defocus), np.fft.fft2(b - 1)
linear = (np.fft.ifft2(spectrum * transfer / (transfer**2 + 10.0**k)).real for k in range(-5, 1))
estimates = {"Contrast transfer": best((x + truth.mean() for x in linear), truth)}
estimates["invgd"] = result.x - result.x.mean() + truth.mean()
compare("jax_model", truth, estimates, data={"Intensity": b})
