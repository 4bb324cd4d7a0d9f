"""The bootstrap of an area model, with errors for totals, benchmarks and scenarios."""

from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.resampling import sketch
from countzoo.inference.resampling.bootstrap import Sums, Tally
from countzoo.models.area.problem import AreaProblem, AreaTarget
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.groups import By, group_rows
from countzoo.results.summary import Summary

_NO_EFFECT = (
    "The fit found no random effect, so the errors of predict() leave it out and may be far too small. Use the "
    "posterior."
)
_POORLY_KNOWN = (
    "{:.0%} of the refits found no random effect, so its deviation is poorly known and the intervals of predict() are "
    "likely too short. Use double=True (--double), or the posterior."
)


class AreaBootstrap(Bootstrap[AreaProblem], tag="area.bootstrap"):
    """Totals, benchmarks and scenarios each run the replicates again, with the same seed and predictor.

    They use one level, even after a double bootstrap.
    """

    def summary(self, level: float = 0.95) -> Summary:
        summary, structure = super().summary(level), self.problem.structure
        if structure.independent and structure.present:
            share = np.mean(self.params.iloc[:, -1] == 0)
            if self.fit.params.iloc[-1] == 0:
                summary.notes.insert(2, _NO_EFFECT)
            elif share >= 0.01 and not self._tally.double:
                summary.notes.insert(2, _POORLY_KNOWN.format(share))
        return summary

    def benchmark(self, total: Any, by: By = None, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's `benchmark`, with errors that take the known totals to be exact."""
        check_share("level", level)
        (target,) = self.problem.targets(data)
        frame, groups = self.fit.benchmark(total, by, data, self.kind), group_rows(target.table, by)[0]
        sums = Sums(target.exposure, groups, int(groups.max()) + 1, "benchmarks")
        return self._with_errors(frame, self._summed(target, target.wanted, sums), level)

    def scenario(
        self, data: TableLike, by: By = None, *, level: float = 0.95, fdr: float | None = None
    ) -> pd.DataFrame:
        """How the expected counts `change` if covariates or exposures were those of `data` (2.9.2).

        Rows are matched to the fitted ones by area and time, and summed within groups if `by` is given. The
        interval is the basic bootstrap's. `significant` says that it excludes 0 or, with `fdr`, that the row is a
        discovery at this false discovery rate (Benjamini and Hochberg).
        """
        tail = (1 - check_share("level", level)) / 2
        if fdr is not None:
            check_share("fdr", fdr)
        actual, changed = self.problem.targets(None, data)
        matches = matching_rows(actual, changed)
        groups, frame = group_rows(changed.table, by)
        if by is None:
            groups, frame = np.arange(len(matches)), changed.table.key_frame()
        before = (self.fit.predicted(actual, self.kind)[0] * actual.exposure)[matches]
        after = self.fit.predicted(changed, self.kind)[0] * changed.exposure
        # A row that stays as it was changes by exactly 0, not by rounding error.
        moved = ~np.isclose(before, after, rtol=1e-12, atol=0)
        rows = Wanted(
            *(np.concatenate([new, old[matches]]) for new, old in zip(changed.wanted, actual.wanted, strict=True))
        )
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


def matching_rows(actual: AreaTarget, changed: AreaTarget) -> np.ndarray:
    """For each of the scenario's rows, the fitted row of the same area and period."""
    width = len(changed.grid.areas)
    known, wanted = (target.rows.period * width + target.rows.area for target in (actual, changed))
    matches = np.where(changed.rows.period < 0, -1, pd.Index(known).get_indexer(wanted))
    if (matches < 0).any():
        raise InputError(
            f"The scenario has {changed.table.rows(matches < 0)}, which the fitted data lack. Use predict() "
            "for new rows."
        )
    changed.table.require_unique(wanted, "Keep one row for each.")
    return matches
