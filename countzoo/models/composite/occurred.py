"""The verbs for the fine counts themselves, and the life table, on the fit, the bootstrap and the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share, check_whole, warn
from countzoo.inference.running.runtime import resolve_seed
from countzoo.memory import require_memory
from countzoo.models.composite import merging, predict
from countzoo.models.composite.life_table import life_columns
from countzoo.models.composite.sharing import shared_counts
from countzoo.models.composite.variation import LEAST_SPARE, Variation
from countzoo.results import scores
from countzoo.results.responses import check_threshold

_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 2000, 200, 50_000_000


class Occurred(ABC):
    """`variation` is the coefficient of variation of a cell's rate around the surface, in one step.

    By default it is estimated from the variation between the counts, with its uncertainty.
    """

    if TYPE_CHECKING:

        @property
        def problem(self) -> Any: ...

    def draws(
        self, data: TableLike = None, n: int | None = 1000, *, seed: int | None = None, variation: float | None = None
    ) -> np.ndarray:
        """Counts that may have occurred, as an array[draw, row of `predict()`]. Each draw adds up to every count.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> model.fit().draws(n=100, seed=1).shape
        (100, 30)
        """
        if data is not None:
            raise InputError(
                "Draws share out the observed counts, so they are of the model's own cells. Leave data out."
            )
        size = self.problem.layout.exposure.size
        n = int(np.clip(_MOST_VALUES // size, _LEAST_DRAWS, _DRAWS)) if n is None else check_whole("n", n)
        require_memory(24 * n * size, "These draws", "Lower n, or use larger cells or steps.")
        generator = np.random.default_rng(resolve_seed(seed))
        surfaces = self._surfaces(*self._variations(variation, n, generator), generator)
        return np.stack(list(shared_counts(self.problem.layout, surfaces, generator)))

    def interval(self, data: TableLike = None, level: float = 0.95, *, variation: float | None = None) -> pd.DataFrame:
        """`lower`, `median` and `upper` of each fine count, given the observed ones. The seed is fixed.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().interval())
        ['cell', 'lower', 'median', 'upper']
        """
        check_share("level", level)
        draws = self.draws(data, None, seed=0, variation=variation)
        lower, upper = scores.interval(draws, level)
        keys = predict.target_of(self.problem, None, None).keys
        return keys.assign(lower=lower, median=scores.quantiles(draws, 0.5), upper=upper)

    def exceedance(self, threshold: float, data: TableLike = None, *, variation: float | None = None) -> pd.DataFrame:
        """The `probability` that each fine count was above `threshold`.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().exceedance(10))
        ['cell', 'probability']
        """
        above = self.draws(data, None, seed=0, variation=variation) > check_threshold(threshold)
        return predict.target_of(self.problem, None, None).keys.assign(probability=above.mean(axis=0))

    def merge_test(self) -> pd.DataFrame:
        """How ungrouping fares against proportional allocation where neighbouring units, or periods, are merged.

        `gain` is the log score per event, with its `se` over the `pairs`. `weight` is the share of the surface's detail
        that did best, less what may be chance. With too few pairs the gain is blank, and the weight 1.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().merge_test())
        ['pairs', 'gain', 'se', 'weight']
        """
        return merging.trial_table(self.problem)

    def life_table(self, level: float = 0.95) -> pd.DataFrame:
        """By `age` and any `time`: the usual columns from `mx` to the life expectancy `ex`, with its interval.

        >>> import countzoo as cz
        >>> deaths = [40, 9, 12, 310, 1500, 2100, 3900, 3100]
        >>> years = [11e3, 45e3, 115e3, 340e3, 250e3, 95e3, 60e3, 18e3]
        >>> model = cz.CompositeLink.from_ages([0, 1, 5, 15, 45, 65, 75, 85], deaths, exposure=years)
        >>> list(model.fit().life_table())
        ['age', 'mx', 'qx', 'lx', 'dx', 'Lx', 'Tx', 'ex', 'ex_lower', 'ex_upper']
        """
        problem, tail = self.problem, (1 - check_share("level", level)) / 2
        if not problem.has_life_table:
            raise InputError("A life table needs death rates by age. Use from_ages with an exposure.")
        basis, from_birth = problem.basis, problem.ages[0] == 0
        coefficients = self.coefficient_draws(1000, np.random.default_rng(0))
        drawn, central = (
            np.exp(basis.log_rate(basis.sites, own).clip(max=50)) for own in (coefficients, self.centre()[None])
        )
        lower, upper = np.quantile(life_columns(drawn, from_birth)["ex"], [tail, 1 - tail], axis=-1)
        columns = life_columns(central[..., 0], from_birth) | {"ex_lower": lower, "ex_upper": upper}
        keys = predict.key_frame(
            problem, pd.DataFrame({"age": problem.ages.astype(int)}), problem.layout.schedule.steps.labels
        )
        table = keys.assign(**{name: values.ravel() for name, values in columns.items()})
        return table.sort_values("time", kind="stable", ignore_index=True) if "time" in table else table

    @abstractmethod
    def coefficient_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """[draw, coefficient]."""

    @abstractmethod
    def centre(self) -> np.ndarray:
        """The estimate of all coefficients."""

    @property
    @abstractmethod
    def variation(self) -> Variation: ...

    def _variations(
        self, given: float | None, count: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if given is not None:
            if not isinstance(given, Real) or not 0 <= float(given) <= 100:
                raise InputError(f"variation is a coefficient of variation, such as 0.3 for 30%, not {given!r}.")
            return np.full(count, float(given)), np.ones(count)
        if self.variation.spare < LEAST_SPARE:
            warn(
                "There are too few counts to tell how much single cells vary around the surface, so these draws are "
                "in doubt. Give what you know, as in variation=0.3 for 30%, or variation=0 for Poisson counts."
            )
        values, roughness = self.variation.draw(count, generator)
        return np.hypot(values, self.problem.arguments["exposure_error"]), roughness

    def _surfaces(
        self, variations: np.ndarray, roughness: np.ndarray, generator: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        problem, basis, exposure = self.problem, self.problem.basis, self.problem.layout.exposure
        coefficients, central = self.coefficient_draws(len(variations), generator), self.centre()
        level, weights = (
            basis.log_rate(basis.sites, central[None]),
            merging.guide(problem, predict.fine_means(problem, central)),
        )
        for block in predict.blocks(len(variations), exposure.size, 2_000_000):
            # An error this large is as good as infinite, and keeps the weights finite.
            errors = np.moveaxis((basis.log_rate(basis.sites, coefficients[block]) - level).clip(-30, 30), -1, 0)
            for error, variation in zip(errors * roughness[block, None, None], variations[block], strict=True):
                multipliers = np.exp(error)
                if variation > 1e-6:
                    multipliers *= np.maximum(generator.gamma(variation**-2, variation**2, exposure.shape), 1e-200)
                yield predict.exposed(exposure, level[..., 0]), weights, multipliers
