"""One Markov chain on one window: its start, its warm-up and its draws."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from countzoo.compiling.kernels import compiled
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.models.synthesis import gibbs, partition, plain
from countzoo.models.synthesis.predict import Latest
from countzoo.models.synthesis.window import Prior, State, WeightPaths, WeightRegression, Window, by_cluster, draw_paths

_SERIES_PER_MOVE, _MOST_MOVES_PER_SWEEP = 8, 8
_SEARCH_MOVES_PER_SERIES, _SEARCH_MOVES_PER_CLUSTER = 10, 30


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kernel:
    """Which sampler runs, and the sweeps between draws. A `dispersion` selects the paper's own."""

    variant: str
    clusters: int
    thin: int = 1
    dispersion: float | None = None

    @property
    def clustered(self) -> bool:
        return self.variant != "bps" and self.clusters > 1

    def search(self, seed: int, window: Window, labels: np.ndarray, effort: int = 1) -> np.ndarray:
        """The labels that a search from these ends on. An `effort` of 0 keeps them."""
        size = len(labels)
        labels = (np.arange(size) if self.variant == "bps" else labels % self.clusters).astype(np.int32)
        if not (effort and self.clustered):
            return labels
        moves = np.int32(effort * (_SEARCH_MOVES_PER_SERIES * size + _SEARCH_MOVES_PER_CLUSTER * self.clusters))
        key, prior = keys(seed, 1, stream=2)[0], window.prior._replace(step_sd=None)
        return np.asarray(partition.regroup(key, labels, _rough(window), prior, moves, clusters=self.clusters))

    def start(self, seed: int, window: Window, labels: np.ndarray) -> State:
        rough = _rough(window)
        paths = _first_paths(keys(seed, 1)[0], labels, rough, window.prior._replace(step_sd=None), self.clusters)
        weights, noise_variance, information, dof = jax.device_get(paths)
        noise_variance = noise_variance * bool(window.prior.noisy)
        return State(labels, weights, noise_variance, rough.response, rough.factors, information, dof, np.ones(3))

    def step(self, key: np.ndarray, state: State, window: Window) -> State:
        """One draw, from three raw keys."""
        if self.dispersion is not None:
            sweeps, dispersion, shared = np.int32(self.thin), np.float64(self.dispersion), self.variant == "mbps2"
            return plain.advance(key[0], state, window, sweeps, dispersion, clustered=self.clustered, shared=shared)
        advance = partial(gibbs.advance, clustered=self.clustered)
        unset = WeightRegression(state.factors, state.log_mean, state.log_mean, window.prior.noisy)
        if not self.clustered or window.prior.step_sd is not None:
            return advance(key[0], state, unset, state.labels, window, np.array([0, 2 * self.thin], np.int32))[0]
        state, regression = advance(
            key[0], state, unset, state.labels, window, np.array([0, 2 * self.thin - 1], np.int32)
        )
        moves = np.int32(self.thin * min(1 + len(state.labels) // _SERIES_PER_MOVE, _MOST_MOVES_PER_SWEEP))
        labels = partition.regroup(key[1], state.labels, regression, window.prior, moves, clusters=self.clusters)
        return advance(key[2], state, regression, labels, window, np.array([1, 2], np.int32))[0]


def _rough(window: Window) -> WeightRegression:
    """A Gaussian regression of the log counts on the agents' means, to start from."""
    prior, counts, variances = jax.device_get((window.prior, window.counts, window.variances))
    variance = prior.noise_sd**2 + np.tensordot(prior.mean[1:] ** 2, variances, 1) + 1 / (counts + 0.5)
    return WeightRegression(
        window.means, np.log(counts + 0.5), window.observed * prior.noise_sd**2 / variance, np.True_
    )


@compiled(static=["clusters"], quick_below=np.inf)
def _first_paths(key: Array, labels: Array, regression: WeightRegression, prior: Prior, clusters: int) -> WeightPaths:
    return draw_paths(splitmix_key(key), by_cluster(regression.terms(prior), labels, clusters), prior, True)


def run(
    kernel: Kernel, seed: int, state: State, window: Window, warmup: int, draws: int, tick: Callable[[int], Any]
) -> Iterator[State]:
    """The states after warm-up, as NumPy."""
    window = jax.device_put(window)
    for number, key in enumerate(keys(seed, 3 * (warmup + draws), stream=1).reshape(-1, 3, 2)):
        state = jax.block_until_ready(kernel.step(key, state, window))
        tick(1)
        if number >= warmup:
            yield State(*map(np.asarray, state))


def begin(kernel: Kernel, seed: int, window: Window, init: Any, chain: int) -> State:
    """The paper's sampler starts where it is told to; ours first searches from there, unless given labels."""
    effort = int(isinstance(init, str) and kernel.dispersion is None)
    return kernel.start(
        seed, window, kernel.search(seed, window, first_labels(init, chain, len(window.counts)), effort)
    )


def first_labels(init: Any, chain: int, size: int) -> np.ndarray:
    """Chains that are `dispersed` take turns to start from one cluster and from separate ones."""
    if not isinstance(init, str):
        return np.asarray(init)
    return np.arange(size) * (init == "separate" or (init == "dispersed" and chain % 2 == 1))


def default_init(kernel: Kernel) -> str:
    """The paper's sampler all but never opens a cluster, so it has to start with many."""
    return "dispersed" if kernel.dispersion is None else "separate"


def shifted(state: State, window: Window) -> State:
    """The start for a window that ends one period later. The new log means start at their counts."""

    def shift(values: Any, new: Any) -> np.ndarray:
        return np.concatenate([values[..., 1:], new[..., -1:]], axis=-1)

    return state._replace(
        weights=shift(state.weights, state.weights),
        noise_variance=shift(state.noise_variance, state.noise_variance),
        log_mean=shift(state.log_mean, np.log(window.counts + 0.5)),
        factors=shift(state.factors, window.means),
    )


def last_period(state: State) -> Latest:
    weights, noise_variance = np.array(state.weights[..., -1]).T, np.array(state.noise_variance[:, -1])
    return Latest(*map(np.asarray, (state.labels, weights, noise_variance, state.information, state.dof)))


def stacked(draws: Iterable[Latest]) -> Latest:
    return Latest(*map(np.stack, zip(*draws, strict=True)))


def child_seed(*path: int) -> int:
    """A seed that depends on these numbers alone."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0])
