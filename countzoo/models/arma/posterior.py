"""The posterior of one series."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text
from countzoo.data.table import TableLike
from countzoo.inference.running.runtime import float64
from countzoo.models.arma.forecast import Forecaster
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.predict import conditionals
from countzoo.results.posterior import Posterior, summarise_draws

if TYPE_CHECKING:
    from countzoo.models.arma.model import CountARMA  # noqa: F401

_MOST_CELLS = 20_000_000


class ARMAPosterior(Posterior["CountARMA"], Forecaster, tag="arma.posterior"):
    """Draws of the parameters. Without `uncertainty`, forecasts use the posterior medians."""

    @float64
    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The posterior of each row's mean given the counts before it. For very many rows the draws are thinned."""
        layout = self._layout
        rows = layout.rows(data)
        rates = conditionals(layout, self._thinned(max(200, _MOST_CELLS // len(rows.positions))), rows, kind).rate
        return summarise_draws(rows.table.key_frame(), rates, level, rows.exposure if layout.exposure_name else None)

    @property
    def _layout(self) -> Layout:
        return self.model._layout

    def _thinned(self, most: int) -> np.ndarray:
        draws = self.params.to_numpy()
        chosen = np.linspace(0, len(draws) - 1, min(most, len(draws))).round().astype(int)
        return self._layout.pack(self._layout.parameters.unchecked_inner(draws[chosen]))

    def _parameter_draws(self, count: int, uncertainty: bool, seed: int) -> tuple[np.ndarray, bool]:
        draws = self._thinned(count)
        return draws if uncertainty else np.median(draws, axis=0, keepdims=True), False

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        layout = self._layout
        times = layout.own.table.column(layout.time)[layout.observed]
        return {"response": ["row"]}, {
            "row": times.to_numpy() if times.dtype.kind in "iuf" else id_text(times).astype(str)
        }
