"""A search over ARMA orders by an information criterion."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import jax
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, warn
from countzoo.models.arma.batch import solve_all
from countzoo.models.arma.fit import ARMAFit
from countzoo.models.arma.solve import SAME_MAXIMUM, solve
from countzoo.models.arma.terms import Lags, read_lags
from countzoo.results.archive import Result
from countzoo.results.checks import Checks
from countzoo.results.comparison import compare
from countzoo.results.summary import Summary

MAX_CANDIDATES = 500


@dataclass(eq=False, repr=False)
class OrderSearch(Result, tag="arma.search"):
    """The `best` fit, and a `table` of all candidates from the best down."""

    best: ARMAFit
    table: pd.DataFrame
    criterion: str

    def summary(self) -> Summary:
        note = "The best fit's standard errors and p-values take no account of this search."
        return Summary.of(self.table, f"Orders by {self.criterion.upper()}. Best: {self.best.model.title}", [note])

    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """The best fit's predictions."""
        return self.best.predict(data, kind)

    def checked(self, seed: int) -> Checks:
        return self.best.checked(seed)

    @property
    def model(self) -> Any:
        return self.best.model


def search_orders(
    model: Any, ranges: Mapping[str, Lags | None], criterion: str, method: str, **running: Any
) -> OrderSearch:
    check_choice("criterion", criterion, ("aic", "bic"))
    choices: dict[str, list[list[int]]] = {}
    for name, lags in ranges.items():
        longest = model.arguments[name] if lags is None else read_lags(name, lags)
        choices[name] = [longest] if lags is None else [longest[:count] for count in range(len(longest) + 1)]
    if (total := prod(map(len, choices.values()))) > MAX_CANDIDATES:
        raise InputError(f"That is {total:,} models, and a search allows {MAX_CANDIDATES}. Lower the orders.")
    memo: dict[Any, Any] = {}
    models = [model.variant(memo, **dict(zip(choices, lags, strict=True))) for lags in product(*choices.values())]
    models.sort(key=lambda candidate: len(candidate.problem.parameters.names))
    estimates = solve_all(
        [candidate.problem.maximisation(method) for candidate in models], models[-1].problem.footprint, **running
    )
    fits: list[ARMAFit] = []
    for candidate, estimate in zip(models, estimates, strict=True):
        fits.append(_no_worse_than_nested(ARMAFit.of(candidate, method, estimate), fits))
    if failed := sum(not fit.status.usable for fit in fits):
        warn(f"{failed} of {len(fits)} candidate models failed to fit, and are listed last.")
    table = pd.DataFrame(compare({str(place): fit for place, fit in enumerate(fits)})).reset_index(drop=True)
    orders = {name: [" ".join(map(str, fit.model.arguments[name])) or "none" for fit in fits] for name in choices}
    table = pd.concat([pd.DataFrame(orders), table.drop(columns="method")], axis=1).sort_values(
        criterion, kind="stable"
    )
    return OrderSearch(fits[table.index[0]], table.set_axis(pd.RangeIndex(1, len(table) + 1, name="rank")), criterion)


def _no_worse_than_nested(fit: ARMAFit, smaller: list[ARMAFit]) -> ARMAFit:
    """The fit or, if a model that it contains did better, a refit from that one's estimate."""
    nested = [other for other in smaller if other.status.usable and other.params.index.isin(fit.params.index).all()]
    best = max(nested, key=lambda other: other.loglik, default=None)
    if best is None or (fit.status.usable and fit.loglik > best.loglik - SAME_MAXIMUM):
        return fit
    problem = fit.problem
    guess = problem.pack(problem.parameters.to_inner(best.params.reindex(fit.params.index, fill_value=0.0)))
    return ARMAFit.of(fit.model, fit.method, jax.device_get(solve(problem.maximisation(fit.method, guess=guess))))
