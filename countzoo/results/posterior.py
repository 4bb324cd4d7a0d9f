"""What every posterior offers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_choice, check_share, listing, warn
from countzoo.inference.running.runtime import resolve_seed
from countzoo.results import arviz
from countzoo.results.archive import Result
from countzoo.results.checks import Checks
from countzoo.results.groups import By, group_rows, summing
from countzoo.results.laws import RESIDUALS, normal_scores, pearson
from countzoo.results.problem import P, Specification
from countzoo.results.responses import Responses, row_blocks
from countzoo.results.summary import Summary


@dataclass(eq=False, repr=False)
class Posterior(Result, Generic[P]):
    """Draws from the posterior, under the parameter names of the classical fit."""

    model: Specification[P]
    seed: int
    settings: dict[str, Any]
    _groups: dict[str, dict[str, np.ndarray]]

    @property
    def problem(self) -> P:
        return self.model.problem

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's own container: InferenceData before ArviZ 1.0, a DataTree since."""
        return arviz.container(self._arviz_groups(), *self._labels())

    @property
    def params(self) -> pd.DataFrame:
        """A row per draw, chain after chain."""
        return pd.DataFrame({name: self._draws(name) for name in self._names()}).rename_axis(columns="parameter")

    def summary(self, level: float = 0.95) -> Summary:
        """Posterior means, deviations and equal-tailed intervals, with R-hat and effective sample sizes.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).summary())
        ['estimate', 'se', 'lower', 'upper']
        """
        tail, draws = (1 - check_share("level", level)) / 2, self.params
        table = pd.DataFrame(
            {
                "estimate": draws.mean(),
                "se": draws.std(),
                "lower": draws.quantile(tail),
                "upper": draws.quantile(1 - tail),
            }
        )
        settings = self.settings
        notes = [
            f"Posterior by {settings['sampler']}: {settings['chains']} chains of {settings['draws']} draws, seed "
            f"{self.seed}. Means, deviations and {100 * level:g}% equal-tailed intervals.",
            *self._problems(),
            *self.model.notes(),
        ]
        if settings["sampler"] == "variational":
            notes.insert(1, "These are independent draws from a Gaussian approximation, which may be too narrow.")
        if settings["sampler"] == "laplace":
            notes.insert(
                1,
                f"These are independent draws, from {settings['points']} values of the hyperparameters that count as "
                f"{settings['effective_points']} of equal weight.",
            )
        chained = settings["sampler"] not in ("variational", "laplace")
        return Summary.of(table.join(self._diagnostics) if chained else table, self.model.title, notes)

    @abstractmethod
    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As the fit's `predict`, with the posterior `sd`, `lower` and `upper` of `mean`."""

    def checked(self, seed: int) -> Checks:
        return self.model.check_result(self, seed)

    @property
    def inner(self) -> np.ndarray:
        """The posterior medians, on the solvers' scale."""
        parameters = self.problem.parameters
        return np.median(parameters.unchecked_inner(self.params.to_numpy()), 0).clip(parameters.lower, parameters.upper)

    @abstractmethod
    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        """ArviZ's `dims` and `coords`, for the site `response` too."""

    def _arviz_groups(self) -> dict[str, dict[str, np.ndarray]]:
        """With any sites of the program that follow from the kept draws."""
        return self._groups

    def _names(self) -> list[str]:
        """The scalar variables that the summary lists."""
        return self.problem.parameters.names

    def _draws(self, name: str) -> np.ndarray:
        """One variable with its chains joined."""
        values = self._groups["posterior"][name]
        return values.reshape(-1, *values.shape[2:])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        names = self._names()
        draws = np.stack([self._groups["posterior"][name] for name in names], axis=-1)
        return arviz.diagnostics(draws).set_axis(names)

    def _problems(self) -> list[str]:
        if self.settings["sampler"] == "variational":
            return []
        if self.settings["sampler"] == "laplace":
            doubts = "; ".join(self.settings["doubts"])
            return [f"The nested Laplace posterior may be inaccurate: {doubts}. Use model.sample() with NUTS."] * bool(
                doubts
            )
        table, problems = self._diagnostics, []
        if divergences := int(np.sum(self._groups.get("sample_stats", {}).get("diverging", 0))):
            problems.append(
                f"{divergences} divergences: the draws may be biased. Raise target_accept, or tighten the priors."
            )
        if len(unmixed := table.index[~(table["r_hat"] <= 1.01)]):
            problems.append(f"R-hat is above 1.01 for {listing(unmixed)}: the chains disagree. Raise warmup and draws.")
        enough = 100 * self.settings["chains"]
        if len(scarce := table.index[~(table[["ess_bulk", "ess_tail"]].min(axis=1) >= enough)]):
            problems.append(f"The effective sample size is below {enough} for {listing(scarce)}. Raise draws.")
        return problems

    def alarms(self) -> list[str]:
        return self._problems()

    def announced(self) -> Self:
        """This posterior, after one warning if its draws are in doubt."""
        if problems := self._problems():
            warn(" ".join(problems))
        return self


class RowPosterior(Posterior[P], Responses):
    """A posterior that gives the distribution of any row's response under each draw."""

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As the fit's `predict`, with the posterior `sd`, `lower` and `upper` of `mean`.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).predict())
        ['fips', 'mean', 'sd', 'lower', 'upper', 'rate', 'rate_sd', 'rate_lower', 'rate_upper']
        """
        table, exposure = self.problem.select(data)
        keys, blocks = table.key_frame(), zip(row_blocks(len(table)), self._laws(data, kind), strict=True)
        return pd.concat(
            self._predicted(keys.iloc[rows], law, level, None if exposure is None else exposure[rows])
            for rows, law in blocks
        )

    def totals(
        self, by: By = None, data: TableLike = None, kind: str | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """As the fit's `totals`, from the draws of each sum.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).totals())
        ['mean', 'sd', 'lower', 'upper', 'rate', 'rate_sd', 'rate_lower', 'rate_upper']
        """
        table, exposure = self.problem.select(data)
        (groups, frame), weights = group_rows(table, by), np.ones(len(table)) if exposure is None else exposure
        sums = self._sums(groups, weights, data, kind)
        sizes = None if exposure is None else np.bincount(groups, exposure)
        return summarise_draws(
            frame, np.divide(sums, 1.0 if sizes is None else np.maximum(sizes, 1e-300)), level, sizes
        )

    def draws(self, data: TableLike = None, n: int | None = None, *, seed: int | None = None) -> np.ndarray:
        """New responses[draw, row], by default one per posterior draw. They are joint, so rows can be summed.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.sample(200, sampler="laplace", seed=1).draws(n=100).shape
        (100, 100)
        """
        return super().draws(data, n, seed=self.seed if seed is None else seed)

    def residuals(self, type: str = "pearson", *, seed: int | None = None) -> pd.Series:
        """Against the posterior predictive distribution: "pearson", "response" or randomised "quantile" residuals.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> len(model.sample(200, sampler="laplace", seed=1).residuals())
        100
        """
        check_choice("type", type, [name for name in RESIDUALS if name != "deviance"])
        problem, generator, parts = self.problem, np.random.default_rng(resolve_seed(seed)), []
        values = np.where(problem.observed, problem.values, np.nan)
        errors = values - self.predict()["mean"].to_numpy()
        for rows, drawn in zip(row_blocks(len(values)), self._response_draws(None, None, self.seed, 4000), strict=True):
            below, upto = np.sum(drawn < values[rows], 0), 1 + np.sum(drawn <= values[rows], 0)
            scores = normal_scores(below / (len(drawn) + 1), upto / (len(drawn) + 1), generator)
            parts.append(scores if type == "quantile" else pearson(errors[rows], drawn.var(axis=0)))
        residuals = errors if type == "response" else np.where(np.isnan(errors), np.nan, np.concatenate(parts))
        return pd.Series(residuals, problem.table.frame.index, name="residual")

    def _sums(self, groups: np.ndarray, weights: np.ndarray, data: TableLike, kind: str | None) -> Any:
        """Draws[draw, group] of Σ weight × rate."""
        matrix = summing(groups, weights)
        return sum(
            law.rate @ matrix[rows] for rows, law in zip(row_blocks(len(groups)), self._laws(data, kind), strict=True)
        )

    def _predicted(self, keys: pd.DataFrame, law: Any, level: float, exposure: np.ndarray | None) -> pd.DataFrame:
        return summarise_draws(keys, law.rate, level, exposure)

    def _inner_draws(self) -> np.ndarray:
        return self.problem.parameters.unchecked_inner(self.params.to_numpy())


def summarise_draws(
    keys: pd.DataFrame, draws: np.ndarray, level: float, exposure: np.ndarray | None = None
) -> pd.DataFrame:
    """Prediction columns from draws[draw, row] of the mean or, with an `exposure`, of the rate."""
    tail = (1 - check_share("level", level)) / 2
    lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    if exposure is None:
        return keys.assign(**columns)
    rates = {"rate" if name == "mean" else f"rate_{name}": values for name, values in columns.items()}
    return keys.assign(**{name: values * exposure for name, values in columns.items()}, **rates)
