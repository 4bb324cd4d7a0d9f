"""Further keys for samplers that loop."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def sibling(key: Array, number: ArrayLike) -> Array:
    """Another key, a few bits apart. Counter-based generators need no more, and `fold_in` is slow to compile."""
    data = jax.random.key_data(key)
    flips = (jnp.asarray(number, data.dtype) << 16) * (jnp.arange(len(data)) == 0)
    return jax.random.wrap_key_data(data ^ flips, impl=jax.random.key_impl(key))
