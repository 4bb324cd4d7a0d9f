"""The zero-inflated Gamma distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from countzoo.likelihoods.pure.gamma import as_amounts, zig_draw, zig_log_density


class ZeroInflatedGamma(Distribution):
    """0 with chance sigmoid(`zero_logit`), else Gamma with mean exp(`log_mean`) and shape `concentration`.

    It is NumPyro's HurdleGamma on the scales of a regression, with the density that the classical fit uses.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import ZeroInflatedGamma
    >>> ZeroInflatedGamma(np.zeros(3), 2.0, -1.0).sample(jax.random.key(0), (10,)).shape
    (10, 3)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "log_mean": constraints.real,
        "concentration": constraints.positive,
        "zero_logit": constraints.real,
    }
    support = constraints.nonnegative

    def __init__(
        self, log_mean: ArrayLike, concentration: ArrayLike, zero_logit: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.log_mean, self.concentration, self.zero_logit = promote_shapes(log_mean, concentration, zero_logit)
        shape = lax.broadcast_shapes(*map(jnp.shape, (log_mean, concentration, zero_logit)))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        log_mean = self.log_mean + jnp.zeros(sample_shape + self.batch_shape)
        return as_amounts(*zig_draw(key, log_mean, self.concentration, self.zero_logit))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return zig_log_density(value, self.log_mean, self.concentration, self.zero_logit)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.exp(self.log_mean - jax.nn.softplus(self.zero_logit)), self.batch_shape)

    @property
    def variance(self) -> Array:
        return self.mean * jnp.exp(self.log_mean) * (jax.nn.sigmoid(self.zero_logit) + 1 / self.concentration)
