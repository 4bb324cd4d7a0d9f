"""The posterior of an area model."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from countzoo.compiling.kernels import compiled
from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_whole
from countzoo.likelihoods.families.base import Likelihood, Observed
from countzoo.memory import require_memory
from countzoo.models.area.layout import AreaTarget
from countzoo.models.area.problem import AreaProblem
from countzoo.models.area.ratios import coefficient_ratios, reference_place
from countzoo.models.mixed.labels import effect_columns, effect_labels
from countzoo.models.mixed.results import LatentPosterior, with_mean
from countzoo.results.groups import By, group_rows
from countzoo.results.laws import CountLaw, Law
from countzoo.results.posterior import summarise_draws
from countzoo.results.responses import row_blocks
from countzoo.results.summary import Summary


class AreaPosterior(LatentPosterior[AreaProblem], tag="area.posterior"):
    """Beside the parameters, `idata` holds each effect, such as `area_effect`, on the scale of the linear predictor.

    Effects of new areas, periods and groups are drawn from the model.
    """

    _exceedance_of_rate = True

    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's posterior mean of each effect.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).effects())
        ['fips', 'area_effect']
        """
        (target,) = self.problem.targets(data)
        means = [draws.mean(axis=0)[at] for draws, at in self._effects(target.latent, target.wanted, target.grid)]
        return target.table.key_frame().assign(**effect_columns(target.latent, means))

    def rate_draws(self, data: TableLike = None, n: int | None = None) -> np.ndarray:
        """Joint draws[draw, row] of the rates: all of them, or `n` spread evenly over them.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.sample(200, sampler="laplace", seed=1).rate_draws(n=100).shape
        (100, 100)
        """
        total = len(self.params)
        if n is not None and check_whole("n", n) > total:
            raise InputError(
                f"There are {total:,} draws, not {n:,}. For more, use model.sample(draws, sampler='laplace')."
            )
        require_memory(16 * (n or total) * len(self.problem.select(data)[0]), "These draws", "Lower n.")
        chosen = np.linspace(0, total - 1, n or total).round().astype(int)
        return np.hstack([law.rate[chosen] for law in self._laws(data)])

    def rate_ratios(self, level: float = 0.95) -> Summary:
        """The `ratio` by which one unit more of each term multiplies the rate, or a binomial model's odds.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).rate_ratios())
        ['ratio', 'lower', 'upper']
        """
        return coefficient_ratios(self, level)

    def relative_rates(
        self, by: By = None, data: TableLike = None, *, reference: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each row's rate, or each group's of `by`, over that of all rows or of the `reference` among them.

        Gives the `ratio`'s mean, `sd`, `lower` and `upper`, and the `probability` that it is above 1.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).relative_rates())
        ['fips', 'ratio', 'sd', 'lower', 'upper', 'probability']
        """
        table, exposure = self.problem.select(data)
        groups, labels = (np.arange(len(table)), table.key_frame()) if by is None else group_rows(table, by)
        weights = np.ones(len(table)) if exposure is None else exposure
        sizes = np.bincount(groups, weights)
        with np.errstate(invalid="ignore"):
            rates = self.rate_draws(data) if by is None else self._sums(groups, weights, data, None) / sizes
        overall = np.nan_to_num(rates) @ sizes / sizes.sum()
        ratios = rates / (overall if reference is None else rates[:, reference_place(labels, reference)])[:, None]
        frame = summarise_draws(labels, ratios, level).rename(columns={"mean": "ratio"})
        return frame.assign(probability=np.where(frame["ratio"].isna(), np.nan, np.mean(ratios > 1, axis=0)))

    def linear_variances(self, data: TableLike) -> np.ndarray:
        """Of each row's linear predictor."""
        (target,) = self.problem.targets(data)
        return np.concatenate([linear.var(axis=0) for _, linear, _ in self._predictors(target)])

    def _left_out_densities(self, thetas: np.ndarray) -> np.ndarray:
        own = self.problem.own
        return self._integrated(own.latent, own.data, thetas)[:, own.slots[self.problem.observed]]

    def _densities(self) -> Iterator[np.ndarray]:
        own, seen = self.problem.own, self.problem.observed
        for rows, linear, extra in self._predictors(own):
            data = Observed(*(None if values is None else values.ravel()[own.slots[rows]] for values in own.data))
            linear, *extra = map(with_mean, (linear, *extra))
            yield np.asarray(_log_densities(own.latent.likelihood, data, linear, extra))[:, seen[rows]]

    def _predictors(
        self, target: AreaTarget, kind: str | None = None
    ) -> Iterator[tuple[slice, np.ndarray, list[np.ndarray]]]:
        """For each block of rows, the linear predictors[draw, row] and the likelihood's inner parameters."""
        check_choice("kind", kind, (None, "ebp", "synthetic"))
        inner, latent = self._inner_draws(), target.latent
        effects, last = (
            [] if kind == "synthetic" else self._effects(target.latent, target.wanted, target.grid),
            inner.shape[1] - latent.side_size,
        )
        for block in row_blocks(len(target.table)):
            rows = target.wanted.take(block)
            linear = rows.linear(inner[:, : len(latent.covariates)]) + sum(draws[:, at[block]] for draws, at in effects)
            extra = [inner[:, last - 1 : last]] * self.problem.family.dispersed
            yield block, linear, extra if rows.side is None else [*extra, inner[:, last:] @ rows.side.T]

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        (target,), family = self.problem.targets(data), self.problem.family
        for block, linear, extra in self._predictors(target, kind):
            excess, logit = extra[0] if family.dispersed else 0.0, extra[-1] if family.inflated else -np.inf
            yield family.law(family.inverse_link(linear), target.exposure[block], excess, logit)

    def _predicted(self, keys: pd.DataFrame, law: Any, level: float, exposure: np.ndarray | None) -> pd.DataFrame:
        frame = super()._predicted(keys, law, level, exposure)
        if not (self.problem.family.inflated and isinstance(law, CountLaw)):
            return frame
        return frame.assign(count_mean=law.count_mean.mean(axis=0), p_extra_zero=law.extra.mean(axis=0))

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        problem, own = self.problem, self.problem.own
        dims, coords = effect_labels(own.grid)
        parts = [coords["area"][own.rows.area]]
        if problem.time is not None:
            parts.append(np.asarray(coords["period"].astype(str), str)[own.rows.period])
        parts += [problem.table.ids(name) for name in problem.strata]
        rows = np.array([", ".join(labels) for labels in zip(*parts, strict=True)])
        return dims | {"response": ["row"]}, coords | {"row": rows[problem.observed]}


@compiled()
def _log_densities(likelihood: Likelihood, data: Observed, linear: Any, extra: Any) -> jax.Array:
    return jax.lax.map(lambda drawn: likelihood.log_density(data, *drawn), (linear, extra))
