"""Counts drawn period by period, each feeding back into the later ones."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.inference.running.runtime import substream
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.likelihoods.pure.zero_inflated_nb import mean_multiplier
from countzoo.models.arma.recursion import Series, Structure, advance


def walk(key: Array, structure: Structure, x: Array, series: Series, state: Array | None = None) -> tuple[Array, Array]:
    """Counts for the seen periods, and the predictors [part, period] that gave them. An overflow gives NaN."""
    base, weights, length = structure.linear(x, series.design, series.offset), structure.weights(x), len(series.seen)
    keys = jax.random.split(substream(key, 0), length + 2)
    thresholds = jax.random.logistic(keys[0], (length,), base.dtype)

    def step(state: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        key, seen, offset, linear, multiplier, threshold = row
        predictors = structure.joined(linear, state[0])
        nothing = ~seen | (threshold < predictors[1]) if len(predictors) > 1 else ~seen
        count = poisson_draw(key, jnp.where(nothing, 0.0, jnp.exp(predictors[0]) * multiplier))
        fed_back = structure.residual(count, seen, structure.signal(count, seen, offset), predictors, state, x)
        return advance(state, weights, fed_back), (count, predictors)

    multipliers = mean_multiplier(keys[1], (length,), x[-1])
    rows = keys[2:], series.seen, series.offset, base.T, multipliers, thresholds
    counts, predictors = lax.scan(step, structure.first_state(weights) if state is None else state, rows)[1]
    return counts, predictors.T


@compiled()
def simulate(key: Array, structure: Structure, x: Array, series: Series) -> tuple[Array, Array]:
    return walk(key, structure, x, series)
