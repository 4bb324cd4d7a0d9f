"""Positive amounts: the Gamma, the lognormal, and the generalised Gamma that contains both."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from countzoo.likelihoods.families.base import Extra, Likelihood, Observed
from countzoo.likelihoods.pure.gamma import gamma_log_density, log_gamma_draw
from countzoo.likelihoods.pure.generalised_gamma import log_moment, standard_draw, standard_log_density
from countzoo.likelihoods.pure.keys import sibling
from countzoo.parameters import Scalar

# Beyond these the amounts hardly vary, and the density loses its digits.
_SHAPE = Scalar("shape", "log", upper=14.0, prior=("LogNormal", 0.0, 2.0))
_SIGMA = Scalar("sigma", "log", lower=-7.0, prior=("LogNormal", 0.0, 1.0))
_Q = Scalar("q", "identity", -3.0, 3.0, ("Uniform", -3, 3))


@dataclass(frozen=True, kw_only=True)
class Amounts(Likelihood):
    """A row stands for `size` amounts, by the sums of their `statistic` and of their logarithms.

    The last of `extra` is the log of the dispersion. If that is `varying`, it is a second linear predictor.
    """

    varying: bool = False
    parameters: ClassVar[tuple[Scalar, ...]]
    pools: ClassVar[bool] = True
    """Whether those two sums are enough for unequal amounts."""

    @property
    def scalars(self) -> tuple[Scalar, ...]:  # type: ignore[override]
        return self.parameters[: len(self.parameters) - self.varying]

    def statistic(self, log_amount: Any, module: Any) -> Any:
        return module.exp(log_amount)

    @abstractmethod
    def general_form(self, extra: Extra, module: Any) -> tuple[Any, Any]:
        """The generalised Gamma's sigma and q."""

    def mean_factor(self, extra: Extra) -> Any:
        return jnp.exp(log_moment(*self.general_form(extra, jnp)))

    def log_draw(self, key: Array, linear: Array, extra: Extra) -> Array:
        sigma, q = self.general_form(extra, jnp)
        return linear + sigma * standard_draw(key, q + jnp.zeros_like(linear))

    def observed(self, size: Any, log_amount: Any, module: Any = jnp) -> Observed:
        """Rows of so many equal amounts."""
        return Observed(size * self.statistic(log_amount, module), size, size * log_amount)

    def draw(self, key: Array, size: Array, linear: Array, extra: Extra) -> Observed:
        return self.observed(size, self.log_draw(key, linear, extra))


@jax.tree_util.register_static
class Gamma(Amounts):
    """With mean exp(linear) and a `shape`."""

    parameters = (_SHAPE,)
    sign = -1

    def exponential_form(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array, Array]:
        shape = jnp.exp(extra[0])
        outside = gamma_log_density(data.size, jnp.zeros(()), data.log_value, linear, shape)
        return outside, shape * data.size, shape * data.value * jnp.exp(-linear)

    def general_form(self, extra: Extra, module: Any) -> tuple[Any, Any]:
        return module.exp(-extra[0] / 2), module.exp(-extra[0] / 2)

    def mean_factor(self, extra: Extra) -> Any:
        return 1.0

    def cdf(self, data: Observed, linear: Array, extra: Extra) -> Array:
        return special.gammainc(jnp.exp(extra[0]), data.value * jnp.exp(extra[0] - linear))

    def log_draw(self, key: Array, linear: Array, extra: Extra) -> Array:
        return linear + log_gamma_draw(key, jnp.exp(extra[0]) + jnp.zeros_like(linear))

    def distribution(self, size: Array, linear: Array, extra: Extra) -> Any:
        from numpyro import distributions

        return distributions.Gamma(jnp.exp(extra[0]), jnp.exp(extra[0] - linear))


@jax.tree_util.register_static
class Lognormal(Amounts):
    """With median exp(linear), and logarithms of deviation `sigma`."""

    parameters = (_SIGMA,)

    def statistic(self, log_amount: Any, module: Any) -> Any:
        return log_amount**2

    def log_kernel(self, data: Observed, linear: Array, extra: Extra) -> Array:
        squares = data.value - 2 * linear * data.log_value + data.size * linear**2
        return -data.size * (extra[0] + np.log(2 * np.pi) / 2) - data.log_value - squares * jnp.exp(-2 * extra[0]) / 2

    def slopes(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array]:
        precision = jnp.exp(-2 * extra[0])
        return (data.log_value - data.size * linear) * precision, data.size * precision

    def general_form(self, extra: Extra, module: Any) -> tuple[Any, Any]:
        return module.exp(extra[0]), 0.0

    def mean_factor(self, extra: Extra) -> Any:
        return jnp.exp(jnp.exp(2 * extra[0]) / 2)

    def log_draw(self, key: Array, linear: Array, extra: Extra) -> Array:
        return linear + jnp.exp(extra[0]) * jax.random.normal(sibling(key, 1), linear.shape, linear.dtype)


@jax.tree_util.register_static
class GeneralisedGamma(Amounts):
    """With the location `linear`, and `q` and `sigma` as `likelihoods.pure.generalised_gamma` has them."""

    parameters = (_Q, _SIGMA)
    pools = False

    def log_kernel(self, data: Observed, linear: Array, extra: Extra) -> Array:
        standard = standard_log_density(_standardised(data, linear, extra), extra[0])
        return data.size * (standard - extra[1]) - data.log_value

    def slopes(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array]:
        w, scale = _standardised(data, linear, extra), jnp.exp(-extra[1])
        x = jnp.minimum(extra[0] * w, 500.0)
        near = jnp.abs(x) < 1e-3
        far = jnp.where(near, 1.0, x)
        growth = jnp.where(near, 1 + x / 2 + x**2 / 6 + x**3 / 24, jnp.expm1(far) / far)
        return data.size * scale * w * growth, data.size * scale**2 * jnp.exp(x)

    def general_form(self, extra: Extra, module: Any) -> tuple[Any, Any]:
        return module.exp(extra[1]), extra[0]


def _standardised(data: Observed, linear: Array, extra: Extra) -> Array:
    seen = data.size > 0
    return jnp.where(seen, data.log_value / jnp.where(seen, data.size, 1.0) - linear, 0.0) * jnp.exp(-extra[1])
