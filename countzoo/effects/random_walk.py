"""The first-order random walk."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.effects.base import Own, SparseEffect
from countzoo.parameters import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomWalk(SparseEffect):
    """v[t] = v[t − 1] + e[t], summing to 0. `gaps` are the whole steps between the periods."""

    gaps: Any

    @classmethod
    def of(cls, name: str, deviation: Scalar, gaps: np.ndarray) -> "RandomWalk":
        size = len(gaps) + 1
        pairs = np.arange(1, size), np.arange(size - 1)
        return cls.over(name, [deviation], pairs, size, np.full((1, size), size**-0.5), gaps=gaps)

    def precision(self, own: Own) -> Array:
        links = 1 / jnp.asarray(self.gaps, float)
        return jnp.concatenate([jnp.pad(links, (0, 1)) + jnp.pad(links, (1, 0)), -links])
