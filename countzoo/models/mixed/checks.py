"""Simulated linear predictors of a latent model, for its checks."""

from typing import Any

import jax
import numpy as np
from jax import Array

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.data.graphs.graph import Graph
from countzoo.data.ids import locate_ids, sorted_ids
from countzoo.data.table import Table
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.latent.simulation import draw_effects
from countzoo.inference.latent.structure import Latent
from countzoo.inference.running.runtime import keys
from countzoo.results.checks import SETS
from countzoo.results.discrepancies import DrawnEffect

_VALUES_AT_ONCE = 10_000_000


def drawn_predictors(latent: Latent, theta: np.ndarray, rows: Wanted, seed: int, stream: int = 0) -> np.ndarray:
    """Linear predictors[set, row] with new effects."""
    linear = rows.linear(theta[: len(latent.covariates)])
    if not latent.terms:
        return np.tile(linear, (SETS, 1))
    batch, bare = int(np.clip(_VALUES_AT_ONCE // np.prod(latent.cells.shape), 1, SETS)), latent._replace(solver=None)
    batches = keys(seed, -(-SETS // batch) * batch, stream=stream).reshape(-1, batch, 2)
    effects = [np.asarray(_drawn_effects(own, theta, bare)).reshape(batch, -1)[:, rows.cell] for own in batches]
    return linear + np.concatenate(effects)[:SETS]


def drawn_effects(latent: Latent, theta: np.ndarray, rows: Wanted) -> list[DrawnEffect]:
    pairs = zip(latent.terms, latent.split(theta).owns, strict=True)
    return [DrawnEffect(rows.levels(latent, term), float(term.effect.typical_variance(own))) for term, own in pairs]


def linked_units(table: Table, area: str, graph: Graph | None) -> tuple[np.ndarray, Any]:
    """Each row's area as a number, and any graph's links between those numbers."""
    if graph is None:
        return sorted_ids(table.ids(area))[1], None
    return locate_ids(table.ids(area), graph.ids, "area"), graph.weights


@compiled(quick_below=SMALL)
def _drawn_effects(keys: Array, theta: Array, latent: Latent) -> Array:
    return jax.vmap(lambda key: draw_effects(key, latent, latent.split(theta)))(keys)
