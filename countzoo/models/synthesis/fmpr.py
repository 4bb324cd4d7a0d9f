"""The finite mixture of Poisson regressions that the paper compares with (Zhu and Zhang, "Hypothesis
testing in mixture regression models"): the covariate, its square and one lag, with coefficients by cluster.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from countzoo.algebra.lapack import one_at_a_time
from countzoo.compiling.kernels import compiled
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.models.synthesis.window import Values, choose, draw_log_shares, normals, uniforms

_PRIOR_VARIANCE = 100.0
WARMUP, DRAWS = 20, 80


class Data(NamedTuple):
    """`design[column, series, period]` and the counts are 0 where not `observed`."""

    design: Values
    counts: Values
    observed: Values
    concentration: Values


class _Local(NamedTuple):
    """Each cluster's log posterior at a point, and the Gaussian proposal of one Newton step from there."""

    value: Array
    centre: Array
    root: Array
    inverse: Array


@jax.vmap
@one_at_a_time
def _factors(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor and its inverse."""
    root = jnp.linalg.cholesky(matrix)
    return root, solve_triangular(root, jnp.eye(len(root)), lower=True)


@compiled(static=["clusters"])
def sample(key: Array, labels: Array, data: Data, *, clusters: int) -> tuple[Array, Array]:
    """Draws of coefficients[draw, series, column], and the last labels.

    Labels are drawn by Gibbs, and coefficients by the Metropolis steps of Gamerman, "Sampling from the
    posterior distribution in generalized linear mixed models". The warm-up accepts every step.
    """
    key, size = splitmix_key(key), len(data.design)

    def local(coefficients: Array, labels: Array, predictor: Array) -> _Local:
        mean, total = (
            data.observed * jnp.exp(predictor),
            partial(jax.ops.segment_sum, segment_ids=labels, num_segments=clusters),
        )
        information = (
            total(jnp.einsum("ait,bit->iab", data.design * mean, data.design)) + jnp.eye(size) / _PRIOR_VARIANCE
        )
        side = total(jnp.einsum("ait,it->ia", data.design, mean * predictor + data.counts - mean))
        value = total(jnp.sum(data.counts * predictor - mean, axis=1)) - jnp.sum(coefficients**2, axis=1) / (
            2 * _PRIOR_VARIANCE
        )
        root, inverse = _factors(information)
        return _Local(value, jnp.einsum("kca,kcb,kb->ka", inverse, inverse, side), root, inverse)

    def log_proposal(source: _Local, coefficients: Array) -> Array:
        standard = jnp.einsum("kab,ka->kb", source.root, coefficients - source.centre)
        return jnp.sum(jnp.log(jnp.einsum("kaa->ka", source.root)) - standard**2 / 2, axis=1)

    def predictors(coefficients: Array, labels: Array) -> Array:
        return jnp.einsum("ia,ait->it", coefficients[labels], data.design)

    def sweep(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        (coefficients, labels), keys = state, jax.random.split(jax.random.fold_in(key, number), 4)
        predictor = jnp.where(number == 0, jnp.log(data.counts + 0.5), predictors(coefficients, labels))
        here = local(coefficients, labels, predictor)
        proposed = here.centre + jnp.einsum("kba,kb->ka", here.inverse, normals(keys[0], (clusters, size)))
        there = local(proposed, labels, predictors(proposed, labels))
        ratio = there.value - here.value + log_proposal(there, coefficients) - log_proposal(here, proposed)
        accept = jnp.isfinite(ratio) & ((number < WARMUP) | (jnp.log(uniforms(keys[1], (clusters,))) < ratio))
        coefficients = jnp.where(accept[:, None], proposed, coefficients)

        every = jnp.einsum("ka,ait->kit", coefficients, data.design)
        scores = jnp.sum(data.counts * every - data.observed * jnp.exp(every), axis=-1)
        scores += draw_log_shares(keys[2], labels, clusters, data.concentration)[:, None]
        labels = choose(uniforms(keys[3], labels.shape), scores)
        return (coefficients, labels), coefficients[labels]

    (_, labels), draws = lax.scan(sweep, (jnp.zeros((clusters, size)), labels), jnp.arange(WARMUP + DRAWS))
    return draws[WARMUP:], labels
