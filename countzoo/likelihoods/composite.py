"""The composite link Poisson distribution."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from countzoo.errors import InputError
from countzoo.likelihoods.pure.composite import Shares, compose, count_log_density
from countzoo.likelihoods.pure.poisson import poisson_draw


class CompositePoisson(Distribution):
    """Independent Poisson counts with means `space` · exp(`log_mean`) · `time`'.

    `log_mean[..., cell, step]` is the log of the fine means, -inf where there is no exposure.
    `space[unit, cell]` is a dense or SciPy sparse matrix of non-negative shares, and
    `time[period, step]` a dense one. The batch shape is [..., unit, period], and the Kronecker product
    of the two is never formed. Without `time`, both arrays lack their last axis.

    Draws are floats, and NaN where a mean overflows. Leave missing counts out with `.mask`.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import CompositePoisson
    >>> CompositePoisson(np.zeros(4), np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])).sample(jax.random.key(0), (10,)).shape
    (10, 2)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"log_mean": constraints.less_than(np.inf)}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("log_mean", "space", "time")

    def __init__(self, log_mean: ArrayLike, space: Any, time: Any = None, *, validate_args: bool | None = None) -> None:
        self.log_mean, self.space = log_mean, _checked(space, "space")
        self.time = None if time is None else _checked(time.toarray() if hasattr(time, "toarray") else time, "time")
        shapes = [np.shape(matrix) for matrix in (space, time) if matrix is not None]
        coarse, fine = zip(*shapes, strict=True)
        if jnp.shape(log_mean)[-len(fine) :] != fine:
            raise InputError(
                f"log_mean has shape {jnp.shape(log_mean)}, but must end in {fine}: a value for each column of "
                "space and, if given, of time."
            )
        super().__init__(jnp.shape(log_mean)[: -len(fine)] + coarse, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        mean = self.mean
        return poisson_draw(key, jnp.broadcast_to(mean, sample_shape + mean.shape))

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        return count_log_density(value, self.mean)

    @property
    def mean(self) -> Array:
        fine = jnp.exp(self.log_mean)
        fine, time = (fine[..., None], jnp.ones((1, 1))) if self.time is None else (fine, self.time)
        coarse = compose(fine, self.space, time) if isinstance(self.space, Shares) else self.space @ (fine @ time.T)
        return coarse[..., 0] if self.time is None else coarse

    @property
    def variance(self) -> Array:
        return self.mean


def _checked(matrix: Any, name: str) -> Any:
    if np.ndim(matrix) != 2:
        raise InputError(f"{name} must be a matrix with a row per coarse item and a column per fine one.")
    if isinstance(matrix, Array):
        return matrix
    entries = matrix.tocoo() if hasattr(matrix, "tocoo") else None
    values = np.asarray(matrix if entries is None else entries.data, dtype=float)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"The shares in {name} must be finite and not negative.")
    shares = jnp.asarray(values)
    return shares if entries is None else Shares(entries.row, entries.col, shares, entries.shape[0])
