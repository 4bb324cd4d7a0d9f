"""The public class of the zero-inflated Gamma mixed model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from countzoo.data.formulas.formula import Design, Formula
from countzoo.data.names import check_optional_names, column_names
from countzoo.data.table import Table, TableLike
from countzoo.errors import InputError, check_whole
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.inference.running.workers import require_device_memory
from countzoo.models.base import Model
from countzoo.models.gamma import words
from countzoo.models.gamma.estimation import LARGEST_LOG_SHAPE, starting_values
from countzoo.models.gamma.fit import GammaFit
from countzoo.models.gamma.parts import Crossing, Pair, Part, Tallies
from countzoo.models.gamma.posterior import GammaPosterior
from countzoo.models.gamma.simulate import simulate
from countzoo.parameters import Parameters, Scalar

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints

Columns = str | Sequence[str] | None


class ZeroInflatedGamma(Model, tag="gamma.model"):
    """Amounts with zeros, after Bugallo et al., "Pattern recognition and modelling of virulent wildfires in Spain".

        logit P(amount = 0) = z·γ + zero.sd_group · u[group]
        amount | amount > 0 ~ Gamma(shape, mean μ),  log μ = x·β + sd_group · v[group]

    `formula` gives x and `zero` gives z; u and v are independent standard normals. `group` is a column, a list of
    columns that are crossed, or None. The zero part uses the same groups unless `zero_group` gives others or None.
    `time` only labels the output. A blank amount adds nothing to the likelihood and is predicted; any other
    blank is an error, unless `missing="drop"`. Unlike the paper, the fit also estimates the shape.
    """

    methods = ("laplace", "quadrature")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        zero: str = "~ 1",
        group: Columns = None,
        zero_group: Columns = "same",
        time: str | None = None,
        missing: str = "raise",
    ) -> None:
        self._formulas = Pair(Formula(formula), Formula(zero, response=False))
        zero_group = group if isinstance(zero_group, str) and zero_group == "same" else zero_group
        named = column_names("group", group), column_names("zero_group", zero_group)
        groups = Pair(*(list(dict.fromkeys(columns)) for columns in named))
        check_optional_names(time=time)
        self._table = table = Table(data, [*groups.positive, *groups.zero, time])
        self._time, response = time, self._formulas.positive.response
        self._arguments = {
            "formula": formula,
            "data": table.frame,
            "zero": zero,
            "group": groups.positive,
            "zero_group": groups.zero,
            "time": time,
            "missing": missing,
        }
        table.require([*table.keys, *self._formulas.positive.columns, *self._formulas.zero.columns], missing)
        self._amounts = table.amounts(response)
        self._observed = ~np.isnan(self._amounts)
        self.n_observed = int(self._observed.sum())
        _require_both_parts(self._response(), response)
        crossing = Crossing(groups.positive, table, self._observed)
        zero_crossing = crossing if groups.zero == groups.positive else Crossing(groups.zero, table, self._observed)
        self._parts = Pair(
            Part(Design(self._formulas.positive, table, self._amounts > 0), crossing, self._observed),
            Part(Design(self._formulas.zero, table, self._observed, "zero."), zero_crossing, self._observed),
        )
        for name in dict.fromkeys(groups.positive + groups.zero):
            table.check_for_totals(name, self._amounts)
        self._cells = Pair(*(part.cells for part in self._parts))
        self._tallies = self._tallied()
        self._require_estimable()

        sizes = [len(part.design.names) for part in self._parts]
        deviations = [
            Scalar(name, "variance", 0.0)
            for name, columns in zip(("sd_group", "zero.sd_group"), groups, strict=True)
            if columns
        ]
        self._parameters = Parameters(
            [*(part.design for part in self._parts), *deviations, Scalar("shape", "log", upper=LARGEST_LOG_SHAPE)]
        )
        place = self._parameters.names.index
        # Where each part's own parameters lie in the fit's vector.
        self._places = Pair(
            np.array([*range(sizes[0]), *([place("sd_group")] if groups.positive else []), place("shape")]),
            np.array([*range(sizes[0], sum(sizes)), *([place("zero.sd_group")] if groups.zero else [])]),
        )
        self.title = f"Zero-inflated Gamma model: {formula}; zero part {zero}"

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 15) -> GammaFit:
        """Maximum likelihood by "laplace", or by adaptive "quadrature" with so many `nodes`. A failure warns."""
        self._require_method(method)
        if check_whole("nodes", nodes) > 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 15 are ample.")
        return GammaFit._estimate(self, method, nodes if method == "quadrature" else 1)

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        theta = self._split(self._parameters.to_inner(params))
        zero, log_amount = jax.device_get(simulate(keys(resolve_seed(seed), 1)[0], theta, self._cells))
        if (log_amount > 700).any():
            raise InputError("The simulated amounts overflow. Use smaller parameters.")
        amounts = np.full(len(self._table), np.nan)
        amounts[self._observed] = np.where(zero, 0.0, np.exp(np.maximum(log_amount, -700)))
        return self._table.replaced(self._formulas.positive.response, amounts)

    def _split(self, inner: np.ndarray) -> Pair:
        return Pair(*(inner[..., places] for places in self._places))

    def _target(self, data: TableLike) -> tuple[Table, Pair]:
        """The model's own rows for None, else the table's."""
        if data is None:
            return self._table, Pair(*(part.rows for part in self._parts))
        table = Table(data, [*self._parts.positive.columns, *self._parts.zero.columns])
        if self._time is not None and self._time not in table.keys and table.has(self._time):
            table.keys.append(self._time)
        return table, Pair(*(part.rows_of(table) for part in self._parts))

    @cached_property
    def _start(self) -> Pair:
        return starting_values(self._cells, self._tallies)

    def _tallied(self) -> Tallies:
        amounts, (positive, zero) = self._response(), self._cells
        logs = np.log(np.where(amounts > 0, amounts, 1.0))
        return Tallies(
            *(np.bincount(positive.of_row, values) for values in (amounts > 0, amounts, logs)),
            *(np.bincount(zero.of_row, values) for values in (np.ones(len(amounts)), amounts == 0)),
        )

    def _require_estimable(self) -> None:
        for part, argument in zip(self._parts, ("group", "zero_group"), strict=True):
            if part.columns and part.count < 2:
                raise InputError(f"{part.columns} gives a single group, so it has no variance. Use {argument}=None.")
            size = f"{len(part.cells.covariates):,} rows × {len(part.design.names)} coefficients"
            require_device_memory(200 * part.cells.covariates.size, size, "Use fewer terms, or a larger machine.")
        if self._parts.zero.columns and self._parts.zero.count == self.n_observed:
            raise InputError(
                f"Each group of {self._parts.zero.columns} has one row, so the zero part's effect cannot be estimated. "
                "Use coarser groups, or zero_group=None."
            )

    def _response(self) -> np.ndarray:
        return self._amounts[self._observed]

    def _description(self) -> str:
        return words.description(self)

    def _notes(self) -> list[str]:
        return words.notes(self)

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        from countzoo.models.gamma.program import bind

        return bind(self, priors)

    def _hints(self) -> "Hints":
        from countzoo.models.gamma.program import hints

        return hints(self)

    def _posterior_type(self) -> type[GammaPosterior]:
        return GammaPosterior


def _require_both_parts(amounts: np.ndarray, name: str) -> None:
    positive = amounts[amounts > 0]
    if not len(amounts):
        raise InputError(f"Column {name!r} is blank in every row. Fill in the amounts.")
    if not len(positive):
        raise InputError(f"Column {name!r} has only zeros, so there is no positive amount to model. Add data.")
    if len(positive) == len(amounts):
        raise InputError(
            f"Column {name!r} has no zeros, so the zero part cannot be estimated. If periods without events are left "
            "out of the table, add them with aggregate_events; otherwise use a plain Gamma regression."
        )
    if np.ptp(positive) == 0:
        raise InputError(
            f"Every positive value of {name!r} is {positive[0]:g}, so the Gamma shape cannot be estimated. Add data."
        )
