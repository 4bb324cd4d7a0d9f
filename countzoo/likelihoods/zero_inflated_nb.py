"""The zero-inflated negative binomial distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import promote_shapes, validate_sample

from countzoo.likelihoods.pure.zero_inflated_nb import zinb_draw, zinb_log_density


class ZeroInflatedNB(Distribution):
    """An extra zero with chance sigmoid(`zero_logit`), else a negative binomial count.

    That count has mean μ = exp(`log_mean`) and variance μ + μ² / `dispersion`. The defaults, an infinite dispersion
    and a `zero_logit` of -inf, give the Poisson; the ZIP and the NB lie between. The density and its gradient stay
    accurate for large counts and dispersions, in single precision too, and μ may be 0. Draws are floats, and NaN where
    the mean overflows.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import ZeroInflatedNB
    >>> ZeroInflatedNB(np.zeros(3), 2.0, -1.0).sample(jax.random.key(0), (10,)).shape
    (10, 3)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "log_mean": constraints.less_than(jnp.inf),
        "dispersion": constraints.positive,
        "zero_logit": constraints.less_than(jnp.inf),
    }
    support = constraints.nonnegative_integer

    def __init__(
        self,
        log_mean: ArrayLike,
        dispersion: ArrayLike = jnp.inf,
        zero_logit: ArrayLike = -jnp.inf,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.log_mean, self.dispersion, self.zero_logit = promote_shapes(log_mean, dispersion, zero_logit)
        shape = lax.broadcast_shapes(*map(jnp.shape, (log_mean, dispersion, zero_logit)))
        super().__init__(shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        log_mean = jnp.broadcast_to(self.log_mean, sample_shape + self.batch_shape)
        return zinb_draw(key, log_mean, 1 / self.dispersion, self.zero_logit)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return zinb_log_density(value, self.log_mean, 1 / self.dispersion, self.zero_logit)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(jnp.exp(self.log_mean - jax.nn.softplus(self.zero_logit)), self.batch_shape)

    @property
    def variance(self) -> Array:
        return self.mean * (1 + jnp.exp(self.log_mean) * (jax.nn.sigmoid(self.zero_logit) + 1 / self.dispersion))
