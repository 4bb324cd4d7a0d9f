"""Data drawn from a latent model, and one bootstrap replicate: simulate, refit, predict and score."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.effects.base import Own
from countzoo.inference.latent.estimation import Estimator, Start, estimate
from countzoo.inference.latent.prediction import Predictor, Wanted
from countzoo.inference.latent.structure import Latent, Parts
from countzoo.inference.optimisers.status import BOUNDARY, NON_FINITE, STEP_LIMIT
from countzoo.inference.resampling.bootstrap import Job, Replicate, Sums, doubled, scored
from countzoo.inference.running.runtime import second_key, substream
from countzoo.likelihoods.families.base import Observed

RESPONSE_STREAM, PREDICTOR_STREAM = 2, 3
"""Effects take the other streams of a key."""
_LEAST_SPREAD = 0.1
"""A share of the coefficients' usual squared error. Larger floors cost coverage, and smaller ones only add width."""


def draw_each_effect(key: Array, latent: Latent, owns: Sequence[Own]) -> list[Array]:
    pairs = zip(latent.terms, owns, strict=True)
    return [jnp.sqrt(own[0]) * term.effect.draw(substream(key, term.stream), own) for term, own in pairs]


def draw_effects(key: Array, latent: Latent, parts: Parts) -> Array:
    """Each cell's total effect."""
    return latent.total(draw_each_effect(key, latent, parts.owns))


@compiled()
def simulate(key: Array, theta: Array, latent: Latent, size: Array) -> tuple[Observed, Array]:
    """New responses for rows of this `size`, and the cells' effects behind them."""
    parts = latent.split(theta)
    effect = draw_effects(key, latent, parts)
    linear = latent.linear(parts.beta) + latent.cells.spread(effect)
    return latent.likelihood.draw(substream(key, RESPONSE_STREAM), size, linear, parts.extra), effect


class Experiment(NamedTuple):
    """What a replicate needs. Without `rows`, only the parameters are wanted."""

    latent: Latent
    size: Any
    truth: Any
    start: Start
    estimator: Estimator
    predictor: Predictor
    rows: Wanted | None
    sums: Sums | None = None

    def job(self, double: bool = False, further_bytes: int = 0) -> Job:
        footprint = 8 * (60 + 10 * len(self.truth) + 6 * self.estimator.nodes) * self.size.size + further_bytes
        footprint += 0 if self.rows is None else 80 * len(self.rows.cell)
        return Job(double_replicate if double else latent_replicate, self, footprint + solver_bytes(self.latent))


def solver_bytes(latent: Latent) -> int:
    solvers = latent.solver, *(getattr(term.effect, "solver", None) for term in latent.terms)
    return sum(solver.footprint for solver in solvers if solver is not None)


def latent_replicate(key: Array, experiment: Experiment) -> Replicate:
    return _refit(key, experiment)[0]


def double_replicate(key: Array, experiment: Experiment) -> Replicate:
    """A replicate, and then one that takes its estimate for the truth."""

    def level(truth: Array, own_key: Array) -> tuple[Array, tuple[Replicate, Array]]:
        replicate, spread = _refit(own_key, experiment._replace(truth=truth))
        return replicate.params, (replicate, spread)

    return doubled(*lax.scan(level, experiment.truth, jnp.stack([key, second_key(key)]))[1])


def _refit(key: Array, experiment: Experiment) -> tuple[Replicate, Array]:
    """Also gives the mean squared error of the linear predictor over the rows with data, whichever are scored."""
    latent, rows, predictor = experiment.latent, experiment.rows, experiment.predictor
    data, effect = simulate(key, experiment.truth, latent, experiment.size)
    found = estimate(latent, data, experiment.start, experiment.estimator)
    # Responses that are all 0 have no estimate, and would be refused as data.
    status = jnp.where(jnp.sum(data.value) > 0, found.status, NON_FINITE)
    if rows is None:
        return Replicate(found.x, status, {}, {}), jnp.zeros(())
    parts, true = latent.split(found.x), latent.split(experiment.truth)
    predicted = predictor.effects(latent, parts, data, key, found.carry)
    status = jnp.where((status <= BOUNDARY) & jnp.logical_not(predicted.converged), STEP_LIMIT, status)
    rates, linear = predictor.rates(latent, parts, data, predicted, rows), rows.linear(true.beta) + rows.at(effect)
    truth = latent.likelihood.mean_factor(rows.extra(true)) * latent.likelihood.rate(linear)
    replicate = scored(found.x, status, rates, truth, experiment.sums)
    if experiment.sums is None and predictor.kind != "synthetic":
        # A row's interval depends on its own count, so ranks over all simulated counts would not give it.
        error = rows.linear(parts.beta) + rows.at(latent.total(predicted.effects)) - linear
        given = {"linear_squared_error": error**2, "conditional_variance": rows.at(predicted.spread)}
        replicate = replicate._replace(averaged={**replicate.averaged, **given}, ranked={})
    errors = (
        latent.linear(parts.beta) - latent.linear(true.beta) + latent.cells.spread(jnp.log(predicted.ratio) - effect)
    )
    # Without effects only a few coefficients err, and all can by chance be right, which would leave no scale.
    least = _LEAST_SPREAD * len(true.beta) / jnp.maximum(jnp.sum(data.value), 1)
    return replicate, jnp.maximum(jnp.mean(errors**2, where=data.size > 0), least)
