"""The simultaneous autoregressive process over areas."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from countzoo.likelihoods.pure.autoregression import Neighbours, require_length


class SAR(Distribution):
    """v = ρWv + e with e ~ Normal(0, `scale`), where W is `weights` with its rows scaled to sum to 1.

    `weights` is a fixed dense or sparse matrix. Inside a program pass `SAR.prepare(weights)`, made once
    outside it. An area without neighbours is independent of the rest.

    >>> import jax, numpy as np
    >>> from countzoo.likelihoods import SAR
    >>> SAR(0.5, 1.0, np.array([[0.0, 1], [1, 0]])).sample(jax.random.key(0), (10,)).shape
    (10, 2)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"rho": constraints.open_interval(-1, 1), "scale": constraints.positive}
    support = constraints.real_vector
    pytree_data_fields = ("rho", "scale", "neighbours")
    prepare = staticmethod(Neighbours.of)

    def __init__(self, rho: ArrayLike, scale: ArrayLike, weights: Any, *, validate_args: bool | None = None) -> None:
        self.rho, self.scale = jnp.broadcast_arrays(rho, scale)
        self.neighbours = weights if isinstance(weights, Neighbours) else Neighbours.of(weights)
        super().__init__(self.rho.shape, (self.neighbours.size,), validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.normal(key, self.shape(sample_shape))

        def solve(rho: Array, noise: Array) -> Array:
            def forward(values: Array) -> Array:
                return self.neighbours.innovations(rho, values)

            backward = jax.vjp(forward, noise)[1]
            tolerance = 10 * float(jnp.finfo(noise.dtype).eps)
            return cg(lambda values: backward(forward(values))[0], backward(noise)[0], tol=tolerance)[0]

        return self.scale[..., None] * jnp.vectorize(solve, signature="(),(n)->(n)")(self.rho, noise)

    @validate_sample
    def log_prob(self, value: Array) -> Array:
        require_length(value, self.event_shape[0], "area")
        innovations = self.neighbours.innovations(self.rho, value)
        density = jnp.sum(norm.logpdf(innovations, 0, self.scale[..., None]), axis=-1)
        return density + self.neighbours.log_determinant(self.rho)

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())
