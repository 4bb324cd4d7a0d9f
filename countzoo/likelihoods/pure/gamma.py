"""The Gamma and zero-inflated Gamma log densities and samplers."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, ndtri
from jax.typing import ArrayLike

from countzoo.likelihoods.pure.keys import sibling


def gamma_log_density(size: ArrayLike, total: Array, log_total: Array, log_mean: ArrayLike, shape: ArrayLike) -> Array:
    """Of `size` amounts with one mean, from their sum and the sum of their logarithms."""
    scale = size * (shape * (jnp.log(shape) - log_mean) - gammaln(shape))
    return scale + (shape - 1) * log_total - shape * total * jnp.exp(-jnp.asarray(log_mean))


def zero_log_density(size: ArrayLike, zeros: ArrayLike, zero_logit: ArrayLike) -> Array:
    """Of `size` rows with one chance of a zero, of which so many are `zeros`."""
    return zeros * jnp.asarray(zero_logit) - size * jax.nn.softplus(zero_logit)


def zig_log_density(amount: ArrayLike, log_mean: ArrayLike, shape: ArrayLike, zero_logit: ArrayLike) -> Array:
    zero = jnp.asarray(amount) == 0
    positive = jnp.where(zero, 1.0, amount)
    density = gamma_log_density(1.0, positive, jnp.log(positive), jnp.where(zero, 0.0, log_mean), shape)
    return zero_log_density(1.0, zero, zero_logit) + jnp.where(zero, 0.0, density)


def log_gamma_draw(key: Array, shape: Array) -> Array:
    """Logarithms of Gamma draws with mean 1; NaN for an invalid shape.

    Marsaglia and Tsang's "A simple method for generating gamma variables", on all elements at once:
    `jax.random.gamma` loops over them one by one, which is many times slower on a CPU.
    """
    valid = (shape > 0) & jnp.isfinite(shape)
    # Draw with the shape raised by 1, where the method is valid, and scale back by a power of a uniform.
    level = shape + 2 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, draws = state
        first, second = jax.random.uniform(sibling(key, tries + 1), (2, *shape.shape), shape.dtype, 1e-30)
        normal = ndtri(first)
        root = 1 + normal * lax.rsqrt(9 * level)
        log_cube = 3 * jnp.log(root)
        # Given acceptance, the uniform's share of its bound is a fresh uniform.
        log_share = jnp.log(second) - normal**2 / 2 - level * (1 - root**3 + log_cube)
        accepted = jnp.isnan(draws) & (root > 0) & (log_share < 0)
        return tries + 1, jnp.where(accepted, log_cube + log_share / shape, draws)

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.any(valid & jnp.isnan(state[1])) & (state[0] < 100)

    draws = lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(shape, jnp.nan)))[1]
    return jnp.where(valid, draws + jnp.log(level / shape), jnp.nan)


def zig_draw(key: Array, log_mean: Array, shape: ArrayLike, zero_logit: ArrayLike) -> tuple[Array, Array]:
    """Whether each amount is 0, and the logarithm that it has if not."""
    zero = jax.random.uniform(key, log_mean.shape, log_mean.dtype) < jax.nn.sigmoid(zero_logit)
    return zero, log_mean + log_gamma_draw(key, jnp.full_like(log_mean, 0.0) + shape)


def as_amounts(zero: Array, log_amount: Array) -> Array:
    """A positive draw stays positive, even if it is too small to represent."""
    return jnp.where(zero, 0.0, jnp.maximum(jnp.exp(log_amount), jnp.finfo(log_amount.dtype).tiny))
