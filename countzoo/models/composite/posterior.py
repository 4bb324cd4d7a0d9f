"""Posterior draws of the fine surface, summarised without holding them all."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share
from countzoo.models.composite import merging, predict, words
from countzoo.models.composite.aggregate import By, Grouping
from countzoo.models.composite.occurred import Occurred
from countzoo.models.composite.outputs import Outputs
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.variation import Variation, estimated_variation
from countzoo.models.composite.whitening import PENALISED
from countzoo.results.posterior import Posterior, summarise_draws
from countzoo.results.summary import Summary

_MOST_VALUES = 200_000_000
_LEAST_DRAWS = 400
_BLOCK_VALUES = 10_000_000


@dataclass(eq=False, repr=False)
class CompositePosterior(Posterior[CompositeProblem], Outputs, Occurred, tag="composite.posterior"):
    """The draws hold the coefficients, from which surfaces are rebuilt on demand.

    Beyond 200 million values, predictions use an evenly thinned subset of at least 400 draws.
    """

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As the fit's `predict`, with posterior means, `sd`, and equal-tailed `lower` and `upper`.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.sample(100, 50, 1, sampler="variational", seed=1).predict())
        ['cell', 'mean', 'allocated', 'se_log', 'sd', 'lower', 'upper']
        """
        check_share("level", level)
        problem, target = self.problem, predict.target_of(self.problem, data, kind)
        chosen, steps = self._thinned(target.exposure.size), target.exposure.shape[1]
        coefficients, effects = self._draws("coefficients")[chosen], np.zeros(len(chosen))
        if target.sites.unseen.any():
            effects = self._draws("sd_unit")[chosen] * np.random.default_rng(self.seed).standard_normal(len(chosen))
        parts = []
        for rows in predict.blocks(len(target.exposure), steps * len(chosen), _BLOCK_VALUES):
            sites, exposure = target.sites.take(rows), target.exposure[rows].ravel()
            log_rate = problem.basis.log_rate(sites, coefficients)
            log_rate[sites.unseen] += effects
            log_rate = log_rate.reshape(len(exposure), -1)
            part = summarise_draws(pd.DataFrame(index=range(len(exposure))), np.exp(log_rate).T, level, exposure)
            part.insert(1, "se_log", log_rate.std(axis=1))
            parts.append(part if target.has_rate else part.loc[:, ~part.columns.str.startswith("rate")])
        frame = pd.concat([target.keys, pd.concat(parts, ignore_index=True)], axis=1)
        if data is None and kind != "trend":
            layout, cover = problem.layout, predict.overcover(problem.layout)
            means = (predict.fine_means(problem, draw) for draw in coefficients)
            total = sum(predict.allocate(layout, fine, cover, merging.guide(problem, fine)) for fine in means)
            frame.insert(target.keys.shape[1] + 1, "allocated", np.ravel(total) / len(chosen))
        return frame

    def totals(self, by: By = None, time: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As the fit's `totals`, from the draws of each sum.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.sample(100, 50, 1, sampler="variational", seed=1).totals())
        ['mean', 'allocated', 'se_log', 'sd', 'lower', 'upper']
        """
        check_share("level", level)
        problem, grouping = self.problem, Grouping(self.problem, by, time)
        coefficients = self._draws("coefficients")[self._thinned(problem.layout.exposure.size)]
        totals, allocated = np.empty((len(coefficients), len(grouping.keys))), np.zeros(len(grouping.keys))
        for place, draw in enumerate(coefficients):
            fine = predict.fine_means(problem, draw)
            totals[place] = grouping.totals(fine)
            allocated += grouping.allocated(fine, merging.guide(problem, fine)) / len(coefficients)
        frame = summarise_draws(grouping.keys, totals, level)
        frame.insert(grouping.keys.shape[1] + 1, "allocated", allocated)
        with np.errstate(divide="ignore", invalid="ignore"):
            frame.insert(grouping.keys.shape[1] + 2, "se_log", np.log(totals).std(axis=0))
        if grouping.exposure is not None:
            for name, rate in {"mean": "rate", "sd": "rate_sd", "lower": "rate_lower", "upper": "rate_upper"}.items():
                frame[rate] = frame[name] / grouping.exposure
        return frame

    def effects(self) -> pd.DataFrame:
        """A row per unit with the posterior mean `effect` on the log rate, and its deviation `se`.

        >>> import countzoo as cz
        >>> data, outlines = cz.load_example("nc_sids"), cz.load_example("nc_sids_map")
        >>> options = {"count": "deaths", "unit": "fips", "exposure": "births", "segments": 2, "unit_effect": "iid"}
        >>> model = cz.CompositeLink.from_polygons(data, outlines, size=50_000, **options)
        >>> list(model.sample(100, 50, 1, sampler="variational", seed=1).effects())
        ['fips', 'effect', 'se']
        """
        if not self.problem.basis.unit_effect:
            raise InputError('The model has no unit effects. Build it with unit_effect="iid".')
        cells, draws = self.problem.layout.cells, self._draws("unit_effect")
        return pd.DataFrame({cells.unit: cells.units, "effect": draws.mean(axis=0), "se": draws.std(axis=0)})

    def summary(self, level: float = 0.95) -> Summary:
        summary = super().summary(level)
        summary.notes += words.detail_notes(self.problem, lambda: self.variation)
        return summary

    def centre(self) -> np.ndarray:
        return self._draws("coefficients").mean(axis=0)

    def coefficient_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        draws = self._draws("coefficients")
        return draws[np.linspace(0, len(draws) - 1, count).round().astype(int)]

    @cached_property
    def variation(self) -> Variation:  # type: ignore[override]
        sds = self.params.median().to_numpy()[-len(self.problem.basis.axes) :]
        return estimated_variation(self.problem, self.centre(), -2 * np.log(sds))

    def _thinned(self, rows: int) -> np.ndarray:
        total = len(self._draws("coefficients"))
        return np.linspace(0, total - 1, min(total, max(_LEAST_DRAWS, _MOST_VALUES // rows))).round().astype(int)

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        drawn = self._groups["posterior"]
        penalised = np.delete(drawn["coefficients"], np.asarray(self.problem.basis.penalty.fixed), axis=-1)
        return self._groups | {"posterior": drawn | {PENALISED: penalised}}

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        layout = self.problem.layout
        dims = {"response": ["row"], "coefficients": ["coefficient"], PENALISED: ["penalised"]}
        coords = {"row": layout.table.frame.index[layout.used], "coefficient": np.arange(self.problem.basis.size)}
        if self.problem.basis.unit_effect:
            dims["unit_effect"], coords["unit"] = ["unit"], layout.cells.units
        return dims, coords
