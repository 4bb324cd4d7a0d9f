"""The Poisson distribution, given by the log of its mean."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from countzoo.likelihoods.pure.poisson import poisson_draw, poisson_log_density
from countzoo.likelihoods.pure.zero_inflated_nb import zinb_log_density


class LogPoisson(Distribution):
    """Poisson counts with mean exp(`log_mean`), which may be 0. Draws are floats, and NaN where the mean overflows.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import LogPoisson
    >>> LogPoisson(np.zeros(3)).sample(jax.random.key(0), (10,)).shape
    (10, 3)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"log_mean": constraints.less_than(jnp.inf)}
    support = constraints.nonnegative_integer

    def __init__(self, log_mean: ArrayLike, *, validate_args: bool | None = None) -> None:
        self.log_mean = log_mean
        super().__init__(jnp.shape(log_mean), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return poisson_draw(key, jnp.broadcast_to(self.mean, sample_shape + self.batch_shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        if jnp.result_type(float, self.log_mean) != jnp.float64:
            # The plain form cancels for large counts.
            return zinb_log_density(value, self.log_mean, 0.0, None)
        return poisson_log_density(value, self.log_mean)

    @property
    def mean(self) -> Array:
        return jnp.exp(self.log_mean)

    @property
    def variance(self) -> Array:
        return self.mean
