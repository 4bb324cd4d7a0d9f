"""Predictors of the effects at given parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.errors import InputError, check_choice, check_whole
from countzoo.inference.latent.propagation import propagate
from countzoo.inference.latent.quadrature import posterior_moments
from countzoo.inference.running.runtime import substream
from countzoo.models.area.field import Field, marginals, prior_variances
from countzoo.models.area.likelihood import cold_start
from countzoo.models.area.panel import Grids, Structure

KINDS = ("ebp", "ebp_marginal", "ebp_monte_carlo", "plugin", "synthetic")
NODES = 24


@jax.tree_util.register_static
@dataclass(frozen=True)
class Predictor:
    """`draws` is the number of antithetic pairs for "ebp_monte_carlo"."""

    kind: str = "ebp"
    draws: int = 2500


class Predicted(NamedTuple):
    """`ratio` multiplies the synthetic rate. It and `time` have one row if there is no time effect."""

    ratio: Array
    area: Array
    time: Array
    converged: Array


class Rows(NamedTuple):
    """Rows to predict: their inner covariates[row, coefficient], and their places on the grid."""

    covariates: Any
    period: Any
    area: Any

    def rates(self, theta: Array, ratio: Array) -> Array:
        linear = self.covariates @ theta[: self.covariates.shape[1]]
        return jnp.exp(linear) * ratio[self.period if len(ratio) > 1 else 0, self.area]


def best_effects(theta: Array, panel: Grids, counts: Array, guess: Array, marginal: bool = False) -> Predicted:
    """Posterior means given all counts or, if `marginal`, given each area's own (3.4.3, 5.5.7)."""
    beta, components = panel.structure.split(theta)
    totals, mean = panel.pooled(counts), panel.pooled(panel.mean(beta))
    if marginal:
        components = components._replace(
            area_variance=components.area_variance * prior_variances(panel, components.rho_space)
        )
        panel = panel._replace(space=None)
    if panel.structure.independent or (panel.space is None and panel.structure.time is None):
        variance = components.area_variance + components.time_variance
        moments = posterior_moments(totals, mean, variance, NODES)
        return _single(panel, jnp.where(mean > 0, moments.ratio, jnp.exp(variance / 2)), moments.effect)
    found = propagate(lambda sites: marginals(panel, components, sites), totals, mean, guess)
    effects = Field.of(panel, components, found.sites.weight).solve(found.sites.pull).scaled(components)
    return Predicted(found.ratio, effects.area, effects.time, found.converged)


def predicted_effects(
    theta: Array, panel: Grids, counts: Array, predictor: Predictor, key: Array, guess: Array | None = None
) -> Predicted:
    if predictor.kind == "synthetic":
        zero = jnp.zeros_like(panel.pooled(counts))
        return _single(panel, zero + 1, zero)
    if predictor.kind == "ebp_monte_carlo":
        return _antithetic(theta, panel, counts, predictor.draws, substream(key, 3))
    guess = cold_start(theta, panel, counts) if guess is None else guess
    best = best_effects(theta, panel, counts, guess, predictor.kind == "ebp_marginal")
    return best._replace(ratio=jnp.exp(best.area + best.time)) if predictor.kind == "plugin" else best


@jax.jit
def predict_rows(
    theta: Array, panel: Grids, counts: Array, predictor: Predictor, key: Array, rows: Rows
) -> tuple[Array, Predicted]:
    predicted = predicted_effects(theta, panel, counts, predictor, key)
    return rows.rates(theta, predicted.ratio), predicted


def _single(panel: Grids, ratio: Array, effect: Array) -> Predicted:
    by_time = panel.structure.time is not None
    return Predicted(ratio, effect[0] * (not by_time), effect * by_time, jnp.array(True))


def _antithetic(theta: Array, panel: Grids, counts: Array, draws: int, key: Array) -> Predicted:
    """The thesis's Algorithm 4, with running sums rescaled so that large counts cannot overflow."""
    beta, components = panel.structure.split(theta)
    totals, mean = panel.pooled(counts), panel.pooled(panel.mean(beta))
    deviation = jnp.sqrt(components.area_variance + components.time_variance)

    def add(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        peak, sums = state
        effect = deviation * jax.random.normal(key, mean.shape)
        effects = jnp.stack([effect, -effect])
        log_weights = totals * effects - mean * jnp.exp(effects)
        highest = jnp.maximum(peak, jnp.max(log_weights, axis=0))
        terms = jnp.stack([jnp.ones_like(effects), jnp.exp(effects), effects]) * jnp.exp(log_weights - highest)
        return (highest, sums * jnp.exp(peak - highest) + jnp.sum(terms, axis=1)), None

    start = jnp.full(mean.shape, -jnp.inf), jnp.zeros((3, *mean.shape))
    total, ratio, effect = lax.scan(add, start, jax.random.split(key, draws))[0][1]
    return _single(panel, ratio / total, effect / total)


def checked_predictor(structure: Structure, kind: str | None, draws: int = 2500) -> Predictor:
    kind = kind or "ebp"
    check_choice("kind", kind, KINDS)
    if kind == "ebp_monte_carlo" and not structure.independent:
        raise InputError("Monte Carlo from the prior degenerates with correlated effects. Use kind='ebp'.")
    return Predictor(kind, check_whole("draws", draws))
