"""Gamma amounts."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from countzoo.likelihoods.families.base import Extra, Likelihood, Observed
from countzoo.likelihoods.pure.gamma import gamma_log_density, log_gamma_draw
from countzoo.parameters import Scalar


@jax.tree_util.register_static
class Gamma(Likelihood):
    """With mean exp(linear) and a `shape`.

    For the density alone, a row may pool `size` amounts, by their sum and the sum of their logarithms.
    """

    # Beyond this shape the amounts hardly vary, and the density loses its digits.
    scalars = (Scalar("shape", "log", upper=14.0, prior=("LogNormal", 0.0, 2.0)),)
    sign = -1

    def exponential_form(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array, Array]:
        shape = jnp.exp(extra[0])
        outside = gamma_log_density(data.size, jnp.zeros(()), data.log_value, linear, shape)
        return outside, shape * data.size, shape * data.value * jnp.exp(-linear)

    def cdf(self, data: Observed, linear: Array, extra: Extra) -> Array:
        return special.gammainc(jnp.exp(extra[0]), data.value * jnp.exp(extra[0] - linear))

    def draw(self, key: Array, size: Array, linear: Array, extra: Extra) -> Observed:
        logs = linear + log_gamma_draw(key, jnp.full_like(linear, jnp.exp(extra[0])))
        return Observed(size * jnp.exp(logs), size, size * logs)

    def distribution(self, size: Array, linear: Array, extra: Extra) -> Any:
        from numpyro import distributions

        return distributions.Gamma(jnp.exp(extra[0]), jnp.exp(extra[0] - linear))
