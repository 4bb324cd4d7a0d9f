"""From draws of the latest weights to forecasts of counts. Draws lie along the first axis."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from countzoo.models.synthesis.agents.collect import Forecasts
from countzoo.models.synthesis.window import Prior
from countzoo.results.laws import poisson_counts

_LEAST_DRAWS = 2000
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class Latest(NamedTuple):
    """The last period of each draw: labels [series], weights [cluster, coefficient], and the rest as in State."""

    labels: np.ndarray
    weights: np.ndarray
    noise_variance: np.ndarray
    information: np.ndarray
    dof: np.ndarray


class Predictive(NamedTuple):
    """Given a draw, a count is Poisson with a Normal(`centre`, `variance`) log mean.

    `expected` is the count's mean if the weights and the noise variance stay as they are at the origin.
    """

    centre: np.ndarray
    variance: np.ndarray
    expected: np.ndarray


def log_moments(
    weights: np.ndarray, noise_variance: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the log mean, with coefficients and agents on the first axis."""
    return weights[0] + np.sum(weights[1:] * means, axis=0), noise_variance + np.sum(
        weights[1:] ** 2 * variances, axis=0
    )


def path_moments(
    labels: np.ndarray, weights: np.ndarray, noise_variance: np.ndarray, agents: Forecasts, shared: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`log_moments` [series, period] from the clusters' paths, which stay level after their last period."""
    periods = np.minimum(np.arange(agents.means.shape[-1]), weights.shape[-1] - 1)
    moments = _pooled(labels, agents.means, agents.variances) if shared else (agents.means, agents.variances)
    centre, variance = log_moments(weights[..., periods][:, labels], noise_variance[:, periods][labels], *moments)
    return np.where(agents.available, centre, np.nan), variance


def _pooled(labels: np.ndarray, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moments [agent, series, ...] of the product of the densities in each series' cluster."""
    totals = np.zeros((labels.max() + 1, 2, len(means), *means.shape[2:]))
    np.add.at(totals, labels, np.moveaxis(np.stack([1 / variances, means / variances]), 2, 0))
    precision, total = np.moveaxis(totals[labels], 0, 2)
    return total / precision, 1 / precision


def expected_count(centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(centre + variance / 2)


def predictive(
    rng: np.random.Generator,
    latest: Latest,
    means: np.ndarray,
    variances: np.ndarray,
    prior: Prior,
    horizon: int,
    shared: bool,
) -> Predictive:
    """Evolve each draw by `horizon` periods, and combine the agents' moments [agent, series] for that period."""
    normals, discount = rng.standard_normal(latest.weights.shape), float(prior.discount)
    noise_variance = latest.noise_variance
    if prior.step_sd is not None:
        steps = np.sqrt(horizon) * np.asarray(prior.step_sd) * normals
    else:
        roots = np.linalg.cholesky(latest.information).swapaxes(-1, -2)
        steps = np.sqrt(horizon * (1 / discount - 1)) * np.linalg.solve(roots, normals[..., None])[..., 0]
        if discount < 1:
            # As in the filter, the prior's degrees of freedom are not discounted.
            kept = prior.noise_dof + discount**horizon * np.maximum(latest.dof - prior.noise_dof, 1e-6)
            lost = np.maximum(latest.dof - kept, 1e-9)
            noise_variance = noise_variance * kept / (kept + lost) / rng.beta(kept / 2, lost / 2)
    own = np.arange(len(latest.labels))[:, None], latest.labels
    if shared:
        means, variances = np.stack([_pooled(labels, means, variances) for labels in latest.labels], axis=2)
    else:
        means, variances = means[:, None], variances[:, None]

    def combined(weights: np.ndarray, noise_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return log_moments(np.moveaxis(weights[own], -1, 0), noise_variance[own], means, variances)

    expected = expected_count(*combined(latest.weights, latest.noise_variance))
    return Predictive(*combined(latest.weights + steps, noise_variance), expected)


def draw_counts(rng: np.random.Generator, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """One count per element: NaN where the centre is, and infinite where the mean overflows."""
    with np.errstate(over="ignore"):
        mean = np.exp(centre + np.sqrt(variance) * rng.standard_normal(centre.shape))
    return poisson_counts(rng, mean)


class LognormalCounts(NamedTuple):
    """Poisson counts with mean `rate`, whose log mean is normal with this `variance`."""

    rate: np.ndarray
    variance: np.ndarray

    def draw(self, generator: np.random.Generator, rounds: int) -> np.ndarray:
        return draw_counts(
            generator, (np.log(self.rate) - self.variance / 2)[None].repeat(rounds, axis=0), self.variance
        )

    def above(self, threshold: float) -> np.ndarray:
        drawn = self.draw(np.random.default_rng(0), -(-2 * _LEAST_DRAWS // len(self.rate)))
        return np.where(np.isnan(self.rate), np.nan, np.mean(drawn > threshold, axis=0))


def forecast_counts(rng: np.random.Generator, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """At least 2,000 counts, the same number from each draw, so that tail quantiles are steady."""
    repeats = -(-_LEAST_DRAWS // len(centre))
    return draw_counts(rng, centre.repeat(repeats, axis=0), variance.repeat(repeats, axis=0))


def log_density(counts: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The Poisson-lognormal log probability, by Gauss-Hermite quadrature around the mode."""
    variance = np.maximum(variance, 1e-14)
    # Newton's steps fall steadily to the mode from this point above it.
    offset = np.minimum(variance * counts, np.log(counts + 0.5 + np.maximum(centre + 5, 0) / variance) - centre)
    offset = np.minimum(offset, np.maximum(np.log(counts + 0.5) - centre, 0.0))
    for _ in range(60):
        mean = np.exp(centre + offset)
        step = (variance * (counts - mean) - offset) / (1 + variance * mean)
        offset = offset + step
        if not (np.abs(step) > 1e-9).any():
            break
    sd = np.sqrt(variance / (1 + variance * mean))
    peak = counts * offset - mean - offset**2 / (2 * variance)
    total = sum(
        weight * np.exp(counts * point - np.exp(centre + point) - point**2 / (2 * variance) + node**2 / 2 - peak)
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True)
        for point in [offset + sd * node]
    )
    return np.log(total * sd / np.sqrt(2 * np.pi * variance)) + peak + counts * centre - gammaln(counts + 1)


def log_predictive_density(counts: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """`log_density` averaged over the draws, without underflow."""
    return logsumexp(log_density(counts, centre, variance), axis=0) - np.log(len(centre))
