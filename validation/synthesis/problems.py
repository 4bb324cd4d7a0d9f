"""Simulated problems with a known truth, written in NumPy apart from the library's own code."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import countzoo as cz
from countzoo.inference.running.runtime import float64, keys
from countzoo.models.synthesis.chain import Kernel
from countzoo.models.synthesis.window import Prior, State, Window


def model_of(counts: np.ndarray, means: np.ndarray, variances: np.ndarray, **options: Any) -> cz.Synthesis:
    """A synthesis of counts[series, period] from the first period on, with agents a, b, ... given as a table."""
    size, length = counts.shape
    cells = pd.DataFrame(
        {"id": np.repeat([f"s{place:03d}" for place in range(size)], length), "t": np.tile(range(length), size)}
    )
    agents = pd.concat(
        cells.assign(agent=name, mean=mean.ravel(), variance=variance.ravel())
        for name, mean, variance in zip("abcdefgh", means, variances, strict=False)
    )
    return cz.Synthesis(
        cells.assign(y=counts.ravel()), count="y", series="id", time="t", agents=agents, start=0, **options
    )


def agent_moments(
    rng: np.random.Generator, level: float, agents: int, size: int, length: int, error: float = 0.35
) -> tuple[np.ndarray, np.ndarray]:
    """Agents that follow one wave, each with its own errors."""
    wave = 0.5 * np.sin(np.arange(length) / 5 + rng.uniform(0, 6, (size, 1)))
    means = np.log(level) + wave + rng.normal(0, error, (agents, size, length))
    return means, rng.uniform(0.005, 0.02, means.shape)


def planted(
    seed: int, level: float, size: int, length: int, noise_sd: float, error: float = 0.35
) -> tuple[np.ndarray, ...]:
    """Counts, four agents' moments, and labels. Each of three clusters gives 0.7 to one agent and 0.1 to the rest.

    The last period's counts are blank.
    """
    rng, labels = np.random.default_rng(seed), np.arange(size) % 3
    means, variances = agent_moments(rng, level, 4, size, length + 1, error)
    weights = (0.1 + 0.6 * np.eye(4)[:, labels])[..., None]
    log_mean = np.sum(weights * rng.normal(means, np.sqrt(variances)), axis=0) + rng.normal(
        0, noise_sd, means.shape[1:]
    )
    counts = np.where(np.arange(length + 1) < length, rng.poisson(np.exp(log_mean)), np.nan)
    return counts, means, variances, labels


def from_prior(rng: np.random.Generator, window: Window, kernel: Kernel) -> State:
    """A draw from a generative prior: one with explicit evolution, or with a discount of 1."""
    prior, clusters, (size, length) = window.prior, kernel.clusters, window.counts.shape
    shares = rng.dirichlet(np.full(clusters, prior.concentration))
    labels = rng.choice(clusters, size, p=shares) if kernel.clustered else np.arange(size) % clusters
    variance = prior.noisy * prior.noise_dof * prior.noise_sd**2 / rng.chisquare(prior.noise_dof, (clusters, 1))
    offsets = prior.sd[:, None, None] * rng.normal(size=(len(prior.sd), clusters, 1)) + np.zeros(length)
    if prior.step_sd is not None:
        steps = prior.step_sd[:, None, None] * rng.normal(size=offsets.shape) * (np.arange(length) > window.first)
        offsets += np.cumsum(steps, axis=-1)
    elif prior.noisy and kernel.dispersion is None:
        offsets *= np.sqrt(variance) / prior.noise_sd
    weights, variance = prior.mean[:, None, None] + offsets, variance + np.zeros(length)
    factors = rng.normal(window.means, np.sqrt(window.variances))
    log_mean = rng.normal(weights[0, labels] + np.sum(weights[1:, labels] * factors, axis=0), np.sqrt(variance[labels]))
    information = np.zeros((clusters, len(weights), len(weights)))
    return State(
        labels.astype(np.int32), weights, variance, log_mean, factors, information, np.zeros(clusters), np.ones(3)
    )


class Case(NamedTuple):
    variant: str
    evolution: float | None = None
    dispersion: float | None = None


@float64
def geweke_scores(case: Case, chains: int, steps: int, length: int = 16) -> pd.Series:
    """Geweke, "Getting it right: joint distribution tests of posterior simulators".

    Chains start from the prior, then alternate a step of the sampler with new counts. Gives the z-score
    of each statistic's mean over these independent chains against its mean under the prior.
    """
    rng, size, first = np.random.default_rng(0), 10, length - 4
    observed = (np.arange(length) >= first) & (rng.random((size, length)) < 0.9)
    observed[:, -1] = True
    means, variances = rng.normal(0.7, 0.6, (4, size, length)), rng.uniform(0.05, 0.4, (4, size, length))
    step_sd = None if case.evolution is None else np.full(5, case.evolution)
    scalars = map(np.float64, (0.4, 10, 0.2, 1))
    mean, noisy = np.array([0, 0.25, 0.25, 0.25, 0.25]), np.bool_(case.variant == "mbps3")
    prior = Prior(mean, np.full(5, 0.2), *scalars, noisy, step_sd, np.float64(1))
    window = Window(np.zeros((size, length)), observed, means, variances, np.int32(first), prior)
    kernel = Kernel(case.variant, size, 1, case.dispersion)

    def counts(state: State) -> np.ndarray:
        mixing = 1.0 if case.dispersion is None else rng.gamma(case.dispersion, 1 / case.dispersion, observed.shape)
        return rng.poisson(mixing * np.exp(observed * state.log_mean)) * observed * 1.0

    def statistics(state: State, seen: np.ndarray) -> dict[str, float]:
        own, log_mean = state.weights[:, state.labels], state.log_mean[:, -1]
        offsets = own[..., -1] - prior.mean[:, None]
        noise = log_mean - own[0, :, -1] - np.sum(own[1:, :, -1] * state.factors[..., -1], axis=0)
        return {
            "clusters": len(set(state.labels)),
            "pairs together": np.mean(state.labels == state.labels[:, None]),
            "intercept": offsets[0].mean(),
            "weights": offsets[1:].mean(),
            "weights²": np.mean(offsets**2),
            "steps²": np.mean((own[..., -1] - own[..., -2]) ** 2),
            "noise variance": state.noise_variance[state.labels, -1].mean(),
            "noise²": np.mean(noise**2),
            "factors²": np.mean((state.factors - means)[..., -1] ** 2 / variances[..., -1]),
            "log mean": log_mean.mean(),
            "log mean²": np.mean(log_mean**2),
            "residual²": np.mean((np.log1p(seen[:, -1]) - log_mean) ** 2),
        }

    direct = pd.DataFrame(
        statistics(state := from_prior(rng, window, kernel), counts(state)) for _ in range(10 * chains)
    )
    visited = []
    for chain in range(chains):
        state = from_prior(rng, window, kernel)
        for key in keys(chain, 3 * steps).reshape(-1, 3, 2):
            seen = counts(state)
            state = State(*map(np.asarray, kernel.step(key, state, window._replace(counts=seen))))
            visited.append(statistics(state, seen))
    averages = pd.DataFrame(visited).groupby(np.arange(chains).repeat(steps)).mean()
    varying = direct.std() > 1e-12
    return ((averages.mean() - direct.mean()) / np.hypot(averages.sem(), direct.sem()))[varying]


def gaps_between(one: Any, other: Any) -> pd.DataFrame:
    """Two posteriors' means and deviations, and the gap between the means in Monte Carlo errors."""
    first, second = one.summary(), other.summary()
    error = np.sqrt(first["se"] ** 2 / first["ess_bulk"] + second["se"] ** 2 / second["ess_bulk"])
    columns = {"mean": first["estimate"], "other mean": second["estimate"], "sd": first["se"], "other sd": second["se"]}
    return pd.DataFrame(columns | {"z": (first["estimate"] - second["estimate"]) / error})
