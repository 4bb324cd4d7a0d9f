"""What a chain learns of a posterior's shape from its gradients, beyond the variances that warm-up estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

Gradient = Callable[[np.ndarray], np.ndarray]
"""Of a log density."""

_PROBES, _PROBE_STEP = 12, 0.02
_MOST_LEADERS = 6
_FEWEST_FOLLOWERS = 500
_LEAST_GAIN = 0.15


def first_variances(gradient: Gradient, point: np.ndarray, key: np.ndarray) -> np.ndarray:
    """One over each coordinate's curvature near `point`, and at most 1.

    With unit variances the best known parameter sets every coordinate's step, and a large model spends much of its
    time in the first hundred steps of warm-up.
    """
    signs = np.random.default_rng([*key, 1]).choice([-1.0, 1.0], (_PROBES, len(point)))
    changes = np.array([gradient(point + _PROBE_STEP * own) for own in signs]) - gradient(point)
    with np.errstate(all="ignore"):
        curvature = np.sqrt(np.mean(changes**2, axis=0)) / _PROBE_STEP
    return 1 / np.where(np.isfinite(curvature), curvature, 1.0).clip(1.0, 1e12)


class Shear(NamedTuple):
    """Coordinates in which all others follow the `leaders`, by `slopes`[leader, coordinate] from the `pivot`.

    Thousands of effects that each depend a little on a variance hold it fast between them. Once they move with it, it
    is free. The map has determinant 1, so the density needs no correction.
    """

    leaders: Any
    pivot: Any
    slopes: Any

    @classmethod
    def idle(cls, scalar: np.ndarray, wanted: bool) -> "Shear":
        """The identity, with room for some of the `scalar` coordinates to lead if there are many others."""
        count = min(int(scalar.sum()), _MOST_LEADERS) if wanted and np.sum(~scalar) >= _FEWEST_FOLLOWERS else 0
        return cls(np.arange(count), np.zeros(count), np.zeros((count, len(scalar))))

    def outward(self, point: Array) -> Array:
        """The point in the program's own coordinates."""
        if not len(self.leaders):
            return point
        return point + jnp.sum((point[self.leaders] - self.pivot)[:, None] * self.slopes, axis=0)

    def pulled_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the program's coordinates, in these."""
        return gradient + np.bincount(self.leaders, self.slopes @ gradient, len(gradient))


def fitted_shear(gradient: Gradient, draws: np.ndarray, scalar: np.ndarray, count: int) -> Shear:
    """Led by the `count` most tightly held `scalar` coordinates. It leaves the last of the `draws` where it is.

    The slopes are those of the conditional mode near the draws' mean. Each is kept as far as it steadies its leader's
    gradient over the draws, so a posterior that is far from normal keeps its coordinates.
    """
    gradients, candidates = np.array([gradient(draw) for draw in draws]), np.flatnonzero(scalar)
    held = draws[:, candidates].var(axis=0) * gradients[:, candidates].var(axis=0)
    leaders = candidates[np.argsort(-held)[:count]]
    with np.errstate(all="ignore"):
        slopes = _mode_slopes(gradient, draws.mean(axis=0), draws.std(axis=0), leaders)
        own, passed = (values - values.mean(axis=0) for values in (gradients[:, leaders], gradients @ slopes.T))
        shares = np.clip(-np.sum(own * passed, axis=0) / np.sum(passed**2, axis=0), 0.0, 1.0)
        helps = np.var(own + shares * passed, axis=0) < (1 - _LEAST_GAIN) * own.var(axis=0)
        return Shear(leaders, draws[-1, leaders], np.where(helps[:, None], shares[:, None] * slopes, 0.0))


def _mode_slopes(gradient: Gradient, centre: np.ndarray, deviations: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """[leader, coordinate], by conjugate gradients on differences, with each follower in units of its deviation."""
    from scipy.sparse.linalg import LinearOperator, cg

    size, there = len(centre), gradient(centre)
    scale = np.where(np.isin(np.arange(size), leaders), 0.0, deviations)

    def pull(move: np.ndarray) -> np.ndarray:
        step = 1e-5 / max(np.abs(move).max(), 1e-300)
        return scale * (gradient(centre + step * move) - there) / step

    curvature = LinearOperator((size, size), lambda units: -pull(scale * units), dtype=float)
    pulls = (pull(1.0 * (np.arange(size) == leader)) for leader in leaders)
    return scale * np.array([cg(curvature, own, rtol=1e-2, maxiter=100)[0] for own in pulls])
