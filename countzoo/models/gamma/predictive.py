"""The distribution of a new amount given the data, at fixed parameters."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from countzoo.inference.latent.quadrature import posterior_grids
from countzoo.results.laws import pearson

_VALUES_AT_ONCE = 2_000_000


class Mixture(NamedTuple):
    """For each row: 0, or Gamma around exp(log_mean + effect) with the effect drawn from its posterior.

    `shapes` and `scaled` are the row's group's evidence, the `count` and `mean` of the engine's, and 0 for a new group.
    """

    p_zero: np.ndarray
    log_mean: np.ndarray
    shapes: np.ndarray
    scaled: np.ndarray
    variance: float
    shape: float

    def exceedance(self, threshold: np.ndarray) -> np.ndarray:
        """P(amount > threshold)."""

        def tail(effects: np.ndarray, weights: np.ndarray, relative: np.ndarray) -> np.ndarray:
            return np.sum(
                weights * special.gammaincc(self.shape, self.shape * relative[:, None] * np.exp(-effects)), axis=1
            )

        return (1 - self.p_zero) * self._over_effects(tail, threshold * np.exp(-self.log_mean)).clip(0, 1)

    def quantile(self, share: float | np.ndarray) -> np.ndarray:
        from scipy.optimize.elementwise import find_root

        def solve(effects: np.ndarray, weights: np.ndarray, within: np.ndarray) -> np.ndarray:
            def excess(log_value: np.ndarray, row: np.ndarray) -> np.ndarray:
                below = special.gammainc(self.shape, np.exp(log_value[:, None] - effects[row]))
                return np.sum(weights[row] * below, axis=1) - within[row]

            alone = np.log(np.maximum(special.gammaincinv(self.shape, within), 1e-300))
            bracket = alone + effects[:, 0] - 0.1, alone + effects[:, -1] + 0.1
            found = find_root(excess, bracket, args=(np.arange(len(within)),), tolerances={"xatol": 1e-8})
            return np.where(alone > -690, np.exp(found.x), 0.0) / self.shape

        within = np.maximum((share - self.p_zero) / (1 - self.p_zero), 0.0)
        return np.exp(self.log_mean) * self._over_effects(solve, within)

    def draws(self, n: int, generator: np.random.Generator) -> np.ndarray:
        """Draws[draw, row]. Rows are drawn apart, so they serve each row's own distribution, not sums over rows."""
        effects = np.zeros((n, len(self.log_mean)))
        for rows, grid, weights in self._grids(self.shapes, self.scaled):
            for row, points, cumulative in zip(
                range(rows.start, rows.stop), grid, weights.cumsum(axis=1), strict=False
            ):
                effects[:, row] = points[np.searchsorted(cumulative[:-1], generator.random(n))]
        amounts = np.exp(self.log_mean + effects) * generator.gamma(self.shape, 1 / self.shape, effects.shape)
        return np.where(generator.random(effects.shape) < self.p_zero, 0.0, amounts)

    def _over_effects(self, function: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
        """`function(effects, weights, values)` for each row, computed once for rows that are alike."""
        distinct, index = np.unique(np.c_[self.shapes, self.scaled, values], axis=0, return_inverse=True)
        parts = [function(grid, weights, distinct[rows, 2]) for rows, grid, weights in self._grids(*distinct.T[:2])]
        return np.concatenate(parts)[index]

    def _grids(self, count: np.ndarray, scaled: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Even grids of effects with their posterior weights, fine enough for the Gamma's own spread."""
        # The posterior's precision is at least the smaller of what the prior's mean and the data's own would give.
        deviation = np.sqrt(self.variance / (1 + self.variance * np.minimum(count, scaled).min()))
        size = int(np.clip(36 * deviation * np.sqrt(max(self.shape, 1.0)), 64, 20_000))
        step = max(1, _VALUES_AT_ONCE // size)
        for first in range(0, len(count), step):
            rows = slice(first, first + step)
            turned, weights = posterior_grids(count[rows], scaled[rows], self.variance, size)
            yield rows, -turned[:, ::-1], weights[:, ::-1]


class AmountLaw(NamedTuple):
    """With this `chance` a Gamma amount of mean `positive_mean`, and otherwise 0."""

    chance: np.ndarray
    positive_mean: np.ndarray
    shape: Any

    @property
    def rate(self) -> np.ndarray:
        return self.chance * self.positive_mean

    def above(self, threshold: float) -> np.ndarray:
        return self.chance * special.gammaincc(self.shape, self.shape * threshold / self.positive_mean)

    def draw(self, generator: np.random.Generator, rounds: int) -> np.ndarray:
        size = (rounds, *self.chance.shape)
        return (generator.random(size) < self.chance) * generator.gamma(
            self.shape, self.positive_mean / self.shape, size
        )

    def residuals(self, amounts: np.ndarray, type: str, generator: np.random.Generator) -> np.ndarray:
        errors, ratio = amounts - self.rate, np.where(amounts > 0, amounts / self.positive_mean, 1.0)
        if type == "deviance":
            by_chance = np.log(np.where(amounts > 0, self.chance, 1 - self.chance))
            return np.sign(errors) * np.sqrt(2 * (self.shape * (ratio - 1 - np.log(ratio)) - by_chance))
        return (
            errors
            if type == "response"
            else pearson(errors, self.rate * (self.positive_mean * (1 + 1 / self.shape) - self.rate))
        )
