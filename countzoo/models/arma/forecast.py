"""Forecasts by simulated paths, for fits, bootstraps and posteriors alike."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share, check_whole, listing, warn
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.inference.running.workers import require_device_memory
from countzoo.models.arma.leverage import STEADIER, driving_count
from countzoo.models.arma.paths import Paths, mixed_paths, padded_steps, simulate_paths
from countzoo.models.arma.problem import ARMAProblem, SeriesRows
from countzoo.results import scores

MAX_STEPS = 10_000


class Forecaster(ABC):
    """Forecasts start after the last observed count.

    Covariates and exposures of the coming periods are read from `data` or, without it, from the model's own later rows
    with a blank count. Time, `trend` and `season()` need no rows.
    """

    def forecast(
        self,
        steps: int | None = None,
        data: TableLike = None,
        *,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        paths: int = 4000,
        uncertainty: bool = True,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """A row per coming period: `mean`, `median`, the interval of the count, `p_zero` and any further `quantiles`.

        `uncertainty` gives each path its own parameters. Paths that overflow count as infinite; `overflowed` is their
        share. Where a few explosive paths decide the mean, it is NaN, with a warning.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().forecast(4, seed=1))
        ['week', 'horizon', 'mean', 'median', 'lower', 'upper', 'p_zero', 'overflowed']
        """
        table = self.forecast_table(steps, data, level, quantiles, paths, uncertainty, resolve_seed(seed))
        warn_of_doubts(table, self.driver_doubt(table["median"].to_numpy()))
        return table

    def paths(
        self,
        steps: int | None = None,
        data: TableLike = None,
        *,
        paths: int = 4000,
        uncertainty: bool = True,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """The simulated counts behind `forecast`, a row per path and a column per period, for totals or peaks.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().paths(4, seed=1))
        [261, 262, 263, 264]
        """
        labels, drawn = self._simulated(steps, data, paths, uncertainty, resolve_seed(seed))
        if overflowed := int(np.isinf(drawn.counts).any(axis=1).sum()):
            warn(f"{overflowed} of {paths} paths overflowed and are infinite. Summarise them by quantiles.")
        if doubt := self.driver_doubt(scores.quantiles(drawn.counts, 0.5)):
            warn(doubt)
        return pd.DataFrame(drawn.counts, pd.RangeIndex(paths, name="path"), labels)

    @property
    @abstractmethod
    def problem(self) -> ARMAProblem: ...

    @property
    @abstractmethod
    def partner(self) -> "Forecaster | None":
        """Under feedback="auto", the other model's result, which gives half of the paths."""

    @abstractmethod
    def _parameter_draws(self, count: int, uncertainty: bool, seed: int) -> tuple[np.ndarray, bool]:
        """Up to `count` vectors `x`, and whether to screen them by their likelihood against the first."""

    def forecast_table(
        self,
        steps: int | None,
        data: TableLike,
        level: float,
        quantiles: Sequence[float],
        paths: int,
        uncertainty: bool,
        seed: int,
    ) -> pd.DataFrame:
        """As `forecast`, without its warning."""
        shares = [check_share("Each quantile", share) for share in np.atleast_1d(quantiles)]
        labels, drawn = self._simulated(steps, data, paths, uncertainty, seed)
        columns = {"horizon": np.arange(1, len(labels) + 1), **described(drawn, level)}
        columns |= {f"q{share:g}": scores.quantiles(drawn.counts, share) for share in shares}
        table = labels.to_frame(index=False).assign(**columns)
        table.attrs["seed"] = seed
        return table

    @float64
    def driver_doubt(self, medians: np.ndarray) -> str:
        """Words for a forecast with these medians that one count drives, else nothing."""
        problem, x = self.problem, self._parameter_draws(1, False, 0)[0][0]
        driver = driving_count(problem.structure, x, problem.series, problem.end, medians)
        if driver is None:
            return ""
        return (
            f"One residual drives this forecast: the count {problem.series.counts[driver.position]:.0f} at "
            f"{problem.time} {problem.labels(np.array([driver.position]))[0]} changes it by a factor of "
            f"{driver.factor:.3g}. Do not rely on it. Use {STEADIER}."
        )

    def _simulated(
        self, steps: int | None, data: TableLike, count: int, uncertainty: bool, seed: int
    ) -> tuple[pd.Index, Paths]:
        labels, drawn = self.own_paths(steps, data, count, uncertainty, seed)
        if self.partner is None:
            return labels, drawn
        return labels, mixed_paths([drawn, self.partner.own_paths(steps, data, count, uncertainty, seed)[1]])

    @float64
    def own_paths(
        self, steps: int | None, data: TableLike, count: int, uncertainty: bool, seed: int
    ) -> tuple[pd.Index, Paths]:
        """The coming periods' labels, and paths from this model alone."""
        problem = self.problem
        rows, steps = future_rows(problem, steps, data)
        require_room(steps, count)
        future = problem.grid(rows, rows.exposure > 0, problem.end, padded_steps(steps))
        xs, screened = self._parameter_draws(count, uncertainty, seed)
        screen = screened * len(problem.slots)
        drawn = simulate_paths(problem.structure, problem.series, problem.end, future, xs, count, seed, screen=screen)
        return problem.labels(problem.end + np.arange(steps)), Paths(*(values[:, :steps] for values in drawn))


def described(drawn: Paths, level: float) -> dict[str, np.ndarray]:
    lower, upper = scores.interval(drawn.counts, level)
    return {
        "mean": drawn.average(),
        "median": scores.quantiles(drawn.counts, 0.5),
        "lower": lower,
        "upper": upper,
        "p_zero": drawn.p_zero.mean(axis=0),
        "overflowed": np.isinf(drawn.counts).mean(axis=0),
    }


def warn_of_doubts(table: pd.DataFrame, *doubts: str) -> None:
    """One warning for the given doubts and any exploding paths."""
    if (lost := table["mean"].isna()).any():
        doubts += (
            f"Some simulated paths explode (up to {table['overflowed'].max():.1%} overflow), so the mean is not given "
            f"from horizon {table['horizon'][lost].min()}. Use the median and the interval, or {STEADIER}.",
        )
    if any(doubts):
        warn(" ".join(filter(None, doubts)))


def require_room(steps: int, paths: int) -> None:
    if check_whole("steps", steps) > MAX_STEPS:
        raise InputError(f"{steps:,} steps are more than the {MAX_STEPS:,} allowed. Forecast a shorter span.")
    needed = check_whole("paths", paths, least=2) * (100 * padded_steps(steps) + 2000)
    require_device_memory(needed, "These paths", "Ask for fewer paths or steps.")


def future_rows(problem: ARMAProblem, steps: int | None, data: TableLike) -> tuple[SeriesRows, int]:
    """Rows that cover the coming periods. Without `steps`, all that the table has."""
    rows, needed = problem.rows(data), [*problem.covariates, *filter(None, [problem.exposure_name])]
    if steps is None and data is not None and rows.positions.max() < problem.end:
        raise InputError(
            "data has no period after the last count, at "
            f"{problem.labels(np.array([problem.end - 1]))[0]}. Add those rows."
        )
    steps = max(int(rows.positions.max()) + 1 - problem.end, 1) if steps is None else steps
    require_room(steps, 2)
    wanted = problem.end + np.arange(steps)
    if not needed:
        return problem.rows(problem.timeline.labels(wanted).to_frame(index=False, name=problem.time)), steps
    rows.table.require_unique(rows.positions, "Give each period once.")
    if len(absent := wanted[~np.isin(wanted, rows.positions)]):
        raise InputError(
            f"A forecast needs {listing(needed)} for {problem.time} {listing(problem.timeline.labels(absent))}. Give "
            "those rows as data= (--future), or use trend and season() in the formula, which carry on by themselves."
        )
    return rows, steps
