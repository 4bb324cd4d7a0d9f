"""The fits of many series from one table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import Table, TableLike
from countzoo.data.text_type import TEXT
from countzoo.errors import InputError, listing, suggestion, warn
from countzoo.inference.running.runtime import resolve_seed
from countzoo.models.arma.checks import check_together
from countzoo.models.arma.fit import ARMAFit
from countzoo.models.arma.forecast import warn_of_doubts
from countzoo.results.archive import Result
from countzoo.results.checks import Checks
from countzoo.results.summary import Summary


@dataclass(eq=False, repr=False)
class ARMAFits(Result, tag="arma.fits"):
    """Separate fits of each series; `fits[name]` is one of them. Tables have a row per series, NaN where it failed."""

    model: Any
    _fits: dict[str, ARMAFit]

    def __getitem__(self, name: Any) -> ARMAFit:
        names = list(self.model.whole.rows)
        place = names.index(name) if name in self.model.whole.rows else locate_ids([name], names, "series")[0]
        if place < 0:
            raise InputError(f"There is no series {name!r}.{suggestion(name, names)} The series are {listing(names)}.")
        if names[place] not in self._fits:
            raise InputError(f"Series {name!r} has no fit. {self.model.whole.refused[names[place]]}")
        return self._fits[names[place]]

    def __iter__(self) -> Iterator[str]:
        """The names of the series that have a fit."""
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def params(self) -> pd.DataFrame:
        return self._by_series({name: fit.params for name, fit in self._usable.items()})

    @property
    def se(self) -> pd.DataFrame:
        return self._by_series({name: fit.se for name, fit in self._usable.items()})

    @property
    def status(self) -> pd.Series:
        """How each fit ended, or "refused" for a series that cannot be fitted; `overview()` says why."""
        ended = [str(self._fits[name].status) if name in self._fits else "refused" for name in self._index]
        return pd.Series(ended, self._index, name="status")

    def overview(self) -> pd.DataFrame:
        """Each series' status, counts, log-likelihood, AIC and BIC, and the `problem` if it has no estimate.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("fires ~ 1", cz.load_example("fires_panel"), time="year", family="nb", by="area")
        >>> list(model.fit().overview())
        ['status', 'counts', 'loglik', 'aic', 'bic', 'problem']
        """
        figures = {name: (fit.model.n_observed, fit.loglik, fit.aic, fit.bic) for name, fit in self._usable.items()}
        table = pd.DataFrame.from_dict(figures, "index", columns=["counts", "loglik", "aic", "bic"])
        problems = pd.Series(self._problems(), dtype=TEXT).reindex(self._index, fill_value="")
        return self.status.to_frame().join(table).assign(problem=problems)

    def summary(self, level: float = 0.95) -> Summary:
        """The fits' summaries, one below the other.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("fires ~ 1", cz.load_example("fires_panel"), time="year", family="nb", by="area")
        >>> list(model.fit().summary())
        ['estimate', 'se', 'lower', 'upper', 'p_value', 'status']
        """
        tables = {
            name: pd.DataFrame(fit.summary(level)).assign(status=str(fit.status)) for name, fit in self._usable.items()
        }
        table = pd.concat(tables, names=[self._index.name, "parameter"]) if tables else self.status.to_frame()
        counted = ", ".join(f"{count} {status}" for status, count in self.status.value_counts().items())
        problems = [f"Series {name!r}: {problem}" for name, problem in self._problems().items()]
        notes = [f"Fits: {counted}. Intervals: {100 * level:g}% Wald.", *problems[:10], *self.model.notes()]
        off = [(name, parameter) for name, fit in self._usable.items() for parameter in fit.switched_off]
        return Summary.of(table, self.model.title, notes, off)

    def checked(self, seed: int) -> Checks:
        """Of the series together. `fits[name].check()` looks at one."""
        if not self._usable:
            raise InputError("None of these series has an estimate to check. See overview().")
        return check_together(list(self._usable.values()), seed)

    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """As a single fit's, in the order of the rows, and NaN for a series without an estimate.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("fires ~ 1", cz.load_example("fires_panel"), time="year", family="nb", by="area")
        >>> list(model.fit().predict())
        ['area', 'year', 'mean', 'count_mean', 'p_extra_zero', 'p_zero']
        """
        table, rows = self._split(data)
        pieces = [
            fit.predict(None if data is None else table.frame.iloc[rows[name]], kind).iloc[:, 1:].set_axis(rows[name])
            for name, fit in self._usable.items()
            if name in rows
        ]
        values = (pd.concat(pieces) if pieces else pd.DataFrame({"mean": []})).reindex(range(len(table)))
        return table.key_frame().assign(**{name: column.to_numpy() for name, column in values.items()})

    def forecast(
        self,
        steps: int | None = None,
        data: TableLike = None,
        *,
        level: float = 0.95,
        quantiles: Sequence[float] = (),
        paths: int = 4000,
        uncertainty: bool = True,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """As a single fit's, for each series that has an estimate and, with `data`, rows there.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("fires ~ 1", cz.load_example("fires_panel"), time="year", family="nb", by="area")
        >>> list(model.fit().forecast(1, seed=1))
        ['area', 'year', 'horizon', 'mean', 'median', 'lower', 'upper', 'p_zero', 'overflowed']
        """
        (table, rows), seed, pieces = self._split(data), resolve_seed(seed), {}
        for name in (name for name in self._usable if name in rows):
            future = None if data is None else table.frame.iloc[rows[name]]
            try:
                pieces[name] = self._fits[name].forecast_table(
                    steps, future, level, quantiles, paths, uncertainty, seed
                )
            except InputError as error:
                raise InputError(f"Series {name!r}: {error}") from None
        if not pieces:
            raise InputError("None of these series has an estimate to forecast from. See overview().")
        forecasts = pd.concat(pieces, names=[self._index.name]).reset_index(0).reset_index(drop=True)
        doubts = {name: self._fits[name].driver_doubt(own["median"].to_numpy()) for name, own in pieces.items()}
        driven = [name for name, doubt in doubts.items() if doubt]
        warn_of_doubts(forecasts, *(f"Series {listing(driven)}; for {name!r}: {doubts[name]}" for name in driven[:1]))
        return forecasts

    def _shown(self) -> Summary:
        notes = [f"The first 20 of {len(self._index)} series."] * (len(self._index) > 20)
        return Summary.of(self.params.assign(status=self.status).head(20), self.model.title, notes + self.model.notes())

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.model.whole.rows), name=self.model.arguments["by"])

    @property
    def _usable(self) -> dict[str, ARMAFit]:
        return {name: fit for name, fit in self._fits.items() if fit.status.usable}

    def _by_series(self, rows: dict[str, pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(list(rows.values()), list(rows), dtype=float).reindex(self._index)

    def _problems(self) -> dict[str, str]:
        return self.model.whole.refused | {
            name: fit.failure() for name, fit in self._fits.items() if not fit.status.usable
        }

    def _split(self, data: TableLike) -> tuple[Table, dict[str, np.ndarray]]:
        own, by = self.model.whole.table, self._index.name
        if data is None:
            return own, self.model.whole.rows
        table = Table(data, own.keys)
        table.require([by])
        codes = locate_ids(id_text(table.column(by)), self._index, "series")
        table.refuse(codes < 0, by, "has an unseen series", f"The fitted data have {listing(self._index, 12)}.")
        return table, {self._index[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}

    def alarms(self) -> list[str]:
        problems = self._problems()
        text = (
            f"{len(problems)} of {len(self._index)} series have no estimate: {listing(problems)}. overview() says why."
        )
        return [text] * bool(problems)

    def announced(self) -> Self:
        for alarm in self.alarms():
            warn(alarm)
        return self

    def saved_state(self) -> dict[str, Any]:
        """Each series' model is part of the whole one, and is not saved again unless "auto" derived it."""
        if self.model.arguments["feedback"] == "auto":
            return {"model": self.model, "fits": self._fits}
        return {
            "model": self.model,
            "fits": {name: fit.saved_state() | {"model": None} for name, fit in self._fits.items()},
        }

    @classmethod
    def from_saved(cls, state: dict[str, Any]) -> Self:
        members = state["model"].series
        fits = {
            name: fit if isinstance(fit, ARMAFit) else ARMAFit(**fit | {"model": members[name]})
            for name, fit in state["fits"].items()
        }
        return cls(state["model"], fits)
