"""The parametric bootstrap of one series."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.data.table import TableLike
from countzoo.inference.optimisers.status import NON_FINITE
from countzoo.inference.resampling.bootstrap import Job, Replicate, scored
from countzoo.models.arma.forecast import Forecaster
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.predict import SeriesTarget, conditional, target_of
from countzoo.models.arma.recursion import REACH, follow, log_expected
from countzoo.models.arma.simulate import walk
from countzoo.models.arma.solve import Maximisation, solve_one
from countzoo.results.bootstrap import Bootstrap

if TYPE_CHECKING:
    from countzoo.models.arma.fit import ARMAFit  # noqa: F401

_STARTS = (2, 6)


class ARMABootstrap(Bootstrap["ARMAFit"], Forecaster, tag="arma.bootstrap"):
    """Refits of simulated series. Predictions and forecasts apply each refit to the observed counts."""

    @property
    def _layout(self) -> Layout:
        return self.fit._layout

    def _parameter_draws(self, count: int, uncertainty: bool, seed: int) -> tuple[np.ndarray, bool]:
        self._tally._require_usable()
        refits = self._layout.pack(self._tally.params[self._tally.usable][: (count - 1) * uncertainty])
        return np.vstack([self.fit._x, refits]), True


class _SeriesReplicates(NamedTuple):
    problem: Maximisation
    slots: Any
    target: SeriesTarget
    truth: Any


def bootstrap_job(layout: Layout, x: np.ndarray, method: str, data: TableLike, kind: str | None) -> Job:
    rows = layout.rows(data)
    truth = conditional(layout, x, rows, kind).rate.clip(np.exp(-REACH), np.exp(REACH))
    shared = _SeriesReplicates(layout.problem(method, _STARTS, x), layout.slots, target_of(layout, rows, kind), truth)
    return Job(replicate, shared, layout.footprint)


def replicate(key: Array, shared: _SeriesReplicates) -> Replicate:
    problem, target = shared.problem, shared.target
    structure, series = problem.structure, problem.series
    counts = walk(key, structure, problem.guess, series)[0]
    # A series that overflowed or is all zeros has no estimate, and must not hold up its batch.
    valid = jnp.sum(counts) > 0
    found = solve_one(problem._replace(series=series._replace(counts=jnp.where(valid, counts, jnp.nan))))
    predictors = target.predictors(structure, found.x, follow(structure, found.x, target.history).dynamic)
    rate = jnp.exp(log_expected(predictors).clip(-REACH, REACH))
    return scored(found.x[shared.slots], jnp.where(valid, found.status, NON_FINITE), rate, shared.truth)
