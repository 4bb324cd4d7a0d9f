"""One bootstrap replicate: simulate, refit, predict, and score the quantity that was asked for."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.inference.bootstrap import Job, Replicate, scored
from countzoo.inference.status import BOUNDARY, NON_FINITE, STEP_LIMIT
from countzoo.models.area.fit import Estimator, Start, estimate
from countzoo.models.area.panel import Panel
from countzoo.models.area.predict import Predictor, Rows, predicted_effects
from countzoo.models.area.simulate import simulate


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

    panel: Panel
    truth: Any
    start: Start
    estimator: Estimator
    predictor: Predictor
    rows: Rows | None
    sums: Sums | None

    def job(self) -> Job:
        per_cell = 8 * (60 + 10 * len(self.truth) + 6 * self.estimator.nodes)
        footprint = per_cell * self.panel.exposure.size + (0 if self.rows is None else 80 * len(self.rows.area))
        if self.panel.space is not None:
            pattern = self.panel.space.pattern
            footprint += 100 * pattern.blocks * pattern.width**2 + 80 * len(pattern.rank) ** 2 * (
                self.estimator.rho == "equations"
            )
        return Job(area_replicate, self, footprint)


def area_replicate(key: Array, setup: Setup) -> Replicate:
    panel, rows, sums = setup.panel, setup.rows, setup.sums
    counts, ratio = simulate(key, setup.truth, panel)
    found = estimate(panel, counts, setup.start, setup.estimator)
    # Counts that are all 0 have no estimate, and would be refused as data.
    status = jnp.where(jnp.sum(counts) > 0, found.status, NON_FINITE)
    if rows is None:
        return Replicate(found.x, status, {}, {})
    predicted = predicted_effects(found.x, panel, counts, setup.predictor, key, found.carry)
    status = jnp.where((status <= BOUNDARY) & ~predicted.converged, STEP_LIMIT, status)
    rates, truth = rows.rates(found.x, predicted.ratio), rows.rates(setup.truth, ratio)
    if sums is None:
        return scored(found.x, status, rates, truth)
    total, true_total = sums.of(rates), sums.of(truth)
    if sums.use == "benchmarks":
        return scored(found.x, status, rates * (true_total / total)[sums.groups], truth)
    if sums.use == "totals":
        return scored(found.x, status, total, true_total)
    error = total - true_total
    return Replicate(found.x, status, {"squared_error": error**2}, {"error": error})
