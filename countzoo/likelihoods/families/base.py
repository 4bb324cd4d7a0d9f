"""What the engine asks of a response family."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.parameters import Scalar

Extra = Sequence[Any]
"""A family's own inner parameters, in the order of its `scalars`."""


class Observed(NamedTuple):
    """Each row's response and its `size`: an exposure or a number of trials, and 0 where the row has no data."""

    value: Any
    size: Any
    log_value: Any = None


@dataclass(frozen=True)
class Likelihood:
    """The distribution of a row's response, given its `linear` predictor. A row of size 0 must count for nothing."""

    scalars: ClassVar[tuple[Scalar, ...]] = ()
    log_link: ClassVar[bool] = True
    sign: ClassVar[int] = 0
    """±1 for a family that has `exponential_form`, whose integrals then have closed forms."""

    def log_kernel(self, data: Observed, linear: Array, extra: Extra) -> Array:
        """The log density, perhaps without terms that hold no parameter."""
        outside, _, mean = self.exponential_form(data, linear, extra)
        return outside - mean

    def constant(self, data: Observed) -> float:
        """The sum of the terms that `log_kernel` leaves out."""
        return 0.0

    def slopes(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array]:
        """The log density's derivative in the linear predictor, and minus its second derivative."""
        score = jax.grad(lambda linear: jnp.sum(self.log_kernel(data, linear, extra)))
        first, second = jax.jvp(score, (linear,), (jnp.ones_like(linear),))
        return first, -second

    def exponential_form(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array, Array]:
        """(a, count, mean) such that adding u to the predictor gives a + count·w − mean·eʷ, with w = sign·u."""
        raise NotImplementedError

    def rate(self, linear: Array) -> Array:
        """The expected response for a size of 1."""
        return jnp.exp(linear)

    def cdf(self, data: Observed, linear: Array, extra: Extra) -> Array:
        raise NotImplementedError

    def draw(self, key: Array, size: Array, linear: Array, extra: Extra) -> Observed:
        raise NotImplementedError

    def distribution(self, size: Array, linear: Array, extra: Extra) -> Any:
        """The NumPyro distribution of rows that have data."""
        raise NotImplementedError
