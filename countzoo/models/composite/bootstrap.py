"""The parametric bootstrap.

Counts simulated from the fitted surface alone would hide the largest error, the detail that no fit can see.
So each replicate first draws a true surface that is as rough as the model says and still fits the data: it
refits resampled counts with the penalty centred on a draw from the prior (for a linear Gaussian model,
an exact posterior draw). It then simulates counts from that truth and refits everything.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from countzoo.data.table import TableLike
from countzoo.inference.optimisers import sap
from countzoo.inference.optimisers.status import BOUNDARY
from countzoo.inference.resampling.bootstrap import Job, Replicate, scored
from countzoo.inference.running.workers import accelerated
from countzoo.likelihoods.pure.composite import Shares, compose
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.models.composite.aggregate import By, Grouping
from countzoo.models.composite.kernels import Arrays, Surface, shares_of
from countzoo.models.composite.occurred import Occurred
from countzoo.models.composite.outputs import Outputs
from countzoo.models.composite.predict import FineTarget, capped, cell_limits, completed_counts
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.variation import Variation
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.summary import Summary

# How far below an infinite smoothing parameter a refit starts, on the log scale.
_RELEASE = 6.0


@dataclass(eq=False, repr=False)
class CompositeBootstrap(Occurred, Bootstrap[CompositeProblem], Outputs, tag="composite.bootstrap"):
    """Each replicate of a coefficient is the estimate plus that replicate's error about its own truth.

    The true surfaces all resemble the fitted one, so the replicates of an sd vary less than its estimate
    would over new surfaces. The summary therefore keeps the fit's own errors for those.
    """

    def summary(self, level: float = 0.95) -> Summary:
        summary, columns = super().summary(level), ["se", "lower", "upper"]
        sds = summary.index[-len(self.fit.smoothing) :]
        summary.loc[sds, columns] = self.fit.summary(level).loc[sds, columns]
        summary.notes.insert(
            1, "The errors and intervals of the sds are the fit's own: their replicates vary too little."
        )
        return summary

    def totals(self, by: By = None, time: str | None = None, *, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """The fit's `totals` with the errors of `predict`. It runs the replicates again, with the same seed.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().bootstrap(100, seed=1).totals())
        ['mean', 'allocated', 'se_log', 'lower', 'upper', 'mse', 'rrmse']
        """
        fit, grouping = self.fit, Grouping(self.fit.problem, by, time)
        exposure = np.ones(len(grouping.keys)) if grouping.exposure is None else grouping.exposure
        sums = _Sums(shares_of(grouping.space), grouping.time, 1 / np.where(exposure > 0, exposure, 1.0))
        job = _job(fit, fit.problem.arrays.surface, np.zeros(len(fit.problem.layout.cells)), sums)
        frame = self._with_errors(fit.totals(by, time, level=level), self._rerun(job), level)
        return capped(frame, grouping.limits(fit.means, level))

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        frame = super().predict(data, kind, level=level)
        return capped(frame, cell_limits(self.problem.layout, self.fit.means, level)) if "allocated" in frame else frame

    def centre(self) -> np.ndarray:
        return self.fit.centre()

    def coefficient_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """The fit's: the replicates keep no surfaces."""
        return self.fit.coefficient_draws(count, generator)

    @property
    def variation(self) -> Variation:
        return self.fit.variation


class _Sums(NamedTuple):
    space: Shares
    time: Any
    factor: Any


class Shared(NamedTuple):
    """`plan` starts the refits; `spread` is each coefficient's prior deviation and `counts` the completed data."""

    arrays: Arrays
    plan: sap.SweepPlan
    log_weights: Any
    spread: Any
    counts: Any
    suppressed: Any
    target: Surface
    unseen: Any
    sums: _Sums | None


def cell_job(fit: Any, target: FineTarget) -> Job:
    surface = Surface.of(
        fit.problem.basis, target.sites, np.ones_like(target.exposure) if target.has_rate else target.exposure
    )
    return _job(fit, surface, target.sites.unseen * 1.0, None)


def _job(fit: Any, target: Surface, unseen: np.ndarray, sums: _Sums | None) -> Job:
    problem, basis, layout = fit.problem, fit.problem.basis, fit.problem.layout
    coefficients, log_weights = fit.solution
    held = np.isin(basis.axes, list(fit.settings["smoothing"]))
    start = log_weights - _RELEASE * (np.isinf(fit.smoothing.to_numpy()) & ~held)
    plan = sap.SweepPlan.starting_at(coefficients, start, fit.settings["max_steps"])._replace(held=held)
    precision = basis.precision(np.exp(-log_weights))
    spread = np.where(precision > 0, precision, np.inf) ** -0.5
    suppressed = np.array(problem.arguments["suppressed"] or (-1, -1), dtype=float)
    counts = completed_counts(layout, fit.means)[layout.used]
    shared = Shared(problem.arrays, plan, log_weights, spread, counts, suppressed, target, unseen, sums)
    factors = basis.size * (int(problem.observed.sum()) + min(int(problem.observed.sum()), basis.size))
    return Job(
        batched_replicate if accelerated() else replicate,
        shared,
        48 * (factors + layout.exposure.size + len(unseen) * len(basis.time)),
    )


def replicate(key: Array, shared: Shared) -> Replicate:
    # On a CPU, batched factorisations gain nothing, and several at once can deadlock jaxlib's thread pool.
    return jax.custom_batching.sequential_vmap(batched_replicate)(key, shared)


def batched_replicate(key: Array, shared: Shared) -> Replicate:
    arrays, plan = shared.arrays, shared.plan
    prior_key, unit_key, taper_key, *count_keys = jax.random.split(key, 5)
    centre = shared.spread * jax.random.normal(prior_key, shared.spread.shape)
    taper_weights = jax.random.exponential(taper_key, arrays.taper.counts.shape)

    # Both stages run through one scan, so that the solver is compiled once.
    def stage(means: Array, step: tuple[Array, Array]) -> tuple[Array, Any]:
        refit, key = step
        counts = poisson_draw(key, means)
        hidden = refit & (counts >= shared.suppressed[0]) & (counts <= shared.suppressed[1])
        least = jnp.where(hidden, shared.suppressed[0], counts)
        taper = arrays.taper._replace(counts=arrays.taper.counts * jnp.where(refit, 1.0, taper_weights))
        drawn = arrays._replace(counts=arrays.counts._replace(least=least, hidden=hidden), taper=taper)
        chosen = plan._replace(
            log_weights=jnp.where(refit, plan.log_weights, shared.log_weights),
            held=plan.held | ~refit,
            centre=jnp.where(refit, 0.0, centre),
        )
        found = drawn.solve(chosen)
        infinite = found.pinned & (found.log_weights > sap.LEAST_LOG_WEIGHT)
        variances = jnp.where(infinite, 0.0, jnp.exp(-found.log_weights))
        return arrays.means(found.coefficients), (found.coefficients, variances, found.status)

    stages = jnp.array([False, True]), jnp.stack(count_keys)
    (truth, estimate), variances, status = lax.scan(stage, shared.counts, stages)[1]
    errors = (plan.coefficients + estimate - truth)[arrays.penalty.fixed]

    def predicted(coefficients: Array, unit_effect: Array) -> Array:
        # The floor keeps the ratio of two vanishing rates finite.
        log_mean = shared.target.log_mean(coefficients) + (shared.unseen * unit_effect)[:, None]
        if shared.sums is None:
            return jnp.exp(jnp.maximum(log_mean, -300.0)).ravel()
        totals = compose(jnp.exp(log_mean), shared.sums.space, shared.sums.time).ravel()
        return jnp.maximum(totals * shared.sums.factor, 1e-130)

    effects = jnp.sqrt(variances[0, -1]) * jax.random.normal(unit_key, shared.unseen.shape)
    return scored(
        jnp.concatenate([errors, variances[1]]),
        jnp.where(status[0] > BOUNDARY, status[0], status[1]),
        predicted(estimate, variances[1, -1] / 2),
        predicted(truth, effects),
    )
