"""Simulated futures on arrays: from parameter draws and a history to paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from countzoo.compiling.kernels import compiled
from countzoo.inference.running.runtime import keys
from countzoo.models.arma.predict import follow_block, in_blocks
from countzoo.models.arma.recursion import Series, Structure, chance_of_zero, log_densities, log_expected
from countzoo.models.arma.simulate import walk

_IMPLAUSIBLE = 1e-3
# Beyond this share of the total from a single path, the paths' mean estimates nothing.
_DOMINANT = 0.1


class Paths(NamedTuple):
    """Arrays [path, step]. The last three are conditional on each path's earlier steps, so their averages are smooth.

    `log_density` is that of the future's own `counts`. Where a path has overflowed, its count and mean are infinite.
    """

    counts: Any
    mean: Any
    p_zero: Any
    log_density: Any

    def average(self) -> np.ndarray:
        """The mean count, and NaN where a few explosive paths decide it."""
        total = self.mean.sum(axis=0)
        settled = np.isfinite(total) & (self.mean.max(axis=0) <= max(_DOMINANT, 10 / len(self.mean)) * total)
        return np.where(settled, total / len(self.mean), np.nan)


@compiled()
def walk_block(keys: Array, structure: Structure, xs: Array, future: Series, states: Array) -> Paths:
    def one(key: Array, x: Array, state: Array) -> Paths:
        counts, predictors = walk(key, structure, x, future, state)
        lost = jnp.isnan(predictors[0])
        return Paths(
            jnp.where(future.seen & (lost | jnp.isnan(counts)), jnp.inf, counts),
            jnp.where(future.seen, jnp.where(lost, jnp.inf, jnp.exp(log_expected(predictors))), 0.0),
            jnp.where(future.seen, jnp.where(lost, 0.0, chance_of_zero(predictors, x[-1])), 1.0),
            jnp.nan_to_num(log_densities(x, future, predictors), nan=-jnp.inf, neginf=-jnp.inf),
        )

    return jax.vmap(one)(keys, xs, states)


def mixed_paths(models: Sequence[Paths]) -> Paths:
    """The models take turns, so that each gives an equal share of the paths."""
    paths = np.arange(len(models[0].counts))
    return Paths(*(np.stack(parts)[paths % len(models), paths] for parts in zip(*models, strict=True)))


def padded_steps(steps: int) -> int:
    return 8 if steps <= 8 else -(-steps // 32) * 32


def normal_draws(x: np.ndarray, covariance: np.ndarray, bounds: tuple[Any, Any], count: int, seed: Any) -> np.ndarray:
    """From the estimate's normal approximation, log-normal for the dispersion. Parameters with no variance are held."""
    known = np.flatnonzero(np.isfinite(np.diag(covariance)))
    block = covariance[np.ix_(known, known)]
    scale = np.sqrt(np.diag(block))
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    noise = np.zeros((count, len(x)))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    noise[:, known] = np.random.default_rng(seed).standard_normal((count, len(known))) @ root * scale
    # Near the Poisson, where the error exceeds the estimate, a log-normal would give dispersions of every size.
    if covariance[-1, -1] < x[-1] ** 2:
        noise[:, -1] = x[-1] * np.expm1(noise[:, -1] / x[-1])
    return (x + noise).clip(*bounds)


def simulate_paths(
    structure: Structure,
    history: Series,
    origin: int,
    future: Series,
    xs: np.ndarray,
    count: int,
    seed: int,
    *,
    screen: int = 0,
    stream: int = 0,
) -> Paths:
    """`count` paths from position `origin`, which take the parameter vectors `xs` in turn.

    With `screen`, the number of parameters, the first vector is the estimate, and vectors outside its 99.9% likelihood
    ratio region are left out. Under those the recursion may well have exploded on the observed counts.
    """
    followed = [
        jax.device_get(follow_block(structure, block, history, np.int64(origin))[1:])
        for block in in_blocks(xs, len(history.counts))
    ]
    states, loglik = (np.concatenate(parts)[: len(xs)] for parts in zip(*followed, strict=True))
    kept = np.arange(len(xs))
    if screen:
        kept = kept[(2 * (loglik[0] - loglik) <= chdtri(screen, _IMPLAUSIBLE)) | (kept == 0)]
    path_keys, pieces = keys(seed, count, stream), []
    for block in in_blocks(np.arange(count), len(future.counts)):
        chosen = kept[block % len(kept)]
        pieces.append(jax.device_get(walk_block(path_keys[block], structure, xs[chosen], future, states[chosen])))
    return Paths(*(np.concatenate(parts)[:count] for parts in zip(*pieces, strict=True)))
