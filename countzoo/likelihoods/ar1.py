"""The stationary first-order autoregression over periods."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from countzoo.errors import InputError
from countzoo.likelihoods.pure.autoregression import ar1_steps, require_length


class AR1(Distribution):
    """v[t] = ρ v[t − 1] + e[t] with e ~ Normal(0, `scale`), seen at the increasing whole numbers `times`.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import AR1
    >>> AR1(0.5, 1.0, np.array([0, 1, 3])).sample(jax.random.key(0), (10,)).shape
    (10, 3)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"rho": constraints.open_interval(-1, 1), "scale": constraints.positive}
    support = constraints.real_vector
    pytree_data_fields = ("rho", "scale", "gaps")

    def __init__(
        self, rho: ArrayLike, scale: ArrayLike, times: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.rho, self.scale = jnp.broadcast_arrays(rho, scale)
        self.gaps = _gaps(times)
        super().__init__(self.rho.shape, (len(self.gaps) + 1,), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        decay, variance = ar1_steps(self.rho, self.gaps)
        noise = self.scale[..., None] * jnp.sqrt(variance) * jax.random.normal(key, self.shape(sample_shape))

        def step(before: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
            value = terms[0] * before + terms[1]
            return value, value

        values = lax.scan(
            step, jnp.zeros_like(noise[..., 0]), (jnp.moveaxis(decay, -1, 0), jnp.moveaxis(noise, -1, 0))
        )[1]
        return jnp.moveaxis(values, 0, -1)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        require_length(value, self.event_shape[0], "time")
        decay, variance = ar1_steps(self.rho, self.gaps)
        expected = decay * jnp.roll(value, 1, axis=-1)
        return jnp.sum(norm.logpdf(value, expected, self.scale[..., None] * jnp.sqrt(variance)), axis=-1)

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to((self.scale**2 / (1 - self.rho**2))[..., None], self.shape())


def _gaps(times: ArrayLike) -> Array:
    """Traced times cannot be checked, so a step that is not whole and positive becomes 0, which has no density."""
    traced = isinstance(times, jax.core.Tracer)
    values: Any = times if traced else np.asarray(times)
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iuf":
        raise InputError("times must be a vector of numbers, one for each value of the series.")
    steps = values[1:] - values[:-1]
    valid = (values[1:] > values[:-1]) & (steps % 1 == 0) & (steps < 2**31 - 1)
    if not traced and not valid.all():
        place = np.argmin(valid)
        raise InputError(
            f"times must rise by whole steps, but {values[place]:g} is followed by {values[place + 1]:g}. Sort them, "
            "and count them in a unit that makes every step whole."
        )
    return jnp.where(valid, steps, 0).astype(jnp.int32)
