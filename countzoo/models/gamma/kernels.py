"""The parts together: their predictions, simulated amounts, and one bootstrap replicate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.errors import check_choice
from countzoo.inference.latent.estimation import Estimator, Start, estimate
from countzoo.inference.latent.padding import Padded
from countzoo.inference.latent.prediction import Predicted, Predictor, Wanted
from countzoo.inference.latent.simulation import RESPONSE_STREAM, draw_effects
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.status import BOUNDARY, NON_FINITE, STEP_LIMIT
from countzoo.inference.resampling.bootstrap import Replicate, Sums, scored
from countzoo.inference.running.runtime import substream
from countzoo.likelihoods.families.base import Observed
from countzoo.likelihoods.pure.gamma import zero_draw
from countzoo.models.gamma.parts import Units

KINDS = {"ebp": "ebp", "plugin": "mode", "synthetic": "synthetic"}
"""The paper plugs in the modal effects."""
_NO_MEAN = 1e50
"""Stands in for the factor of a mean that does not exist, so that such a replicate's parameters still count."""


class FittedPart(NamedTuple):
    """A part's inner parameters, its latent model, and the rows to predict."""

    theta: Any
    latent: Latent
    rows: Wanted


class Expected(NamedTuple):
    """By row: the `chance` of an amount above 0, and its mean per exposure as `scale` × `factor`.

    The factor is the family's own, and may be infinite. `effects` are the amounts' part's.
    """

    chance: Any
    scale: Any
    factor: Any
    effects: Predicted
    converged: Any


def predictor_for(kind: str | None) -> Predictor:
    check_choice("kind", kind or "ebp", KINDS)
    return Predictor(KINDS[kind or "ebp"], 20)


def _chance_mean(
    function: Callable[[Array], Array], zeros: FittedPart, data: Observed, predictor: Predictor
) -> tuple[Array, Any]:
    """The prediction of a function of each row's log odds of a zero, and whether its iteration converged."""
    parts = zeros.latent.split(zeros.theta)
    predicted = predictor.effects(zeros.latent, parts, data)
    return predictor.mean_of(function, zeros.latent, parts, data, predicted, zeros.rows), predicted.converged


def expected_amounts(fitted: Sequence[FittedPart], data: Sequence[Observed], predictor: Predictor) -> Expected:
    """`predict_parts` in NumPy, by code that similar models share."""
    padded, count = [Padded(part.latent, own) for part, own in zip(fitted, data, strict=True)], len(fitted[0].rows.cell)
    wider = [
        FittedPart(own.vector(part.theta), own.latent, own.wanted(part.rows))
        for own, part in zip(padded, fitted, strict=True)
    ]
    *by_row, effects, converged = jax.device_get(predict_parts(wider, [own.data for own in padded], predictor))
    chance, scale, factor = (values[:count] for values in by_row)
    return Expected(chance, scale, factor, padded[0].own_predicted(effects), converged)


@compiled(quick_below=6 * SMALL)
def predict_parts(fitted: Sequence[FittedPart], data: Sequence[Observed], predictor: Predictor) -> Expected:
    theta, latent, rows = fitted[0]
    parts = latent.split(theta)
    effects = predictor.effects(latent, parts, data[0])
    scale = jnp.exp(rows.linear(parts.beta)) * rows.at(effects.ratio)
    chance, converged = jnp.ones_like(scale), True
    if len(fitted) > 1:
        chance, converged = _chance_mean(lambda logit: jax.nn.sigmoid(-logit), fitted[1], data[1], predictor)
    factor = latent.likelihood.mean_factor(rows.extra(parts)) * jnp.ones_like(scale)
    return Expected(chance, scale, factor, effects, converged & effects.converged)


@compiled()
def mean_odds(zeros: FittedPart, data: Observed) -> Array:
    """The posterior means of each row's odds of a zero, and of their reciprocal."""
    return _chance_mean(lambda logit: jnp.exp(jnp.stack([logit, -logit])), zeros, data, predictor_for("ebp"))[0]


@compiled()
def draw_amounts(key: Array, truth: Sequence[FittedPart], units: Units) -> tuple[Array, Array, list[Array]]:
    """Whether each unit is 0, the logarithm that it has if not, and each part's true predictor of its `rows`."""
    observed, wanted = [], []
    for (theta, latent, rows), pool in zip(truth, units.pools, strict=True):
        parts = latent.split(theta)
        effect = draw_effects(key, latent, parts)
        observed.append(pool.spread(latent.linear(parts.beta) + latent.cells.spread(effect)))
        wanted.append(rows.linear(parts.beta) + rows.at(effect))
    amounts: Any = truth[0].latent.likelihood
    extra = [units.pools[0].spread(own) if own.ndim else own for own in truth[0].latent.split(truth[0].theta).extra]
    key, logit = substream(key, RESPONSE_STREAM), observed[1] if len(truth) > 1 else -jnp.inf
    return zero_draw(key, logit, observed[0]), amounts.log_draw(key, observed[0], extra), wanted


class HurdleExperiment(NamedTuple):
    """`order` lays the parts' parameters out as the fit's."""

    truth: Sequence[FittedPart]
    starts: Sequence[Start]
    units: Units
    order: Any
    estimator: Estimator
    predictor: Predictor
    sums: Sums | None


def gamma_replicate(key: Array, experiment: HurdleExperiment) -> Replicate:
    """The paper's Algorithms A and B in one pass."""
    truth, amounts = experiment.truth, experiment.truth[0].latent.likelihood
    zero, log_amount, linear = draw_amounts(key, truth, experiment.units)
    data = experiment.units.tally(amounts, zero, log_amount)  # type: ignore[arg-type]
    searches = zip(truth, data, experiment.starts, strict=True)
    found = [estimate(part.latent, observed, start, experiment.estimator) for part, observed, start in searches]
    refitted = [part._replace(theta=own.x) for part, own in zip(truth, found, strict=True)]
    expected, status = (
        predict_parts(refitted, data, experiment.predictor),
        jnp.max(jnp.stack([own.status for own in found])),
    )
    status = jnp.where((status <= BOUNDARY) & jnp.logical_not(expected.converged), STEP_LIMIT, status)
    # Data without a positive amount would be refused, and data without a zero would have no zero part.
    status = jnp.where(jnp.all(zero) | (len(truth) > 1 and ~jnp.any(zero)), NON_FINITE, status)
    factor = amounts.mean_factor(truth[0].rows.extra(truth[0].latent.split(truth[0].theta)))
    chance, mean = expected.chance, expected.scale * jnp.minimum(expected.factor, _NO_MEAN)
    true_chance = jax.nn.sigmoid(-linear[1]) if len(truth) > 1 else 1.0
    true_mean, params = jnp.exp(linear[0]) * jnp.minimum(factor, _NO_MEAN), jnp.concatenate([own.x for own in found])
    replicate = scored(params[experiment.order], status, chance * mean, true_chance * true_mean, experiment.sums)
    if experiment.sums is not None:
        return replicate
    parts = {"p_zero": (chance - true_chance) ** 2, "positive_mean": (mean - true_mean) ** 2}
    return replicate._replace(
        averaged={**replicate.averaged, **parts}, ranked={**replicate.ranked, "log_prediction": jnp.log(chance * mean)}
    )
