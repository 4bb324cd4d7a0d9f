"""What every posterior offers."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_share, listing, warn
from countzoo.results import arviz
from countzoo.results.archive import Result
from countzoo.results.summary import Summary

if TYPE_CHECKING:
    from countzoo.models.base import Model

M = TypeVar("M", bound="Model")


@dataclass(eq=False, repr=False)
class Posterior(Result, Generic[M]):
    """Draws from the posterior, under the parameter names of the classical fit."""

    model: M
    seed: int
    settings: dict[str, Any]
    _groups: dict[str, dict[str, np.ndarray]]

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's own container: InferenceData before ArviZ 1.0, a DataTree since."""
        return arviz.container(self._groups, *self._labels())

    @property
    def params(self) -> pd.DataFrame:
        """A row per draw, chain after chain."""
        return pd.DataFrame({name: self._draws(name) for name in self._names()}).rename_axis(columns="parameter")

    def summary(self, level: float = 0.95) -> Summary:
        """Posterior means, deviations and equal-tailed intervals, with R-hat and effective sample sizes."""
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
            *self.model._notes(),
        ]
        if settings["sampler"] == "variational":
            notes.insert(1, "These are independent draws from a Gaussian approximation, which may be too narrow.")
            return Summary.of(table, self.model.title, notes)
        return Summary.of(table.join(self._diagnostics), self.model.title, notes)

    @abstractmethod
    def predict(self, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """As the fit's `predict`, with the posterior `sd`, `lower` and `upper` of `mean`."""

    @abstractmethod
    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        """ArviZ's `dims` and `coords`, for the site `response` too."""

    def _names(self) -> list[str]:
        """The scalar variables that the summary lists."""
        return self.model._parameters.names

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

    def _announced(self) -> Self:
        """This posterior, after one warning if its draws are in doubt."""
        if problems := self._problems():
            warn(" ".join(problems))
        return self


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
