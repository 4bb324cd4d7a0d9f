"""Rolling-origin backtests: refit on the counts before each origin, forecast, and score."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp

from countzoo.errors import InputError, check_share, check_whole, warn
from countzoo.inference.optimisers.status import BOUNDARY, Status
from countzoo.inference.running.checkpoint import Checkpoint, PathLike, resumable_map
from countzoo.inference.running.workers import Executor, progress_bar
from countzoo.likelihoods.pure.poisson import LARGEST_MEAN
from countzoo.models.arma.forecast import described, require_room
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.paths import Paths, normal_draws, padded_steps, simulate_paths
from countzoo.models.arma.recursion import Series
from countzoo.models.arma.solve import Maximisation, solve
from countzoo.parameters import invert_information
from countzoo.results import scores
from countzoo.results.archive import Result
from countzoo.results.summary import Summary

if TYPE_CHECKING:
    from countzoo.models.arma.model import CountARMA

_COLUMNS = ("mean", "median", "lower", "upper", "p_zero", "overflowed", "crps", "wis", "log_score")


class BacktestPlan(NamedTuple):
    horizon: int
    every: int
    level: float
    paths: int
    uncertainty: bool


@dataclass(eq=False, repr=False)
class ARMABacktest(Result, tag="arma.backtest"):
    """`forecasts` has a row per origin and horizon whose count is known. `origin` is the last period that a fit saw."""

    model: "CountARMA"
    forecasts: pd.DataFrame
    seed: int
    settings: dict[str, Any]

    def scores(self) -> pd.DataFrame:
        """Means by horizon. `mae` is that of the median, and `naive_mae` that of the last count before the forecast."""
        table = self.forecasts
        failed = table["median"].isna()
        errors = {
            name: (table[source] - table["observed"]).abs()
            for name, source in (("mae", "median"), ("naive_mae", "naive"))
        }
        values = table[["crps", "wis", "log_score"]].assign(coverage=table["covered"], **errors).mask(failed, axis=0)
        counts = pd.DataFrame({"forecasts": ~failed, "failed": failed})
        return values.groupby(table["horizon"]).mean().join(counts.groupby(table["horizon"]).sum())

    def summary(self) -> Summary:
        notes = [
            f"Refitted at each of {self.forecasts['origin'].nunique()} origins; {self.settings['paths']} paths each, "
            f"seed {self.seed}. Covariates and exposures are taken as known. Coverage is of "
            f"{100 * self.settings['level']:g}% intervals, ends included. log_score is the mean log probability, so "
            "higher is better; for the other scores, lower is.",
            *self.model._notes(),
        ]
        if self.forecasts["mean"].isna().any():
            notes.insert(
                1, "Some simulated paths explode, which can dominate the CRPS. The WIS and log score are steadier."
            )
        return Summary.of(self.scores(), f"Backtest. {self.model.title}", notes)

    def predict(self) -> pd.DataFrame:
        """The same as `forecasts`."""
        return self.forecasts.copy()


def backtest_origins(layout: Layout, span: tuple[Any, Any], horizon: int, every: int) -> tuple[np.ndarray, np.ndarray]:
    """The first period of each forecast, and which periods can be scored."""
    first, last = _span(layout, *span)
    seen = layout.series.seen & (np.arange(len(layout.series.seen)) <= last)
    origins = np.array([o for o in range(first, last + 1, check_whole("every", every)) if seen[o : o + horizon].any()])
    if not len(origins):
        raise InputError("No period from first to last has a count to score against. Choose other periods.")
    return origins, seen


def run_backtest(
    model: "CountARMA",
    span: tuple[Any, Any],
    plan: BacktestPlan,
    method: str,
    seed: int | None,
    executor: Executor | None,
    checkpoint: PathLike | None,
    progress: bool | None,
) -> ARMABacktest:
    layout = model._layout
    require_room(check_whole("horizon", plan.horizon), plan.paths)
    check_share("level", plan.level)
    origins, seen = backtest_origins(layout, span, plan.horizon, plan.every)
    shared = layout.problem(method), plan
    store = Checkpoint(checkpoint, (shared, origins), seed)
    with progress_bar(len(origins), "backtest", progress) as bar:
        tasks = [(store.seed, int(origin)) for origin in origins]
        results = resumable_map(_from_origin, tasks, shared, store, executor=executor, done=bar.update)

    targets = origins[:, None] + np.arange(plan.horizon)
    number, step = np.nonzero(np.pad(seen, (0, plan.horizon))[targets])
    counts, ended = layout.series.counts, np.array([result["status"] for result in results])
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(seen)), 0))
    columns = {name: np.stack([result[name] for result in results])[number, step] for name in _COLUMNS}
    observed = counts[targets[number, step]]
    forecasts = pd.DataFrame(
        {
            "origin": layout.labels(origins[number] - 1),
            layout.time: layout.labels(targets[number, step]),
            "horizon": step + 1,
            "observed": observed,
            **columns,
            "covered": scores.covered(observed, columns["lower"], columns["upper"]),
            "naive": counts[latest[origins[number] - 1]],
            "status": [str(Status.from_code(code)) for code in ended[number]],
        }
    )
    if failed := int(np.sum(ended > BOUNDARY)):
        warn(
            f"The fit failed at {failed} of {len(origins)} origins, which the scores leave out. Start "
            "later, or simplify the model."
        )
    return ARMABacktest(model, forecasts, store.seed, plan._asdict() | {"method": method})


def _span(layout: Layout, first: Any, last: Any) -> tuple[int, int]:
    """Positions of the first and last period to forecast; by default the last quarter of the series."""
    start = layout.end * 3 // 4 if first is None else int(layout.timeline.locate([first])[0])
    stop = layout.end - 1 if last is None else min(int(layout.timeline.locate([last])[0]), layout.end - 1)
    before = slice(max(start, 0))
    if layout.series.seen[before].sum() <= len(layout.slots) or not layout.series.counts[before].any():
        raise InputError(
            f"The periods before the first forecast need more than {len(layout.slots)} counts, not "
            "all 0. Choose a later first."
        )
    return start, stop


def _from_origin(task: tuple[int, int], shared: tuple[Maximisation, BacktestPlan]) -> dict[str, np.ndarray]:
    """Later counts are masked, not cut off, so every origin shares one compilation. No start comes from them."""
    (seed, origin), (problem, plan) = task, shared
    series = problem.series
    known = series.seen & (np.arange(len(series.seen)) < origin)
    history = series._replace(counts=series.counts * known, seen=known)
    found = jax.device_get(solve(problem._replace(series=history)))
    if found.status > BOUNDARY:
        return {name: np.full(plan.horizon, np.nan) for name in _COLUMNS} | {"status": found.status}
    free = problem.lower < problem.upper
    covariance = invert_information(found.hessian, found.pinned | ~free)
    count = (plan.paths - 1) * plan.uncertainty
    xs = np.vstack([found.x, normal_draws(found.x, covariance, (problem.lower, problem.upper), count, [seed, origin])])
    periods = origin + np.arange(padded_steps(plan.horizon))
    future = Series(*(values[periods.clip(max=len(known) - 1)] for values in series))
    drawn = simulate_paths(
        problem.structure, history, origin, future, xs, plan.paths, seed, screen=int(free.sum()), stream=origin
    )
    drawn, observed = Paths(*(values[:, : plan.horizon] for values in drawn)), future.counts[: plan.horizon]
    finite = np.minimum(drawn.counts, LARGEST_MEAN)
    return described(drawn, plan.level) | {
        "crps": scores.crps(observed, finite),
        "wis": scores.wis(observed, finite),
        "log_score": logsumexp(drawn.log_density, axis=0) - np.log(plan.paths),
        "status": found.status,
    }
