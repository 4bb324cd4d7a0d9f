"""The arrays that the samplers and EM work on, and the steps that they share.

Cells are indexed [series, period], agents' moments [agent, series, period] and weights
[coefficient, cluster, period], with the intercept first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.compiling.padding import padded_length
from countzoo.inference.samplers import ffbs
from countzoo.likelihoods.pure.gamma import gamma_draw
from countzoo.models.synthesis.agents.collect import Forecasts

Values = Any
"""A NumPy array on the way into a kernel, and a JAX array inside it."""
NOISE = jnp.float32
"""Random numbers are made in single precision, which halves the cost of a sweep; arithmetic is double."""


class Prior(NamedTuple):
    """`noisy` says whether there is intercept noise. `step_sd` replaces the discount by explicit evolution.

    `evidence` is how much a period counts towards the clusters and their paths.
    """

    mean: Values
    sd: Values
    noise_sd: Values
    noise_dof: Values
    concentration: Values
    discount: Values
    noisy: Values
    step_sd: Values
    evidence: Values

    def conjugate(self, scaled: Array | bool) -> ffbs.Conjugate:
        unit = jnp.where(scaled, self.noise_sd, 1.0)
        return ffbs.Conjugate(
            (unit / self.sd) ** 2, self.noise_dof * self.noise_sd**2, self.noise_dof, jnp.asarray(scaled)
        )


class Window(NamedTuple):
    """The periods up to a forecast origin. Those before `first` are padding, and hold no data."""

    counts: Values
    observed: Values
    means: Values
    variances: Values
    first: Values
    prior: Prior


class State(NamedTuple):
    """`information` is the filter's precision of the latest weights, [cluster, coefficient, coefficient],
    and `dof` the degrees of freedom of the latest noise variance. `accepted` is the share of Metropolis
    corrections passed in the last sweep, for log means, labels and weights.
    """

    labels: Values
    weights: Values
    noise_variance: Values
    log_mean: Values
    factors: Values
    information: Values
    dof: Values
    accepted: Values


class WeightRegression(NamedTuple):
    """What the weights are fitted to. If `scaled`, the precisions are relative to an unknown one."""

    factors: Values
    response: Values
    precision: Values
    scaled: Values

    def terms(self, prior: Prior) -> Array:
        """Each cell's cross-products, with the prior mean of the weights taken out of the response."""
        residual = self.response - combine(prior.mean, self.factors)
        rows = jnp.concatenate([jnp.ones_like(residual)[None], self.factors, residual[None]])
        return prior.evidence * ffbs.cross_products(rows, self.precision)


class WeightPaths(NamedTuple):
    weights: Array
    noise_variance: Array
    information: Array
    dof: Array


def window_length(periods: int) -> int:
    """Windows of similar length share one compilation."""
    return padded_length(periods, 16, 8)


def padded(values: np.ndarray, periods: int, length: int, fill: float) -> np.ndarray:
    """The first `periods` periods, at the end of an array of this `length`."""
    widths = [(0, 0)] * (values.ndim - 1) + [(length - periods, 0)]
    return np.pad(values[..., :periods], widths, constant_values=fill)


def window_of(counts: np.ndarray, agents: Forecasts, periods: int, length: int, prior: Prior) -> Window:
    """The first `periods` of the synthesis. Nothing later is in the window, so no sampler can see it."""
    counts = padded(np.where(agents.available, counts, np.nan), periods, length, np.nan)
    means, variances = padded(agents.means, periods, length, 0.0), padded(agents.variances, periods, length, 1.0)
    return Window(np.nan_to_num(counts), ~np.isnan(counts), means, variances, np.int32(length - periods), prior)


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, NOISE).astype(float)


def uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, NOISE).astype(float)


def combine(weights: Array, factors: Array) -> Array:
    return sum((weights[place + 1] * factors[place] for place in range(len(factors))), weights[0])


def spread(weights: Array, variances: Array) -> Array:
    """The variance that the agents' own uncertainty gives to the combination."""
    return sum(
        (weights[place + 1] ** 2 * variances[place] for place in range(1, len(variances))),
        weights[1] ** 2 * variances[0],
    )


def by_cluster(values: Array, labels: Array, clusters: int) -> Array:
    """Sums over the members of each cluster, for values[..., series, period]."""
    moved = jnp.moveaxis(values, -2, 0)
    return jnp.moveaxis(jax.ops.segment_sum(moved, labels, clusters), 0, -2)


def cluster_sizes(labels: Array, clusters: int) -> Array:
    return jnp.sum(labels[:, None] == jnp.arange(clusters), axis=0).astype(float)


def draw_log_shares(key: Array, labels: Array, clusters: int, concentration: Array) -> Array:
    """The logs of the mixing proportions given the labels, up to a constant."""
    return jnp.log(gamma_draw(key, cluster_sizes(labels, clusters) + concentration, NOISE))


def choose(uniform: Array, scores: Array) -> Array:
    """A label for each series from log probabilities [cluster, series]."""
    total = jnp.cumsum(jnp.exp(scores - jnp.max(scores, axis=0)), axis=0)
    return jnp.sum(total[:-1] <= uniform * total[-1], axis=0).astype(jnp.int32)


def label_scores(window: Window, weights: Array, noise_variance: Array, site: Array, precision: Array) -> Array:
    """The log density of each series' Gaussian pseudo-observations in each cluster, [cluster, series].

    The agents' factors and the intercept noise are integrated out.
    """
    each = weights[:, :, None]
    inflation = 1 + precision * (spread(each, window.variances) + noise_variance[:, None])
    misfit = precision * (site - combine(each, window.means)) ** 2 / inflation
    # Logarithms are the main cost, so four periods share one.
    a, b, c, d = jnp.split(inflation, 4, axis=-1)
    return -window.prior.evidence * (jnp.sum(misfit, axis=-1) + jnp.sum(jnp.log(a * b * c * d), axis=-1)) / 2


def draw_paths(key: Array, terms: Array, prior: Prior, scaled: Array | bool) -> WeightPaths:
    """Every cluster's weights and noise variance under the discount, from its members' summed terms."""
    conjugate, sums = prior.conjugate(scaled), ffbs.discounted(terms, prior.discount)
    filtered = ffbs.forward(sums, conjugate)
    gamma_key, normal_key = jax.random.split(key)
    precision = jnp.where(scaled, draw_precision(gamma_key, filtered.dof, filtered.squares, prior.discount), 1.0)
    noise = normals(normal_key, (len(prior.mean), *precision.shape))
    weights = prior.mean[:, None, None] + ffbs.backward_coefficients(noise, filtered, precision, prior.discount)
    information = latest_information(sums, conjugate) * precision[:, -1, None, None]
    return WeightPaths(weights, jnp.where(scaled, 1 / precision, 0.0), information, filtered.dof[:, -1])


def draw_precision(key: Array, dof: Array, squares: Array, discount: Array) -> Array:
    gammas = gamma_draw(key, ffbs.fresh_share(dof, discount) * dof / 2, NOISE)
    return ffbs.backward_precision(gammas, squares, discount)


def latest_information(sums: Array, conjugate: ffbs.Conjugate) -> Array:
    return jnp.moveaxis(ffbs.unpack(sums[..., -1])[:-1, :-1], -1, 0) + jnp.diag(conjugate.ridge)


def draw_factors(
    noise: Array, means: Array, variances: Array, weights: Array, response: Array, error_variance: Array
) -> Array:
    """Factors given that their combination, plus an error, is `response`. `noise` has a row per weight."""
    free = means + jnp.sqrt(variances) * noise[1:]
    gap = response - combine(weights, free) - jnp.sqrt(error_variance) * noise[0]
    return free + variances * weights[1:] * (gap / (spread(weights, variances) + error_variance))
