"""The two parts together: their predictions, simulated amounts, and one bootstrap replicate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.errors import check_choice
from countzoo.inference.latent.estimation import Estimator, Start, estimate
from countzoo.inference.latent.prediction import Predictor, predict
from countzoo.inference.latent.simulation import RESPONSE_STREAM, draw_effects
from countzoo.inference.optimisers.status import NON_FINITE
from countzoo.inference.resampling.bootstrap import Replicate, Sums, scored
from countzoo.inference.running.runtime import substream
from countzoo.likelihoods.pure.gamma import zig_draw
from countzoo.models.gamma.parts import Pair, tally

KINDS = {"ebp": "ebp", "plugin": "mode", "synthetic": "synthetic"}
"""The paper plugs in the modal effects."""


class Hurdles(NamedTuple):
    """For each part: its inner parameters, its latent model, and the rows to predict."""

    theta: Pair
    latents: Pair
    rows: Pair


def predictor_for(kind: str | None) -> Predictor:
    check_choice("kind", kind or "ebp", KINDS)
    return Predictor(KINDS[kind or "ebp"], 20)


def chance_mean(function: Callable[[Array], Array], fitted: Hurdles, data: Pair, predictor: Predictor) -> Array:
    """The prediction of a function of each row's log odds of a zero."""
    latent = fitted.latents.zero
    parts = latent.split(fitted.theta.zero)
    return predictor.mean_of(
        function, latent, parts, data.zero, predictor.effects(latent, parts, data.zero), fitted.rows.zero
    )


@jax.jit
def predict_parts(fitted: Hurdles, data: Pair, predictor: Predictor) -> tuple[Array, Array]:
    """The chance of an amount above 0, and the mean of such an amount. Their product is the expected amount."""
    mean = predict(fitted.theta.positive, fitted.latents.positive, data.positive, predictor, fitted.rows.positive)[0]
    return chance_mean(lambda logit: jax.nn.sigmoid(-logit), fitted, data, predictor), mean


@jax.jit
def mean_odds(fitted: Hurdles, data: Pair) -> Array:
    """The posterior means of each row's odds of a zero, and of their reciprocal."""
    return chance_mean(lambda logit: jnp.exp(jnp.stack([logit, -logit])), fitted, data, predictor_for("ebp"))


@jax.jit
def draw_amounts(key: Array, truth: Hurdles, pools: Pair) -> tuple[Array, Array, Pair]:
    """Whether each observed row is 0, the logarithm that it has if not, and the true predictors of `rows`."""
    observed, wanted = [], []
    for theta, latent, rows, pool in zip(*truth, pools, strict=True):
        parts = latent.split(theta)
        effect = draw_effects(key, latent, parts)
        observed.append(pool.spread(latent.linear(parts.beta) + latent.cells.spread(effect)))
        wanted.append(None if rows is None else rows.covariates @ parts.beta + rows.at(effect))
    shape = jnp.exp(truth.theta.positive[-1])
    return *zig_draw(substream(key, RESPONSE_STREAM), observed[0], shape, observed[1]), Pair(*wanted)


class HurdleExperiment(NamedTuple):
    """`order` lays both parts' parameters out as the fit's."""

    truth: Hurdles
    pools: Pair
    order: Any
    estimator: Estimator
    predictor: Predictor
    sums: Sums | None


def gamma_replicate(key: Array, experiment: HurdleExperiment) -> Replicate:
    """The paper's Algorithms A and B in one pass."""
    truth = experiment.truth
    zero, log_amount, linear = draw_amounts(key, truth, experiment.pools)
    data = tally(experiment.pools, zero, log_amount)
    found = [
        estimate(latent, observed, Start.at(latent, theta).for_refits(), experiment.estimator)
        for theta, latent, observed in zip(truth.theta, truth.latents, data, strict=True)
    ]
    # Without both zeros and positive amounts the data would be refused.
    status = jnp.where(jnp.any(zero) & ~jnp.all(zero), jnp.maximum(found[0].status, found[1].status), NON_FINITE)
    theta = Pair(found[0].x, found[1].x)
    chance, mean = predict_parts(truth._replace(theta=theta), data, experiment.predictor)
    true_chance, true_mean = jax.nn.sigmoid(-linear.zero), jnp.exp(linear.positive)
    replicate = scored(
        jnp.concatenate(theta)[experiment.order], status, chance * mean, true_chance * true_mean, experiment.sums
    )
    if experiment.sums is not None:
        return replicate
    parts = {"p_zero": (chance - true_chance) ** 2, "positive_mean": (mean - true_mean) ** 2}
    return replicate._replace(
        averaged={**replicate.averaged, **parts}, ranked={**replicate.ranked, "log_prediction": jnp.log(chance * mean)}
    )
