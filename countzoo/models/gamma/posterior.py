"""The posterior of the zero-inflated Gamma model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countzoo.data.table import TableLike
from countzoo.errors import check_choice
from countzoo.models.gamma.parts import Pair
from countzoo.models.gamma.predictive import AmountLaw
from countzoo.models.gamma.problem import GammaProblem
from countzoo.results.laws import Law
from countzoo.results.posterior import RowPosterior
from countzoo.results.responses import row_blocks


class GammaPosterior(RowPosterior[GammaProblem], tag="gamma.posterior"):
    """Beside the parameters, `idata` holds the groups' `effect` and `zero.effect`.

    `predict` adds the means of the components `p_zero` and `positive_mean`.
    """

    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's posterior mean `effect` and `zero_effect`, as far as the model has them."""
        table, rows = self.problem.target(data)
        return self.problem.effects_frame(table, rows, [draws.mean(axis=0) for draws in self._effects(rows)])

    def _predicted(self, keys: pd.DataFrame, law: Any, level: float, exposure: np.ndarray | None) -> pd.DataFrame:
        parts = {"p_zero": 1 - law.chance.mean(axis=0), "positive_mean": law.positive_mean.mean(axis=0)}
        return super()._predicted(keys, law, level, exposure).assign(**parts)

    def _effects(self, rows: Pair) -> Iterator[np.ndarray]:
        """Each part's draws[draw, group], with new groups drawn from the model."""
        generator = np.random.default_rng(self.seed)
        for part, wanted in zip(self.problem.parts, rows, strict=True):
            known = self._draws(part.effect_name) if part.columns else np.zeros((len(self._draws("shape")), 1))
            fresh = generator.standard_normal((len(known), max(wanted.cell.max() + 1 - known.shape[1], 0)))
            yield np.c_[known, fresh * self._draws(part.deviations[0].name)[:, None]] if fresh.size else known

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        check_choice("kind", kind, (None, "ebp", "synthetic"))
        table, rows = self.problem.target(data)
        parts = list(zip(self.problem.split(self._inner_draws()), rows, self._effects(rows), strict=True))
        for block in row_blocks(len(table)):
            log_mean, logit = (
                theta[:, : wanted.covariates.shape[1]] @ wanted.covariates[block].T
                + (kind != "synthetic") * effects[:, wanted.cell[block]]
                for theta, wanted, effects in parts
            )
            yield AmountLaw(special.expit(-logit), np.exp(log_mean), self._draws("shape")[:, None])

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        problem = self.problem
        dims = {"effect": ["group"], "zero.effect": ["zero_group"], "response": ["row"]}
        groups = {
            name: part.crossing.labels() for name, part in zip(("group", "zero_group"), problem.parts, strict=True)
        }
        return dims, groups | {"row": problem.table.frame.index.to_flat_index()[problem.observed]}
