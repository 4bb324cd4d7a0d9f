"""Integrals over one normal effect u under the likelihood exp(count·u − mean·eᵘ), elementwise.

This is a Poisson count with a log link and, with the sign of u turned, a Gamma sample too.
Everything is written in the variance, and is smooth where that is 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from countzoo.compiling.kernels import compiled

_NEGLIGIBLE_VARIANCE = 1e-12


@functools.cache
def gauss_hermite(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for an expectation over the standard normal."""
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return points, weights / weights.sum()


@jax.custom_jvp
def mode(count: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The effect that solves u = variance·(count − mean·eᵘ), and mean·eᵘ there."""
    # w = variance·mean·eᵘ is Wright's omega function of `level`; Winitzki's formula is within 2%.
    level = jnp.log(jnp.maximum(variance * mean, 1e-300)) + variance * count
    # Single precision is ample for a first guess, and its logarithms are vectorised.
    rough = level.astype(jnp.float32)
    soft = jnp.maximum(rough, 0) + jnp.log(1 + jnp.exp(-jnp.abs(rough)))
    omega = soft * (1 - jnp.log(1 + soft) / (2 + soft))
    # Large values go through the logarithm, where 2% is a small absolute error.
    effect = jnp.where(level > 1, jnp.log(jnp.maximum(omega, 0.5)) - level, -omega) + variance * count
    for _ in range(2):
        pull = variance * mean * jnp.exp(effect)
        gap = effect + pull - variance * count
        effect -= gap / (1 + pull - 0.5 * gap * pull / (1 + pull))
    return effect, mean * jnp.exp(effect)


@mode.defjvp
def _mode_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (count, mean, variance), (d_count, d_mean, d_variance) = primals, tangents
    effect, fitted = mode(count, mean, variance)
    growth = jnp.exp(effect)
    d_effect = (d_variance * (count - fitted) + variance * (d_count - growth * d_mean)) / (1 + variance * fitted)
    return (effect, fitted), (d_effect, growth * d_mean + fitted * d_effect)


def log_integral(count: Array, mean: Array, variance: Array, nodes: int = 1) -> Array:
    """log E exp(count·u − mean·eᵘ) for u ~ N(0, variance), by adaptive quadrature; one node is Laplace's method."""
    effect, fitted = mode(count, mean, variance)
    laplace = _laplace(count, variance, effect, fitted)
    if nodes == 1:
        return laplace
    return laplace + jnp.log(_expectation(_rule(fitted, variance, nodes)[2]))


def _laplace(count: Array, variance: Array, effect: Array, fitted: Array) -> Array:
    return count * effect - fitted - 0.5 * effect * (count - fitted) - 0.5 * jnp.log(1 + variance * fitted)


class Expansion(NamedTuple):
    """`log_integral` with one node, and its first and second derivatives by the mean and the variance."""

    value: Array
    by_mean: Array
    by_variance: Array
    by_mean_twice: Array
    by_both: Array
    by_variance_twice: Array


def laplace_expansion(count: Array, mean: Array, variance: Array) -> Expansion:
    effect, fitted = mode(count, mean, variance)
    growth, score, shrink = jnp.exp(effect), count - fitted, 1 / (1 + variance * fitted)
    # By the variance: the derivative of the mode, and the first two of 1 + variance·fitted.
    moves = score * shrink
    widens = fitted * (1 + variance * moves)
    bends = moves * widens + fitted * (moves - variance * shrink * moves * (fitted + widens))
    pull = 1 + 0.5 * variance * shrink**2
    return Expansion(
        _laplace(count, variance, effect, fitted),
        -growth * pull,
        0.5 * (score**2 - widens * shrink),
        growth**2 * variance * shrink * (pull + variance * shrink**3),
        -growth * (moves * pull + shrink**2 * (0.5 - variance * widens * shrink)),
        -score * fitted * moves - 0.5 * shrink * (bends - widens**2 * shrink),
    )


class Moments(NamedTuple):
    """Posterior mean and variance of u, and of eᵘ."""

    effect: Array
    effect_variance: Array
    ratio: Array
    ratio_variance: Array


def posterior_moments(count: Array, mean: Array, variance: Array, nodes: int) -> Moments:
    effect, fitted = mode(count, mean, variance)
    offsets, growth, weights = _rule(fitted, variance, nodes)
    total = _expectation(weights)
    shift, square, gain, gain_square = (
        _expectation(weights * term) / total for term in (offsets, offsets**2, growth, growth**2)
    )
    centre = jnp.exp(effect)
    return Moments(effect + shift, square - shift**2, centre * (1 + gain), centre**2 * (gain_square - gain**2))


def _rule(fitted: Array, variance: Array, nodes: int) -> tuple[Array, Array, Array]:
    """Offsets δ from the mode, e^δ − 1, and the density relative to Laplace's normal, with the nodes first."""
    points = gauss_hermite(nodes)[0].reshape(-1, *[1] * fitted.ndim)
    # The floor keeps the root differentiable, and moves results by a like amount.
    offsets = points * jnp.sqrt((variance + _NEGLIGIBLE_VARIANCE) / (1 + variance * fitted))
    growth = jnp.exp(jnp.minimum(offsets, 100.0)) - 1
    return offsets, growth, jnp.exp(-fitted * (growth - offsets - 0.5 * offsets**2))


def _expectation(values: Array) -> Array:
    # On a CPU a matrix product is twice as fast here as a weighted sum.
    return jnp.tensordot(gauss_hermite(len(values))[1], values, 1)


def posterior_grids(count: np.ndarray, mean: np.ndarray, variance: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """In NumPy: for each cell an even grid of so many values of u, and their posterior weights."""
    variance = np.maximum(variance + 0 * mean, 1e-16)
    with jax.enable_x64(True):
        centre, fitted = jax.device_get(_mode(count, mean, variance))
    # The long tail is on the side of small effects.
    points = centre[:, None] + np.sqrt(variance / (1 + variance * fitted))[:, None] * np.linspace(-13.5, 9.0, size)
    density = count[:, None] * points - mean[:, None] * np.exp(points) - points**2 / (2 * variance[:, None])
    return points, softmax(density, axis=1)


@compiled()
def _mode(count: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    return mode(count, mean, variance)
