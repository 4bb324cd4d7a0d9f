"""Posterior draws of effects, carried on to the new areas, periods and groups of a larger grid."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from countzoo.compiling.kernels import compiled
from countzoo.effects.base import Effect
from countzoo.effects.leroux import Leroux, LerouxAutoregression
from countzoo.effects.random_walk import RandomWalk, walk_precision
from countzoo.effects.temporal import Autoregression
from countzoo.inference.latent.structure import Term
from countzoo.inference.running.runtime import float64, keys, substream
from countzoo.models.mixed.grid import Grid

_SHARING_A_CORRELATION = 100


def extended_draws(term: Term, grid: Grid, draws_of: Callable[[str], np.ndarray], generator: Any) -> np.ndarray:
    """Draws[draw, *shape] of a term of this grid, from the fitted grid's as `draws_of(name)` gives them."""
    effect, stored = term.effect, draws_of(term.effect.name)
    known = stored.transpose(0, *range(stored.ndim - 1, 0, -1))
    if known.shape[1:] == effect.shape:
        return known
    user = {scalar.name: scalar.to_inner(draws_of(scalar.name))[:, None] for scalar in effect.scalars}
    variance, *shape = term.own(user)
    fitted = np.isin(grid.periods, grid.fitted)
    if isinstance(effect, RandomWalk):
        return _walked(
            known, np.sqrt(variance), walk_precision(np.diff(grid.periods), effect.null.shape[1]), fitted, generator
        )
    if _over_periods(effect, grid):
        rho = shape[0] if isinstance(effect, Autoregression | LerouxAutoregression) else 0 * variance
        chains = effect.size // len(grid.periods)

        def noise() -> np.ndarray:
            if isinstance(effect, LerouxAutoregression):
                return np.sqrt(variance) * _spatial_noise(effect.space, shape[1][:, 0], generator)
            return np.sqrt(variance) * generator.standard_normal((len(known), chains))

        stationary = not isinstance(effect, LerouxAutoregression)
        bridged = _bridged(known.reshape(*known.shape[:2], -1), grid.periods, fitted, rho, noise, stationary)
        return bridged.reshape(-1, *effect.shape)
    # New areas are islands.
    variance = variance / (1 - shape[0]) if isinstance(effect, Leroux) else variance
    return np.c_[known, np.sqrt(variance) * generator.standard_normal((len(known), effect.size - known.shape[1]))]


def fitted_levels(effect: Effect, shape: tuple[int, ...], grid: Grid) -> np.ndarray:
    """Marks the values of an effect on this grid that the fitted one, of this `shape`, has."""
    earlier = np.arange(effect.shape[-1]) < shape[-1]
    if not _over_periods(effect, grid):
        return earlier
    fitted = np.isin(grid.periods, grid.fitted)
    return fitted if len(shape) == 1 else np.outer(fitted, earlier)


def _over_periods(effect: Effect, grid: Grid) -> bool:
    return len(effect.shape) == 2 or effect.name == grid.kinds.name("trend")


def _walked(known: np.ndarray, deviation: np.ndarray, precision: Any, fitted: np.ndarray, generator: Any) -> np.ndarray:
    rows, values = precision[~fitted].toarray(), np.zeros((len(known), len(fitted)))
    covariance = np.linalg.inv(rows[:, ~fitted])
    noise = generator.standard_normal((len(known), len(covariance))) @ np.linalg.cholesky(covariance).T
    values[:, fitted], values[:, ~fitted] = known, deviation * noise - known @ rows[:, fitted].T @ covariance
    return values


def _bridged(
    known: np.ndarray,
    periods: np.ndarray,
    fitted: np.ndarray,
    rho: np.ndarray,
    noise: Callable[[], np.ndarray],
    stationary: bool,
) -> np.ndarray:
    """Autoregressions[draw, period, chain], each new value given the nearest known ones on both sides.

    `noise()` gives innovations[draw, chain]. Chains beyond the known ones are new in every period.
    """
    first, old = noise(), known.shape[2]
    values = np.zeros((len(known), len(periods), first.shape[1]))
    values[:, fitted, :old], places = known, np.flatnonzero(fitted)
    for place in range(len(periods)) if first.shape[1] > old else np.flatnonzero(~fitted):
        fresh = noise() / np.sqrt(1 - rho**2) if place or stationary else first
        left = rho ** (periods[place] - periods[place - 1]) if place else 0 * rho
        values[:, place, old:] = left * values[:, place - 1, old:] + np.sqrt(1 - left**2) * fresh[:, old:]
        if not fitted[place]:
            later = places[places > place][:1]
            right = rho ** (periods[later[0]] - periods[place]) if len(later) else 0 * rho
            before, after = values[:, place - 1, :old], values[:, later[0] if len(later) else place, :old]
            centre, shared = left * (1 - right**2) * before + right * (1 - left**2) * after, 1 - (left * right) ** 2
            values[:, place, :old] = centre / shared + np.sqrt((1 - left**2) * (1 - right**2) / shared) * fresh[:, :old]
    return values


@float64
def _spatial_noise(space: Leroux, rho: np.ndarray, generator: Any) -> np.ndarray:
    """Draws with neighbouring values of ρ share their mean, and so one factorisation."""
    order, noise = np.argsort(rho), np.empty((len(rho), space.size))
    batches = np.array_split(order, -(-len(rho) // _SHARING_A_CORRELATION))
    for key, batch in zip(keys(int(generator.integers(2**31)), len(batches)), batches, strict=True):
        noise[batch] = np.asarray(_leroux_draws(key, space, rho[batch].mean()))[: len(batch)]
    return noise


@compiled()
def _leroux_draws(key: jax.Array, space: Leroux, rho: Any) -> jax.Array:
    return space.factorised([1.0, rho]).draw(substream(key, 0), _SHARING_A_CORRELATION)
