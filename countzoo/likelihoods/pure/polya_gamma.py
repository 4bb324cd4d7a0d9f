"""The Polya-gamma distribution PG(b, z): moments, density and draws, for any positive real b.

PG(b, z) is the sum over k ≥ 1 of Gamma(b) variables divided by 2π²(k − ½)² + z²/2 (Polson, Scott and
Windle, "Bayesian inference for logistic models using Pólya-gamma latent variables").
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from countzoo.likelihoods.pure.gamma import gamma_draw, normal_and_uniform

_SERIES_BELOW = 0.1
_POLE = np.pi**2 / 2
_NODES = 64


def polya_gamma_moments(shape: ArrayLike, tilt: ArrayLike) -> tuple[Array, Array]:
    """The mean and the variance."""
    size = jnp.abs(jnp.asarray(tilt) * 1.0)
    near = size < _SERIES_BELOW
    z, square = jnp.where(near, 1.0, size), jnp.where(near, size, 0.0) ** 2
    decay = jnp.exp(-z)
    tanh = (1 - decay) / (1 + decay)
    mean = jnp.where(near, 1 / 4 - square * (1 / 48 - square * (1 / 480 - square * 17 / 80640)), tanh / (2 * z))
    variance = jnp.where(
        near,
        1 / 24 - square * (1 / 120 - square * (17 / 13440 - square * 31 / 181440)),
        (tanh - 2 * z * decay / (1 + decay) ** 2) / (2 * z**3),
    )
    return mean * shape, variance * shape


def polya_gamma_draw(key: Array, shape: Array, tilt: Array, terms: int = 6, noise: Any = None) -> Array:
    """Draws with the exact mean and variance; NaN unless the shape is positive and both are finite.

    The first `terms` of the sum are drawn. The rest is one inverse Gaussian with the rest's mean and
    variance, which is its limiting form for large tilts. One term is enough for shapes of 20 or more.
    `noise` is the type of the underlying random numbers, by default that of the result.
    """
    shape, tilt = jnp.broadcast_arrays(shape * 1.0, tilt * 1.0)
    valid = (shape > 0) & jnp.isfinite(shape) & jnp.isfinite(tilt)
    shape, tilt = jnp.where(valid, shape, 1.0), jnp.where(valid, tilt, 0.0)
    noise = noise or shape.dtype
    order = jnp.arange(terms, dtype=shape.dtype).reshape(-1, *[1] * shape.ndim)
    scales = 1 / (2 * np.pi**2 * (order + 0.5) ** 2 + tilt**2 / 2)
    gamma_key, rest_key = jax.random.split(key)
    head = jnp.sum(scales * gamma_draw(gamma_key, jnp.broadcast_to(shape, scales.shape), noise), axis=0)

    mean, variance = polya_gamma_moments(1.0, tilt)
    mean, variance = mean - jnp.sum(scales, axis=0), jnp.maximum(variance - jnp.sum(scales**2, axis=0), 0.0)
    normal, uniform = normal_and_uniform(rest_key, shape, noise)
    # Michael, Schucany and Haas's two roots, written so that neither cancels.
    half = normal**2 * (variance / mean) / (2 * shape * mean)
    root = 1 + half + jnp.sqrt(half * (2 + half))
    rest = shape * mean * jnp.where(uniform * (1 + root) <= root, 1 / root, root)
    return jnp.where(valid, head + rest, jnp.nan)


def polya_gamma_log_density(value: ArrayLike, shape: ArrayLike, tilt: ArrayLike) -> Array:
    """The log density, by inverting the Laplace transform along a parabola through its saddle point.

    The usual alternating series cancels to nothing for large shapes and in the right tail.
    """
    x, b, z = jnp.broadcast_arrays(*(jnp.asarray(part) * 1.0 for part in (value, shape, tilt)))
    positive = x > 0
    x = jnp.where(positive, x, 1.0)
    reach = lax.stop_gradient(jnp.maximum(_saddle(x / b), 2 / x))
    step = lax.stop_gradient(jnp.sqrt(40 / (reach * x)) / _NODES)
    path = 1 + 1j * step[..., None] * (jnp.arange(_NODES, dtype=x.dtype) + 0.5)
    s = reach[..., None] * path**2 - _POLE
    exponent = s * x[..., None] - b[..., None] * _log_cosh(jnp.sqrt(s / 2))
    peak = lax.stop_gradient(exponent[..., 0].real)
    integral = jnp.sum((jnp.exp(exponent - peak[..., None]) * path).real, axis=-1) * 2 * reach * step / np.pi
    tilting = b * _log_cosh(jnp.abs(z) / 2) - z**2 * x / 2
    return jnp.where(positive, peak + jnp.log(integral) + tilting, -jnp.inf)


def _log_cosh(w: Array) -> Array:
    return w + jnp.log(1 + jnp.exp(-2 * w)) - np.log(2).item()


def _saddle(mean: Array) -> Array:
    """How far right of the transform's first pole the tilted PG(1, ·) has this mean."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        square = (jnp.exp(middle) - _POLE) / 2
        w = jnp.sqrt(jnp.abs(square)) + 1e-12
        above = jnp.where(square > 0, jnp.tanh(w), jnp.abs(jnp.tan(w))) / (4 * w) > mean
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    mean = lax.stop_gradient(mean)
    return jnp.exp(lax.fori_loop(0, 40, halve, (jnp.full_like(mean, -14.0), jnp.full_like(mean, 70.0)))[0])
