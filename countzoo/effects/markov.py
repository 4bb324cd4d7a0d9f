"""The NumPyro distribution of any sparse effect."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints


class MarkovField(Distribution):
    """The effect, plus independent noise of the same deviation along each of its constraints.

    That makes the density proper, and `effect.constrained` takes the noise out again.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("effect", "deviation", "own")

    def __init__(self, effect: Any, deviation: Array, own: Any) -> None:
        self.effect, self.deviation, self.own = effect, deviation, own
        super().__init__((), effect.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array) -> Array:
            inside, along = jax.random.split(key)
            noise = jax.random.normal(along, self.event_shape)
            return self.effect.draw(inside, self.own) + noise - self.effect.constrained(noise)

        keys = jax.random.split(key, math.prod(sample_shape))
        return self.deviation * jax.vmap(one)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        def squares(unit: Array) -> Array:
            return self.effect.form(self.own, unit, unit) + jnp.sum((unit - self.effect.constrained(unit)) ** 2)

        scale = self.effect.log_determinant(self.own) - self.effect.size * jnp.log(2 * jnp.pi * self.deviation**2)
        return (scale - jnp.vectorize(squares, signature="(n)->()")(value / self.deviation)) / 2
