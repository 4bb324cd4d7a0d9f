"""The posterior of an area model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.models.area.layout import Grid
from countzoo.results.posterior import Posterior, summarise_draws

if TYPE_CHECKING:
    from countzoo.models.area.model import AreaPoisson  # noqa: F401

_ROWS_AT_ONCE = 2000


class AreaPosterior(Posterior["AreaPoisson"], tag="area.posterior"):
    """Beside the parameters, `idata` holds `area_effect` and `time_effect`, on the scale of the log rate."""

    def predict(self, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """Posterior means, deviations and intervals. Effects of new areas and periods are drawn from the model."""
        model = self.model
        (target,) = model._target(data)
        beta = model._parameters.unchecked_inner(self.params.to_numpy())[:, : len(model._design.names)]
        generator = np.random.default_rng(self.seed)
        by_area, by_time = self._area_effects(target.grid, generator), self._time_effects(target.grid, generator)
        keys, frames = target.table.key_frame(), []
        for first in range(0, len(keys), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            log_rate = beta @ target.rows.covariates[part].T
            if by_area is not None:
                log_rate += by_area[:, target.rows.area[part]]
            if by_time is not None:
                log_rate += by_time[:, target.rows.area[part], target.rows.period[part]]
            exposure = None if model._exposure_name is None else target.exposure[part]
            frames.append(summarise_draws(keys.iloc[part], np.exp(log_rate), level, exposure))
        return pd.concat(frames)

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
        known, own = self._draws("time_effect"), self.model._own.grid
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
        own = self.model._own
        grid = own.grid
        periods = grid.labels.astype(str) if grid.timeline is None else grid.timeline.labels(grid.periods)
        rows = grid.areas[own.rows.area].astype(str)
        if len(own.table.keys) > 1:
            rows = np.char.add(np.char.add(rows, ", "), np.asarray(periods.astype(str), str)[own.rows.period])
        dims = {"area_effect": ["area"], "time_effect": ["area", "period"], "response": ["row"]}
        return dims, {"area": grid.areas.astype(str), "period": periods, "row": rows[self.model._observed]}
