"""The Polya-gamma distribution."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from countzoo.likelihoods.pure.polya_gamma import polya_gamma_draw, polya_gamma_log_density, polya_gamma_moments


class PolyaGamma(Distribution):
    """PG(`concentration`, `tilt`), for any positive real concentration.

    Draws take six terms of the defining sum of gamma variables and an inverse Gaussian for the rest, so
    their mean and variance are exact and every call ends. They are NaN where an argument is not finite.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import PolyaGamma
    >>> PolyaGamma(2.0, np.ones(3)).sample(jax.random.key(0), (10,)).shape
    (10, 3)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive, "tilt": constraints.real}
    support = constraints.positive

    def __init__(self, concentration: ArrayLike, tilt: ArrayLike = 0.0, *, validate_args: bool | None = None) -> None:
        self.concentration, self.tilt = promote_shapes(concentration, tilt)
        batch_shape = lax.broadcast_shapes(jnp.shape(concentration), jnp.shape(tilt))
        super().__init__(batch_shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        concentration = jnp.broadcast_to(self.concentration, sample_shape + self.batch_shape)
        return polya_gamma_draw(key, concentration, jnp.asarray(self.tilt))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return polya_gamma_log_density(value, self.concentration, self.tilt)

    @property
    def mean(self) -> Array:
        return polya_gamma_moments(self.concentration, self.tilt)[0]

    @property
    def variance(self) -> Array:
        return polya_gamma_moments(self.concentration, self.tilt)[1]
