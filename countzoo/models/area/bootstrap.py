"""The bootstrap of an area model, with errors for totals, benchmarks and scenarios."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_share
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.resampling import sketch
from countzoo.inference.resampling.bootstrap import Options, Sums, Tally
from countzoo.models.area.counts import CountFamily
from countzoo.models.area.layout import AreaTarget
from countzoo.models.area.problem import AreaProblem
from countzoo.models.area.ratios import coefficient_ratios
from countzoo.results.bootstrap import Bootstrap, with_errors, with_spread
from countzoo.results.groups import By, group_rows, summing
from countzoo.results.posterior import summarise_draws
from countzoo.results.summary import Summary

_NO_EFFECT = (
    "The fit found no random effect, so the mse and rrmse of predict() leave it out and may be far too small. The "
    "fit's own predict(level=0.95) allows for one."
)
_UNCONDITIONAL = (
    "The intervals of predict() were saved by countzoo 0.1 and ignore each area's own count, so they are too wide for "
    "large counts. Use fit.predict(level=0.95), or bootstrap again."
)


@dataclass(eq=False, repr=False)
class AreaBootstrap(Bootstrap[AreaProblem], tag="area.bootstrap"):
    """`mse` averages over an area's effect and count, as in the thesis. `sd` and intervals are given the counts.

    Totals, benchmarks and scenarios each run the replicates again, with the same seed and predictor. They use one
    level, even after a double bootstrap.
    """

    data: pd.DataFrame | None = None
    """The rows that were scored, if they are not the fitted ones."""

    @classmethod
    def of(
        cls,
        fit: Any,
        tally: Tally,
        seed: int,
        predictions: pd.DataFrame,
        kind: str | None,
        options: Options,
        data: TableLike = None,
    ) -> Self:
        result = super().of(fit, tally, seed, predictions, kind, options)
        result.data = None if data is None else fit.problem.select(data)[0].frame
        return result

    def summary(self, level: float = 0.95) -> Summary:
        summary, terms = super().summary(level), self.problem.own.latent.terms
        if terms and all(self.fit.params[term.effect.scalars[0].name] == 0 for term in terms):
            summary.notes.insert(2, _NO_EFFECT)
        if self.kind != "synthetic" and not self._tally.conditional:
            summary.notes.insert(2, _UNCONDITIONAL)
        return summary

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's predictions with `mse` and `rrmse`, and with the `sd`, `lower` and `upper` given the counts.

        These are the fit's, widened where the replicates' errors exceed their own deviations given their counts. Where
        there is a `rate` it gets the same columns. Other `data` or another `kind` run the replicates again.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().bootstrap(100, seed=1).predict())
        ['fips', 'mean', 'rate', 'mse', 'rrmse', 'lower', 'upper', 'rate_mse', 'rate_lower', 'rate_upper', 'sd',
         'rate_sd']
        """
        check_share("level", level)
        predictions, tally = self._scored(data, kind)
        if not tally.conditional:
            return self._with_errors(predictions, tally, level)
        data = self.data if predictions is self._predictions else data
        (target,), posterior = self.problem.targets(data), self.fit.posterior
        known = target.wanted.at(self.fit.predicted(target, kind or self.kind)[1].spread)
        factor = tally.widening((posterior.linear_variances(data) - known).clip(0))
        given = _widened(posterior.predict(data, level=level), factor, target.exposure, self.problem.family)
        return with_spread(with_errors(predictions, tally.mse(), np.ones((2, 1))), given)

    def totals(self, by: By = None, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's `totals` with their interval given the counts, and the `mse` from running the replicates again.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().bootstrap(100, seed=1).totals())
        ['mean', 'rate', 'mse', 'rrmse', 'lower', 'upper', 'rate_mse', 'rate_lower', 'rate_upper', 'sd', 'rate_sd']
        """
        frame = super().totals(by, data, level=level)
        return (
            frame if self.kind == "synthetic" else with_spread(frame, self.fit.posterior.totals(by, data, level=level))
        )

    def rate_ratios(self, level: float = 0.95) -> Summary:
        """The fit's `rate_ratios`, with percentile intervals.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().bootstrap(100, seed=1).rate_ratios())
        ['ratio', 'lower', 'upper']
        """
        return coefficient_ratios(self, level)

    def benchmark(self, total: Any, by: By = None, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's `benchmark`, with errors that take the known totals to be exact.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().bootstrap(100, seed=1).benchmark(700))
        ['fips', 'mean', 'rate', 'mse', 'rrmse', 'lower', 'upper', 'rate_mse', 'rate_lower', 'rate_upper', 'sd',
         'rate_sd']
        """
        check_share("level", level)
        (target,) = self.problem.targets(data)
        frame, groups = self.fit.benchmark(total, by, data, self.kind), group_rows(target.table, by)[0]
        sums = Sums(target.exposure, groups, int(groups.max()) + 1, "benchmarks")
        frame = self._with_errors(frame, self._summed(target, target.wanted, sums), level)
        if self.kind == "synthetic":
            return frame
        rates = self.fit.rate_draws(data)
        totals = rates @ summing(groups, target.exposure)
        rates *= (np.bincount(groups, frame["mean"]) / totals)[:, groups]
        return with_spread(frame, summarise_draws(frame[[]], rates, level, self.problem.select(data)[1]))

    def scenario(
        self, data: TableLike, by: By = None, *, level: float = 0.95, fdr: float | None = None
    ) -> pd.DataFrame:
        """How the expected counts `change` if covariates or exposures were those of `data`.

        Rows are matched to the fitted ones by area, time and strata, and summed within groups if `by` is given. The
        interval is the basic bootstrap's. `significant` says that it excludes 0 or, with `fdr`, that the row is a
        discovery at this false discovery rate (Benjamini and Hochberg).

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> changed = cz.load_example("nc_sids").assign(nonwhite=0.3)
        >>> list(model.fit().bootstrap(100, seed=1).scenario(changed))
        ['fips', 'baseline', 'mean', 'change', 'mse', 'lower', 'upper', 'p_value', 'significant']
        """
        tail = (1 - check_share("level", level)) / 2
        if fdr is not None:
            check_share("fdr", fdr)
        actual, changed = self.problem.targets(None, data)
        matches = matching_rows(self.problem, changed)
        groups, frame = group_rows(changed.table, by)
        if by is None:
            groups, frame = np.arange(len(matches)), changed.table.key_frame()
        before = (self.fit.predicted(actual, self.kind)[0] * actual.exposure)[matches]
        after = self.fit.predicted(changed, self.kind)[0] * changed.exposure
        # A row that stays as it was changes by exactly 0, not by rounding error.
        moved = ~np.isclose(before, after, rtol=1e-12, atol=0)
        rows = changed.wanted.joined(actual.wanted.take(matches))
        weights = np.r_[changed.exposure * moved, -actual.exposure[matches] * moved]
        tally = self._summed(changed, rows, Sums(weights, np.tile(groups, 2), len(frame), "changes"))

        change = np.bincount(groups, (after - before) * moved)
        hits = np.minimum(*sketch.tails(tally.sketch("error"), change))
        frame = frame.assign(
            baseline=np.bincount(groups, before),
            mean=np.bincount(groups, after),
            change=change,
            mse=tally.mean("squared_error"),
            lower=change - tally.quantile("error", 1 - tail),
            upper=change - tally.quantile("error", tail),
            p_value=np.minimum(2 * (1 + hits) / (1 + tally.usable.sum()), 1.0),
        )
        if fdr is None:
            return frame.assign(significant=(frame["lower"] > 0) | (frame["upper"] < 0))
        from scipy.stats import false_discovery_control

        tested = np.bincount(groups, moved) > 0
        adjusted = np.ones(len(frame))
        adjusted[tested] = false_discovery_control(frame["p_value"].to_numpy()[tested])
        return frame.assign(p_adjusted=adjusted, significant=adjusted <= fdr)

    def _summed(self, target: AreaTarget, rows: Wanted, sums: Sums) -> Tally:
        return self._rerun(self.fit.replicates(target, self.kind, rows, sums))


def matching_rows(problem: AreaProblem, changed: AreaTarget) -> np.ndarray:
    return problem.fitted_rows_of(changed.table, "The scenario has", "Use predict() for new rows.")


def _widened(given: pd.DataFrame, factor: np.ndarray, exposure: np.ndarray, family: CountFamily) -> pd.DataFrame:
    """Deviations times `factor`, and intervals that are as much longer on the scale of the linear predictor."""
    prefix = "rate_" if "rate" in given else ""
    limits = given[[f"{prefix}lower", f"{prefix}upper"]].to_numpy().T
    with np.errstate(all="ignore"):
        ends = family.link(limits)
        stretched = family.inverse_link(ends + (factor - 1) * (ends - ends[::-1]) / 2)
    lower, upper = np.where(np.isfinite(ends).all(axis=0), stretched, limits)
    rates = {"sd": factor * given[f"{prefix}sd"].to_numpy(), "lower": lower, "upper": upper}
    return pd.DataFrame(
        {name: exposure * own for name, own in rates.items()} | {prefix + name: own for name, own in rates.items()}
    )
