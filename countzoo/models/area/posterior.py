"""The posterior of an area model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_choice
from countzoo.models.area.layout import Grid
from countzoo.models.area.problem import AreaProblem, AreaTarget
from countzoo.results.laws import CountLaw, Law
from countzoo.results.posterior import RowPosterior
from countzoo.results.responses import row_blocks


class AreaPosterior(RowPosterior[AreaProblem], tag="area.posterior"):
    """Beside the parameters, `idata` holds `area_effect` and `time_effect`, on the scale of the log rate.

    Effects of new areas and periods are drawn from the model.
    """

    _exceedance_of_rate = True

    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's posterior mean `area_effect` and `time_effect`, as far as the model has them."""
        (target,) = self.problem.targets(data)
        return target.table.key_frame().assign(
            **{name: draws.mean(axis=0)[at] for name, draws, at in self._effects(target)}
        )

    def _effects(self, target: AreaTarget) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each effect's name, its draws[draw, level], and each row's level."""
        generator, grid, rows = np.random.default_rng(self.seed), target.grid, target.rows
        drawn = [
            ("area_effect", self._area_effects(grid, generator), rows.area),
            ("time_effect", self._time_effects(grid, generator), rows.area * len(grid.periods) + rows.period),
        ]
        return [(name, draws.reshape(len(draws), -1), at) for name, draws, at in drawn if draws is not None]

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        check_choice("kind", kind, (None, "ebp", "synthetic"))
        (target,) = self.problem.targets(data)
        beta, effects = (
            self._inner_draws()[:, : len(self.problem.design.names)],
            [] if kind == "synthetic" else self._effects(target),
        )
        for rows in row_blocks(len(target.table)):
            log_rate = beta @ target.rows.covariates[rows].T + sum(draws[:, at[rows]] for _, draws, at in effects)
            yield CountLaw(np.exp(log_rate), target.exposure[rows])

    def _area_effects(self, grid: Grid, generator: np.random.Generator) -> np.ndarray | None:
        if grid.structure.area is None:
            return None
        known = self._draws("area_effect")
        noise = generator.standard_normal((len(known), len(grid.areas) - known.shape[1]))
        return np.c_[known, self._draws("sd_area")[:, None] * noise]

    def _time_effects(self, grid: Grid, generator: np.random.Generator) -> np.ndarray | None:
        """Draws[draw, area, period], each new period given the nearest known ones on both sides."""
        if grid.structure.time is None:
            return None
        known, own = self._draws("time_effect"), self.problem.own.grid
        if grid is own:
            return known
        rho = self._draws("rho_time")[:, None] if grid.structure.time == "ar1" else np.zeros((len(known), 1))
        stationary = self._draws("sd_time")[:, None] / np.sqrt(1 - rho**2)
        effects = np.zeros((len(known), len(grid.areas), len(grid.periods)))
        fitted = np.searchsorted(grid.periods, own.periods)
        effects[:, : len(own.areas), fitted] = known
        for areas, given in ((slice(len(own.areas)), fitted), (slice(len(own.areas), None), fitted[:0])):
            for place in np.setdiff1d(np.arange(len(grid.periods)), given):
                later = given[given > place][:1]
                left = rho ** (grid.periods[place] - grid.periods[place - 1]) if place else 0 * rho
                right = rho ** (grid.periods[later[0]] - grid.periods[place]) if len(later) else 0 * rho
                before, after = effects[:, areas, place - 1], effects[:, areas, later[0] if len(later) else place]
                centre = left * (1 - right**2) * before + right * (1 - left**2) * after
                shared = 1 - (left * right) ** 2
                deviation = stationary * np.sqrt((1 - left**2) * (1 - right**2) / shared)
                effects[:, areas, place] = centre / shared + deviation * generator.standard_normal(before.shape)
        return effects

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        own = self.problem.own
        grid = own.grid
        periods = grid.labels.astype(str) if grid.timeline is None else grid.timeline.labels(grid.periods)
        rows = grid.areas[own.rows.area].astype(str)
        if len(own.table.keys) > 1:
            rows = np.char.add(np.char.add(rows, ", "), np.asarray(periods.astype(str), str)[own.rows.period])
        dims = {"area_effect": ["area"], "time_effect": ["area", "period"], "response": ["row"]}
        return dims, {"area": grid.areas.astype(str), "period": periods, "row": rows[self.problem.observed]}
