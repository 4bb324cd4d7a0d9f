"""A latent model with further rows, areas and coefficients that change nothing, to share its compiled code."""

from dataclasses import replace
from typing import Any

import numpy as np

from countzoo.compiling.padding import cropped, padded_length, padded_to
from countzoo.effects.independent import Independent
from countzoo.effects.temporal import Autoregression
from countzoo.inference.latent.structure import Latent, Levels
from countzoo.likelihoods.families.base import Observed

_ROW_STEP, _AREA_STEP, _COEFFICIENT_STEP = 128, 32, 8
_FEW_ROWS = 10_000
"""With more, idle coefficients would cost more time than they save."""


class Padded:
    """Further rows have size 0, further cells no rows with data, and further coefficients covariates of 0.

    `places` are those of the model's own parameters among the padded ones.
    """

    def __init__(self, latent: Latent, data: Observed) -> None:
        self._own, rows, cells = latent, data.size.shape, latent.cells
        # A graph fixes its areas, and a joint solver its cells.
        loose = latent.solver is None and all(
            type(term.effect) in (Independent, Autoregression) for term in latent.terms
        )
        self.cells = _wider(cells.shape, len(rows) > 1 and rows[0] > 1) if loose else cells.shape
        rows = _wider(rows, False) if cells.index is not None else (*rows[:-1], self.cells[-1])
        self._few = data.size.size <= _FEW_ROWS
        terms = latent.terms
        if loose:
            shapes = ((*term.effect.shape[:-1], self.cells[-1]) for term in terms)
            terms = tuple(
                replace(term, effect=replace(term.effect, shape=shape))
                for term, shape in zip(terms, shapes, strict=True)
            )
        covariates, side = (
            None if own is None else padded_to(own, (self._count(len(own)), *rows))
            for own in (latent.covariates, latent.side)
        )
        self.latent = latent._replace(
            covariates=covariates,
            cells=Levels(self.cells, padded_to(self.flat(cells.index), rows)),
            terms=terms,
            offset=padded_to(latent.offset, rows),
            side=side,
        )
        self.data = Observed(*(padded_to(values, rows) for values in data))
        first, later = len(self.latent.covariates), len(latent.scalars)
        self.places = np.r_[: len(latent.covariates), first : first + later + latent.side_size]
        self.size = first + later + self.latent.side_size

    def vector(self, values: Any) -> np.ndarray:
        """Of parameters. Bounds that are padded so hold the further coefficients at 0."""
        longer = np.zeros(self.size)
        longer[self.places] = values
        return longer

    def matrix(self, curvature: Any) -> np.ndarray:
        larger = np.eye(self.size)
        larger[np.ix_(self.places, self.places)] = curvature
        return larger

    def flat(self, cell: Any) -> Any:
        """Cells' flat positions, among the padded ones."""
        width = self._own.cells.shape[-1]
        return None if cell is None else cell // width * self.cells[-1] + cell % width

    def wanted(self, rows: Any) -> Any:
        """The `Wanted` rows, followed by copies of the first."""
        (count,), own = _wider((len(rows.cell),), False), np.arange(len(rows.cell))
        rows = rows.take(padded_to(own, (count,)))
        return rows._replace(
            covariates=padded_to(rows.covariates, (count, len(self.latent.covariates))),
            cell=self.flat(rows.cell),
            side=padded_to(rows.side, (count, self.latent.side_size)),
        )

    def own_cells(self, values: Any) -> Any:
        return cropped(values, self._own.cells.shape)

    def own_predicted(self, predicted: Any) -> Any:
        """The model's own part of a `Predicted`."""
        effects = [
            cropped(own, term.effect.shape) for own, term in zip(predicted.effects, self._own.terms, strict=True)
        ]
        by_cell = {name: self.own_cells(getattr(predicted, name)) for name in ("ratio", "centre", "variance", "spread")}
        return predicted._replace(effects=effects, **by_cell)

    def _count(self, coefficients: int) -> int:
        return padded_length(coefficients, _COEFFICIENT_STEP) if self._few else coefficients


def _wider(shape: tuple[int, ...], has_periods: bool) -> tuple[int, ...]:
    return *shape[:-1], padded_length(shape[-1], _AREA_STEP if has_periods else _ROW_STEP, 8)
