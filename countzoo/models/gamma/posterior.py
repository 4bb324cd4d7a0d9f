"""The posterior of the zero-inflated Gamma model."""

from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share
from countzoo.models.gamma.parts import Pair
from countzoo.results.posterior import Posterior, summarise_draws

if TYPE_CHECKING:
    from countzoo.models.gamma.model import ZeroInflatedGamma  # noqa: F401

_ROWS_AT_ONCE = 1000


def check_threshold(threshold: Any) -> np.ndarray:
    if not isinstance(threshold, Real) or not float(threshold) >= 0:
        raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
    return np.array(float(threshold))


class GammaPosterior(Posterior["ZeroInflatedGamma"], tag="gamma.posterior"):
    """Beside the parameters, `idata` holds the groups' `effect` and `zero.effect`."""

    def predict(self, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """The expected amount's posterior mean, deviation and interval, and the means of its components."""

        def summarised(keys: pd.DataFrame, chance: np.ndarray, mean: np.ndarray) -> pd.DataFrame:
            parts = {"p_zero": 1 - chance.mean(axis=0), "positive_mean": mean.mean(axis=0)}
            return summarise_draws(keys, chance * mean, level).assign(**parts)

        return pd.concat(self._by_blocks(data, summarised))

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new amount, from one amount per posterior draw."""
        tail, draw = (1 - check_share("level", level)) / 2, self._amount_drawer()

        def limits(keys: pd.DataFrame, chance: np.ndarray, mean: np.ndarray) -> pd.DataFrame:
            lower, median, upper = np.quantile(draw(keys, chance, mean), [tail, 0.5, 1 - tail], axis=0)
            return keys.assign(lower=lower, median=median, upper=upper)

        return pd.concat(self._by_blocks(data, limits))

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The posterior `probability` that a new amount is above `threshold`."""
        shape, limit = self._draws("shape")[:, None], check_threshold(threshold)

        def above(keys: pd.DataFrame, chance: np.ndarray, mean: np.ndarray) -> pd.DataFrame:
            return keys.assign(probability=np.mean(chance * special.gammaincc(shape, shape * limit / mean), axis=0))

        return pd.concat(self._by_blocks(data, above))

    def draws(self, data: TableLike = None) -> np.ndarray:
        """New amounts[draw, row], one per posterior draw. They are joint, so they can be summed over rows."""
        return np.hstack(self._by_blocks(data, self._amount_drawer()))

    def _amount_drawer(self) -> Callable[[pd.DataFrame, np.ndarray, np.ndarray], np.ndarray]:
        generator, shape = np.random.default_rng([self.seed, 1]), self._draws("shape")[:, None]
        return lambda _, chance, mean: (generator.random(mean.shape) < chance) * generator.gamma(shape, mean / shape)

    def _by_blocks(self, data: TableLike, use: Callable[[pd.DataFrame, np.ndarray, np.ndarray], Any]) -> list[Any]:
        """`use(keys, chance of a positive amount, its mean)` for one block of rows after another."""
        model, generator = self.model, np.random.default_rng(self.seed)
        table, rows = model._target(data)
        theta, effects = model._split(model._parameters.unchecked_inner(self.params.to_numpy())), []
        for prefix, part, wanted in zip(("", "zero."), model._parts, rows, strict=True):
            known = self._draws(f"{prefix}effect") if part.columns else np.zeros((len(theta.zero), 1))
            fresh = generator.standard_normal((len(known), max(wanted.group.max() + 1 - known.shape[1], 0)))
            effects.append(np.c_[known, fresh * self._draws(f"{prefix}sd_group")[:, None]] if fresh.size else known)
        keys, results = table.key_frame(), []
        for first in range(0, len(keys), _ROWS_AT_ONCE):
            block = slice(first, first + _ROWS_AT_ONCE)
            linear = Pair(
                *(
                    values[:, : wanted.covariates.shape[1]] @ wanted.covariates[block].T
                    + effect[:, wanted.group[block]]
                    for values, wanted, effect in zip(theta, rows, effects, strict=True)
                )
            )
            results.append(use(keys.iloc[block], special.expit(-linear.zero), np.exp(linear.positive)))
        return results

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        model = self.model
        dims = {"effect": ["group"], "zero.effect": ["zero_group"], "response": ["row"]}
        groups = {
            name: part.crossing.labels() for name, part in zip(("group", "zero_group"), model._parts, strict=True)
        }
        return dims, groups | {"row": model._table.frame.index.to_flat_index()[model._observed]}
