"""The distribution of a new amount given the data, at fixed parameters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from countzoo.inference.latent.quadrature import mode

_REACH = 9.0
_VALUES_AT_ONCE = 2_000_000


class Mixture(NamedTuple):
    """For each row: 0, or Gamma around exp(log_mean + effect) with the effect drawn from its posterior.

    `shapes` and `scaled` are the row's group's evidence, as `fit.gamma_kernel` gives it, and 0 for a new group.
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
        variance = max(self.variance, 1e-16)
        with jax.enable_x64(True):
            turned, fitted = jax.device_get(_mode(count, scaled, variance))
        deviation = np.sqrt(variance / (1 + variance * fitted))
        size = int(np.clip(4 * _REACH * deviation.max() * np.sqrt(max(self.shape, 1.0)), 64, 20_000))
        step = max(1, _VALUES_AT_ONCE // size)
        for first in range(0, len(count), step):
            rows = slice(first, first + step)
            # The posterior's long tail is on the side of large effects.
            effects = deviation[rows, None] * np.linspace(-_REACH, 1.5 * _REACH, size) - turned[rows, None]
            density = -count[rows, None] * effects - scaled[rows, None] * np.exp(-effects) - effects**2 / (2 * variance)
            yield rows, effects, special.softmax(density, axis=1)


_mode = jax.jit(mode)
