"""Amounts drawn from the model, and one bootstrap replicate."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.inference.optimisers.status import NON_FINITE
from countzoo.inference.resampling.bootstrap import Replicate, scored
from countzoo.inference.running.runtime import substream
from countzoo.likelihoods.pure.gamma import zig_draw
from countzoo.models.gamma.estimation import estimate
from countzoo.models.gamma.parts import Cells, Pair, Rows, tally
from countzoo.models.gamma.predict import predict_rows


def _linear(key: Array, theta: Array, cells: Cells, rows: Rows | None, groups: int) -> tuple[Array, Array | None]:
    """One part's linear predictor with fresh effects, for the observed rows and for `rows`."""
    beta, variance = cells.split(theta)
    fitted, index = (1, 0) if cells.groups is None else (cells.groups.count, cells.groups.index)
    effects = jnp.sqrt(variance) * jax.random.normal(key, (max(groups, fitted),))
    by_cell = cells.covariates @ beta + effects[index]
    return by_cell[cells.of_row], None if rows is None else rows.covariates @ beta + effects[rows.group]


def _draw(key: Array, theta: Pair, cells: Pair, rows: Pair, groups: tuple[int, int]) -> tuple[Array, Array, Pair]:
    log_mean, true_log_mean = _linear(substream(key, 0), theta.positive, cells.positive, rows.positive, groups[0])
    logit, true_logit = _linear(substream(key, 1), theta.zero, cells.zero, rows.zero, groups[1])
    zero, log_amount = zig_draw(substream(key, 2), log_mean, jnp.exp(theta.positive[-1]), logit)
    return zero, log_amount, Pair(true_log_mean, true_logit)


@jax.jit
def simulate(key: Array, theta: Pair, cells: Pair) -> tuple[Array, Array]:
    """For each observed row, whether it is 0, and the logarithm that it has if not."""
    return _draw(key, theta, cells, Pair(None, None), (0, 0))[:2]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setup:
    """`groups` counts each part's groups with the new ones; `order` lays both parts' parameters out as the fit's."""

    theta: Pair
    cells: Pair
    rows: Pair
    order: Any
    groups: tuple[int, int] = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})
    kind: str = field(metadata={"static": True})


def gamma_replicate(key: Array, setup: Setup) -> Replicate:
    """The paper's Algorithms A and B in one pass."""
    zero, log_amount, truth = _draw(key, setup.theta, setup.cells, setup.rows, setup.groups)
    tallies = tally(setup.cells, zero, log_amount)
    found = estimate(setup.theta, setup.cells, tallies, setup.nodes, 1e-6)
    theta = Pair(found.positive.x, found.zero.x)
    # Without both zeros and positive amounts the data would be refused.
    status = jnp.where(
        jnp.any(zero) & ~jnp.all(zero), jnp.maximum(found.positive.status, found.zero.status), NON_FINITE
    )
    chance, mean = predict_rows(theta, setup.cells, tallies, setup.rows, setup.kind)
    true_chance, true_mean = jax.nn.sigmoid(-truth.zero), jnp.exp(truth.positive)
    replicate = scored(jnp.concatenate(theta)[setup.order], status, chance * mean, true_chance * true_mean)
    parts = {"p_zero": (chance - true_chance) ** 2, "positive_mean": (mean - true_mean) ** 2}
    return replicate._replace(
        averaged={**replicate.averaged, **parts}, ranked={**replicate.ranked, "log_prediction": jnp.log(chance * mean)}
    )
