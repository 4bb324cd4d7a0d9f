"""What the engine asks of a response family."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from countzoo.parameters import Scalar

Extra = Sequence[Any]
"""A family's own inner parameters, in the order of its `scalars`, and then any second linear predictor by row."""


class Observed(NamedTuple):
    """Each row's response and its `size`: an exposure or a number of trials, and 0 where the row has no data.

    `hidden` marks the rows whose count is only known to lie in a range.
    """

    value: Any
    size: Any
    log_value: Any = None
    hidden: Any = None


@dataclass(frozen=True)
class Likelihood(ABC):
    """The distribution of a row's response, given its `linear` predictor. A row of size 0 must count for nothing.

    With `fractional`, counts need not be whole, and Gamma functions take the place of factorials.
    """

    fractional: bool = False
    scalars: ClassVar[tuple[Scalar, ...]] = ()
    log_link: ClassVar[bool] = True
    mixture: ClassVar[bool] = False
    """A mixture's exact Hessian would take minutes to compile, so searches build one from its gradients."""
    sign: ClassVar[int] = 0
    """±1 for a family that has `exponential_form`, whose integrals then have closed forms."""

    def log_kernel(self, data: Observed, linear: Array, extra: Extra) -> Array:
        """The log density, perhaps without terms that hold no parameter."""
        outside, _, mean = self.exponential_form(data, linear, extra)
        return outside - mean

    def constants(self, data: Observed, special: Any) -> Any:
        """By row, the terms that `log_kernel` leaves out. `special` is SciPy's module of that name, or JAX's."""
        return 0.0

    def constant(self, data: Observed) -> float:
        return float(np.sum(self.constants(data, scipy.special)))

    def log_density(self, data: Observed, linear: Array, extra: Extra) -> Array:
        return self.log_kernel(data, linear, extra) + self.constants(data, jax.scipy.special)

    def slopes(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array]:
        """The log density's derivative in the linear predictor, and minus its second derivative."""
        score = jax.grad(lambda linear: jnp.sum(self.log_kernel(data, linear, extra)))
        first, second = jax.jvp(score, (linear,), (jnp.ones_like(linear),))
        return first, -second

    def exponential_form(self, data: Observed, linear: Array, extra: Extra) -> tuple[Array, Array, Array]:
        """(a, count, mean) such that adding u to the predictor gives a + count·w − mean·eʷ, with w = sign·u."""
        raise NotImplementedError("Only a family with a sign has this form. Any other gives its own log_kernel.")

    def rate(self, linear: Array) -> Array:
        """The inverse link."""
        return jnp.exp(linear)

    def mean_factor(self, extra: Extra) -> Any:
        """What multiplies `rate` to give the expected response for a size of 1."""
        return 1.0

    def cdf(self, data: Observed, linear: Array, extra: Extra) -> Array:
        """Optional, since no fit needs it."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution function.")

    @abstractmethod
    def draw(self, key: Array, size: Array, linear: Array, extra: Extra) -> Observed: ...

    def distribution(self, size: Array, linear: Array, extra: Extra) -> Any:
        """The NumPyro distribution of rows that have data, or None if `log_density` and `draw` are to make one."""
        return None
