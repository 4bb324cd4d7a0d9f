"""One bootstrap replicate: simulate, refit, predict, and score the quantity that was asked for."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.optimisers.status import BOUNDARY, NON_FINITE, STEP_LIMIT
from countzoo.inference.resampling.bootstrap import Job, Replicate, doubled, scored
from countzoo.inference.running.runtime import second_key
from countzoo.models.area.estimation import Estimator, Start, estimate
from countzoo.models.area.panel import Grids
from countzoo.models.area.predict import Predictor, Rows, predicted_effects
from countzoo.models.area.simulate import simulate

_LEAST_SPREAD = 0.1
"""A share of the coefficients' usual squared error. Larger floors cost coverage, and smaller ones only add width."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sums:
    """Σ weight × rate within each group of rows.

    As "totals" the sums are scored, as "changes" they may be negative, and as "benchmarks" each group's
    rates are scaled to its true sum and scored one by one.
    """

    weights: Any
    groups: Any
    size: int = field(metadata={"static": True})
    use: str = field(metadata={"static": True})

    def of(self, rates: Array) -> Array:
        return jax.ops.segment_sum(self.weights * rates, self.groups, self.size)


class Setup(NamedTuple):
    """Without `rows`, only the parameters are wanted."""

    panel: Grids
    truth: Any
    start: Start
    estimator: Estimator
    predictor: Predictor
    rows: Rows | None
    sums: Sums | None

    def job(self, double: bool = False) -> Job:
        per_cell = 8 * (60 + 10 * len(self.truth) + 6 * self.estimator.nodes)
        footprint = per_cell * self.panel.exposure.size + (0 if self.rows is None else 80 * len(self.rows.area))
        if self.panel.space is not None:
            pattern = self.panel.space.pattern
            dense = 80 * len(pattern.rank) ** 2 if self.estimator.rho == "equations" else 0
            footprint += 100 * pattern.blocks * pattern.width**2 + dense
        return Job(double_replicate if double else area_replicate, self, footprint)


def area_replicate(key: Array, setup: Setup) -> Replicate:
    return _refit(key, setup)[0]


def double_replicate(key: Array, setup: Setup) -> Replicate:
    """A replicate, and then one that takes its estimate for the truth."""

    def level(truth: Array, own_key: Array) -> tuple[Array, tuple[Replicate, Array]]:
        replicate, spread = _refit(own_key, setup._replace(truth=truth))
        return replicate.params, (replicate, spread)

    return doubled(*lax.scan(level, setup.truth, jnp.stack([key, second_key(key)]))[1])


def _refit(key: Array, setup: Setup) -> tuple[Replicate, Array]:
    """Also gives the mean squared error of the log rate over the cells with data, whichever rows are scored."""
    panel, rows, sums = setup.panel, setup.rows, setup.sums
    counts, ratio = simulate(key, setup.truth, panel)
    found = estimate(panel, counts, setup.start, setup.estimator)
    # Counts that are all 0 have no estimate, and would be refused as data.
    status = jnp.where(jnp.sum(counts) > 0, found.status, NON_FINITE)
    if rows is None:
        return Replicate(found.x, status, {}, {}), jnp.zeros(())
    predicted = predicted_effects(found.x, panel, counts, setup.predictor, key, found.carry)
    status = jnp.where((status <= BOUNDARY) & ~predicted.converged, STEP_LIMIT, status)
    rates, truth = rows.rates(found.x, predicted.ratio), rows.rates(setup.truth, ratio)
    shift = panel.linear(panel.structure.split(found.x - setup.truth)[0])
    spread = jnp.mean((shift + jnp.log(predicted.ratio / ratio)) ** 2, where=panel.exposure > 0)
    # Without effects only a few coefficients err, and all can by chance be right, which would leave no scale.
    least = _LEAST_SPREAD * len(panel.covariates) / jnp.maximum(jnp.sum(counts), 1)
    return _scored(found.x, status, rates, truth, sums), jnp.maximum(spread, least)


def _scored(params: Array, status: Array, rates: Array, truth: Array, sums: Sums | None) -> Replicate:
    if sums is None:
        return scored(params, status, rates, truth)
    total, true_total = sums.of(rates), sums.of(truth)
    if sums.use == "benchmarks":
        return scored(params, status, rates * (true_total / total)[sums.groups], truth)
    if sums.use == "totals":
        return scored(params, status, total, true_total)
    error = total - true_total
    return Replicate(params, status, {"squared_error": error**2}, {"error": error})
