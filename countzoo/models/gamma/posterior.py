"""The posterior of a hurdle model."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countzoo.data.table import TableLike
from countzoo.errors import check_choice, check_share
from countzoo.models.gamma.predictive import AmountLaw
from countzoo.models.gamma.problem import GammaProblem
from countzoo.models.mixed.labels import effect_columns, effect_labels
from countzoo.models.mixed.results import LatentPosterior, with_mean
from countzoo.results.groups import By, group_rows, summing
from countzoo.results.responses import check_threshold, row_blocks


class GammaPosterior(LatentPosterior[GammaProblem], tag="gamma.posterior"):
    """Beside the parameters, `idata` holds each part's effects, such as the groups' `effect` and `zero.effect`.

    `predict` adds the means of the components `p_zero` and `positive_mean`.
    """

    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's posterior mean of each effect, such as `effect` and `zero_effect`.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.sample(200, sampler="laplace", seed=1).effects())
        ['area', 'year', 'effect', 'zero_effect']
        """
        (table, targets), columns = self.problem.target(data), dict[str, Any]()
        for target in targets:
            columns |= effect_columns(target.latent, [draws.mean(axis=0)[at] for draws, at in self._effects(*target)])
        return table.key_frame().assign(**columns)

    def totals(
        self,
        by: By = None,
        data: TableLike = None,
        kind: str | None = None,
        *,
        level: float = 0.95,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Expected sums with their interval, and then the columns of `occurring`.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.sample(200, sampler="laplace", seed=1).totals("year", threshold=5000))
        ['year', 'mean', 'sd', 'lower', 'upper', 'amount_lower', 'amount_median', 'amount_upper', 'probability']
        """
        return super().totals(by, data, kind, level=level).assign(**self.occurring(by, data, level, threshold))

    def occurring(self, by: By, data: TableLike, level: float, threshold: float | None) -> dict[str, np.ndarray]:
        """Of the sums that will occur: `amount_lower`, `amount_median`, `amount_upper`, and the `probability` of more
        than any `threshold`.
        """
        tail, limit = (1 - check_share("level", level)) / 2, None if threshold is None else check_threshold(threshold)
        groups = group_rows(self.problem.select(data)[0], by)[0]
        matrix, blocks = summing(groups, np.ones(len(groups))), self._response_draws(data, None, self.seed, 4000)
        sums: Any = sum(drawn @ matrix[rows] for rows, drawn in zip(row_blocks(len(groups)), blocks, strict=True))
        limits = np.quantile(sums, [tail, 0.5, 1 - tail], axis=0, method="inverted_cdf")
        columns = dict(zip(("amount_lower", "amount_median", "amount_upper"), limits, strict=True))
        return columns if limit is None else columns | {"probability": np.mean(sums > limit, axis=0)}

    def _predicted(self, keys: pd.DataFrame, law: Any, level: float, exposure: np.ndarray | None) -> pd.DataFrame:
        parts = {"p_zero": 1 - law.chance.mean(axis=0), "positive_mean": law.positive_mean.mean(axis=0)}
        with np.errstate(invalid="ignore"):
            return super()._predicted(keys, law, level, exposure).assign(**parts)

    def _problems(self) -> list[str]:
        problems = super()._problems()
        if self.problem.family == "gengamma":
            laws = islice(self._laws(None, "synthetic"), None if self.problem.amounts.varying else 1)
            lacking = np.sum(np.any([(law.sigma * law.q <= -1).any(axis=1) for law in laws], axis=0))
            problems += [
                f"In {lacking:,} of the draws sigma × q is −1 or less, where the mean does not exist, so expected "
                "amounts are infinite. Use interval(), exceedance() and the amount columns of totals()."
            ] * bool(lacking)
        return problems

    def _predictors(
        self, data: TableLike, kind: str | None = None
    ) -> Iterator[tuple[Any, list[np.ndarray], list[np.ndarray]]]:
        """By block of rows: their exposures, each part's linear predictor[draw, row], and the amounts' `extra`."""
        check_choice("kind", kind, (None, "ebp", "synthetic"))
        problem = self.problem
        (table, targets), thetas = problem.target(data), problem.split(self._inner_draws())
        effects, exposure = (
            [[] if kind == "synthetic" else self._effects(*own) for own in targets],
            problem.exposures(table),
        )
        last = thetas[0].shape[1] - targets[0].latent.side_size
        scalars = list(thetas[0][:, last - len(problem.amounts.scalars) : last].T[..., None])
        for block in row_blocks(len(table)):
            rows = [own.wanted.take(block) for own in targets]
            linear = [
                own.linear(theta[:, : own.covariates.shape[1]]) + sum(draws[:, at[block]] for draws, at in drawn)
                for own, theta, drawn in zip(rows, thetas, effects, strict=True)
            ]
            side = [] if rows[0].side is None else [thetas[0][:, last:] @ rows[0].side.T]
            yield 1.0 if exposure is None else exposure[block], linear, [*scalars, *side]

    def _law(self, exposure: Any, linear: list[np.ndarray], extra: list[np.ndarray]) -> AmountLaw:
        chance = special.expit(-linear[1]) if len(linear) > 1 else np.ones_like(linear[0])
        return AmountLaw(chance, linear[0], *self.problem.amounts.general_form(extra, np), exposure)

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[AmountLaw]:
        return (self._law(*block) for block in self._predictors(data, kind))

    def _densities(self) -> Iterator[np.ndarray]:
        problem, weights = self.problem, np.zeros(len(self.problem.table))
        weights[problem.observed] = problem.units.weights
        for rows, (exposure, *parts) in zip(row_blocks(len(weights)), self._predictors(None), strict=True):
            law, seen = self._law(exposure, *(list(map(with_mean, own)) for own in parts)), problem.observed[rows]
            yield law.log_density(np.nan_to_num(problem.values[rows]))[:, seen] * weights[rows][seen]

    def _left_out_densities(self, thetas: np.ndarray) -> Any:
        problem, parts = self.problem, [part.unpooled() for part in self.problem.parts]
        data = problem.tallied(problem.units._replace(pools=[part.pool for part in parts]))
        latents = [part.latent for part in parts]
        return sum(map(self._integrated, latents, data, problem.split(thetas)))

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        problem = self.problem
        dims, coords = {"response": ["row"]}, {"row": problem.table.frame.index.to_flat_index()[problem.observed]}
        for own_dims, own_coords in (effect_labels(part.grid) for part in problem.parts):
            dims, coords = dims | own_dims, coords | own_coords
        return dims, coords
