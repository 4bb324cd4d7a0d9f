"""The model's recursion on arrays. Fitting, sampling, simulating and forecasting all run this one.

A predictor is its regression plus a dynamic term, Z(t) = Σ ar_i (Z + e)(t - i) + Σ ma_j e(t - j).
Arrays over `part` have a row for the log mean and, with a zero part, one for its logit. The vector
`x` holds the parameters on the inner scale, then padding, and 1 / dispersion last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.likelihoods.pure.zero_inflated_nb import drop, inflate, zinb_log_density

# Predictors are cut here inside the residual, which keeps it finite.
REACH = 40.0
PEARSON, LOG, PRESENCE = range(3)


class Recursion(NamedTuple):
    """Each parameter's role, as data: similar models share compiled kernels."""

    masks: Any
    """[part, parameter]: 1 for that part's regression coefficients."""
    placement: Any
    """[2, lag, part, parameter]: the derivative of `weights`."""
    feedback: Any
    stand_in: Any
    """For `LOG`, what replaces a count of 0. For `PRESENCE`, what an unseen period feeds back."""

    def weights(self, x: Array) -> Array:
        """What Z(t), and what e(t), add to each later Z: [2, lag, part]."""
        return jnp.sum(self.placement * x, axis=-1)


class Series(NamedTuple):
    """Consecutive periods. Where `seen` is false the count is 0, and adds nothing.

    `design` has a column for every entry of `x`, of zeros where that is no regression coefficient.
    """

    counts: Any
    seen: Any
    offset: Any
    design: Any


class Path(NamedTuple):
    """`predictors` and `dynamic` are [part, period]. `state` is what the periods pass on to later ones."""

    predictors: Array
    dynamic: Array
    state: Array


def regression(structure: Recursion, x: Array, series: Series) -> Array:
    linear = (structure.masks * x) @ series.design.T
    return linear + jnp.where(jnp.arange(len(linear))[:, None] == 0, series.offset, 0.0)


def zero_logit(predictors: Any) -> Any:
    return predictors[1] if len(predictors) > 1 else None


def log_expected(predictors: Array) -> Array:
    """The log of the overall mean."""
    return predictors[0] - (jax.nn.softplus(predictors[1]) if len(predictors) > 1 else 0.0)


def chance_of_zero(predictors: Array, excess: Array) -> Array:
    nothing = jnp.zeros_like(predictors[0])
    count_part = drop(nothing, jnp.minimum(predictors[0], REACH), excess)[0]
    return jnp.exp(inflate(nothing, count_part, zero_logit(predictors)))


def signal(structure: Recursion, count: Array, seen: Array) -> Array:
    """The part of the other two kinds of feedback that does not depend on the parameters."""
    logged = jnp.where(seen, jnp.log(jnp.maximum(count, structure.stand_in)), 0.0)
    return jnp.where(structure.feedback == PRESENCE, jnp.where(seen, count > 0, structure.stand_in), logged)


def residual(structure: Recursion, count: Array, seen: Array, known: Array, predictors: Array, excess: Array) -> Array:
    """What a period feeds back, given its `signal`."""
    scales = jnp.exp(predictors.clip(-REACH, REACH))
    mean, odds = scales[0], scales[1] if len(scales) > 1 else 0.0
    # The Pearson residual, with its numerator and denominator multiplied by 1 + odds.
    pearson = (count * (1 + odds) - mean) * lax.rsqrt(mean * (1 + odds + mean * (odds + excess * (1 + odds))))
    other = known - jnp.where(seen & (structure.feedback == LOG), predictors[0], 0.0)
    return jnp.where(seen & (structure.feedback == PEARSON), pearson, other)


def shifted(state: Array) -> Array:
    return jnp.concatenate([state[1:], jnp.zeros_like(state[:1])])


def advance(state: Array, weights: Array, fed_back: Array) -> Array:
    """`state[j]` is what the periods so far add to the dynamic term j + 1 periods on."""
    return shifted(state) + weights[0] * state[0] + weights[1] * fed_back


def sweep(step: Callable[[Array, Any], Array], start: Array, rows: Any, reverse: bool = False) -> tuple[Array, Array]:
    """The last state, and the first row of the state that each period meets."""
    return lax.scan(lambda state, row: (step(state, row), state[0]), start, rows, reverse=reverse)


def follow(structure: Recursion, x: Array, series: Series, periods: Array | None = None) -> Path:
    """Run the recursion along the observed counts. `state` is that after `periods`, by default all."""
    base, weights = regression(structure, x, series), structure.weights(x)

    def step(state: Array, row: tuple[Array, ...]) -> Array:
        count, seen, known, predictors, period = row
        later = advance(state, weights, residual(structure, count, seen, known, predictors + state[0], x[-1]))
        return later if periods is None else jnp.where(period < periods, later, state)

    rows = series.counts, series.seen, signal(structure, series.counts, series.seen), base.T, jnp.arange(base.shape[1])
    state, dynamic = sweep(step, jnp.zeros_like(weights[0]), rows)
    return Path(base + dynamic.T, dynamic.T, state)


def log_densities(x: Array, series: Series, predictors: Array) -> Array:
    """Each count's log probability given the earlier ones."""
    safe = jnp.where(series.seen, predictors, 0.0)
    return jnp.where(series.seen, zinb_log_density(series.counts, safe[0], x[-1], zero_logit(safe)), 0.0)
