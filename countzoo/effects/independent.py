"""Independent normal effects."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.effects.base import Effect, Own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Independent(Effect):
    """Q is the identity."""

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.size), np.arange(self.size)

    def precision(self, own: Own) -> Array:
        return jnp.ones(self.size)

    def log_determinant(self, own: Own) -> Any:
        return 0.0

    def form(self, own: Own, left: Array, right: Array) -> Array:
        return jnp.sum(left * right)

    def draw(self, key: Array, own: Own) -> Array:
        return jax.random.normal(key, self.shape)

    def prior(self, deviation: Array, own: Own) -> Any:
        from numpyro.distributions import Normal

        return Normal(jnp.zeros(self.shape[::-1]), deviation).to_event(len(self.shape))
