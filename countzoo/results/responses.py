"""The verbs for a response itself, as opposed to its mean, on fits and posteriors alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share, check_whole
from countzoo.inference.running.runtime import resolve_seed
from countzoo.memory import require_memory
from countzoo.results.laws import Law

_ROWS_AT_ONCE = 1000
_LEAST_DRAWS = 4000


class Responses(ABC):
    """On a fit the parameters count as known, and rows are drawn apart. A posterior's draws are joint."""

    _exceedance_of_rate: ClassVar[bool] = False

    @property
    @abstractmethod
    def problem(self) -> Any: ...

    def draws(self, data: TableLike = None, n: int | None = 1000, *, seed: int | None = None) -> np.ndarray:
        """`n` new responses of each row of `predict(data)`, as an array[draw, row].

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> model.fit().draws(n=100, seed=1).shape
        (100, 260)
        """
        if n is not None:
            require_memory(24 * check_whole("n", n) * len(self.problem.select(data)[0]), "These draws", "Lower n.")
        return np.hstack(list(self._response_draws(data, n, resolve_seed(seed))))

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new response, from 4,000 or more draws with a fixed seed.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).interval())
        ['fips', 'lower', 'median', 'upper']
        """
        tail = round((1 - check_share("level", level)) / 2, 12)
        blocks = self._response_draws(data, None, 0, _LEAST_DRAWS)
        lower, median, upper = np.hstack(
            [np.quantile(block, [tail, 0.5, 1 - tail], 0, method="inverted_cdf") for block in blocks]
        )
        return self.problem.select(data)[0].key_frame().assign(lower=lower, median=median, upper=upper)

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The `probability` that a new response is above `threshold`. For area models, that the rate is.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).exceedance(0.003))
        ['fips', 'probability']
        """
        limit = check_threshold(threshold)
        above = (law.rate > limit if self._exceedance_of_rate else law.above(limit) for law in self._laws(data))
        chances = [by_draw.mean(axis=0) for by_draw in above]
        return self.problem.select(data)[0].key_frame().assign(probability=np.concatenate(chances))

    @abstractmethod
    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        """For one block of rows after another, as `row_blocks` cuts them."""

    def _response_draws(self, data: TableLike, n: int | None, seed: int, least: int = 1) -> Iterator[np.ndarray]:
        """By block. Without `n`, each draw of a law is used equally often, to give at `least` so many."""
        generator = np.random.default_rng([seed, 1])
        for law in self._laws(data):
            drawn = np.concatenate(law.draw(generator, -(-(n or least) // len(law.rate))))
            yield drawn if n is None else drawn[np.linspace(0, len(drawn) - 1, n).round().astype(int)]


def row_blocks(rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, rows, _ROWS_AT_ONCE)]


def check_threshold(threshold: Any) -> float:
    if not isinstance(threshold, Real) or not float(threshold) >= 0:
        raise InputError(f"threshold must be a number of at least 0, not {threshold!r}.")
    return float(threshold)
