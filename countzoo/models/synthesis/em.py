"""Classification EM for the posterior mode of the paths, with a Gaussian approximation to each log mean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.algebra.lapack import one_at_a_time
from countzoo.compiling.kernels import compiled
from countzoo.inference.optimisers.status import CONVERGED, NON_FINITE, STEP_LIMIT
from countzoo.inference.resampling.bootstrap import Replicate, Sums, scored
from countzoo.inference.samplers import ffbs
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.models.synthesis.window import (
    Values,
    WeightRegression,
    Window,
    by_cluster,
    cluster_sizes,
    combine,
    label_scores,
    latest_information,
    spread,
)

_MAX_STEPS, _TOLERANCE = 3000, 1e-5
_RELABEL_FROM, _RELABEL_UNTIL = 5, 30
"""Discounting gives EM no single objective, so labels could cycle for ever if they were left free."""


class Estimate(NamedTuple):
    labels: Values
    weights: Values
    noise_variance: Values


class Outcome(NamedTuple):
    """`params` are the latest weights and noise variance, averaged over the series. `covariance` and
    `noise_error` are the sampling variances of each cluster's.
    """

    estimate: Estimate
    params: Array
    covariance: Array
    noise_error: Array
    status: Array
    steps: Array


class ScoredCells(NamedTuple):
    """The cells that a bootstrap scores, with their agents' moments. Those not `known` have no prediction."""

    series: Values
    periods: Values
    known: Values
    means: Values
    variances: Values


class _Progress(NamedTuple):
    estimate: Estimate
    log_mean: Array
    uncertainty: Array
    change: Array
    steps: Array


@compiled()
def maximise(start: Estimate, window: Window, relabel: Array) -> Outcome:
    clusters = len(start.noise_variance)

    def step(now: _Progress) -> _Progress:
        labels, weights, noise_variance = now.estimate
        # The site of the Gaussian that is nearest to each log mean's posterior.
        rate = jnp.exp(now.log_mean + now.uncertainty / 2)
        site, precision = now.log_mean + window.counts / rate - 1, window.observed * rate

        def best_labels() -> Array:
            scores = label_scores(window, weights, noise_variance, site, precision)
            return jnp.argmax(scores + jnp.log(cluster_sizes(labels, clusters))[:, None], axis=0).astype(jnp.int32)

        free = relabel & (now.steps >= _RELABEL_FROM) & (now.steps < _RELABEL_UNTIL)
        labels = lax.cond(free, best_labels, lambda: labels)
        own, noise = weights[:, labels], noise_variance[labels]
        centre, variance = combine(own, window.means), spread(own, window.variances) + noise
        gain = precision / (1 + precision * variance)
        pull = gain * (site - centre)
        estimate = Estimate(
            labels,
            _weights(now.estimate._replace(labels=labels), window, site, precision, gain, pull),
            _noise_variance(labels, window, noise + noise**2 * (pull**2 - gain), clusters),
        )
        move = window.observed * jnp.clip(centre + variance * pull - now.log_mean, -1.0, 1.0)
        drift = combine(estimate.weights[:, labels], window.means) - centre
        widening = jnp.sqrt(estimate.noise_variance[labels]) - jnp.sqrt(noise)
        change = jnp.max(window.observed * (jnp.abs(move) + jnp.abs(drift) + jnp.abs(widening)))
        uncertainty = (now.uncertainty + window.observed * variance * (1 - variance * gain)) / 2
        return _Progress(estimate, now.log_mean + move, uncertainty, change, now.steps + 1)

    first = _Progress(start, jnp.log(window.counts + 0.5), jnp.zeros_like(window.counts), jnp.ones(()), jnp.int32(0))
    end = lax.while_loop(lambda now: (now.change > _TOLERANCE) & (now.steps < _MAX_STEPS), step, first)
    status = jnp.select([end.change <= _TOLERANCE, jnp.isfinite(end.change)], [CONVERGED, STEP_LIMIT], NON_FINITE)
    labels, weights, noise_variance = end.estimate
    params = jnp.mean(jnp.concatenate([weights[..., -1], noise_variance[None, :, -1]])[:, labels], axis=1)
    return Outcome(end.estimate, params, *_sampling_variances(end, window), status, end.steps)


def _weights(estimate: Estimate, window: Window, site: Array, precision: Array, gain: Array, pull: Array) -> Array:
    """The smoothed weights, from expected cross-products with the intercept noise integrated out."""
    prior, (labels, weights, noise_variance) = window.prior, estimate
    reach = window.variances * weights[1:, labels]
    noise = noise_variance[labels]
    precision = precision / (1 + precision * noise)
    if prior.step_sd is None:
        precision *= jnp.where(prior.noisy, noise, 1.0)
    terms = WeightRegression(window.means + reach * pull, site, precision, prior.noisy).terms(prior)

    # The factors' conditional covariance is diag(variances) − gain × reach reach'.
    loadings = jnp.eye(len(weights) + 1, len(reach), -1).at[-1].set(-prior.mean[1:])
    one, other = np.triu_indices(len(loadings))
    known = ffbs.cross_products(jnp.tensordot(loadings, reach, 1), gain)[:-1]
    unknown = jnp.tensordot(loadings[one] * loadings[other], window.variances, 1)
    terms = by_cluster(terms.at[:-1].add(prior.evidence * precision * (unknown - known)), labels, len(noise_variance))

    if prior.step_sd is None:
        filtered = ffbs.forward(ffbs.discounted(terms, prior.discount), prior.conjugate(prior.noisy))
        offsets = ffbs.backward_coefficients(jnp.zeros_like(weights), filtered, 1.0, prior.discount)
    else:
        smooth = jax.vmap(ffbs.random_walk_path, (1, 1, None, None, None), 1)
        offsets = smooth(jnp.zeros_like(weights), terms, prior.sd, prior.step_sd, window.first)
    return prior.mean[:, None, None] + offsets


def _noise_discount(window: Window) -> Array | float:
    return window.prior.discount if window.prior.step_sd is None else 1.0


def _noise_variance(labels: Array, window: Window, squares: Array, clusters: int) -> Array:
    prior, discount = window.prior, _noise_discount(window)
    seen = prior.evidence * window.observed * jnp.stack([jnp.ones_like(squares), squares])
    count, total = ffbs.discounted(by_cluster(seen, labels, clusters), discount)
    halves = ffbs.fresh_share(count, discount) * (prior.noise_dof + count) / 2
    return prior.noisy / ffbs.backward_precision(halves, prior.noise_dof * prior.noise_sd**2 + total, discount)


def _sampling_variances(end: _Progress, window: Window) -> tuple[Array, Array]:
    """From the filtered information of the sites, with the factors and the noise integrated out."""
    prior, (labels, weights, noise_variance) = window.prior, end.estimate
    variance = spread(weights[:, labels], window.variances) + noise_variance[labels]
    gain = window.observed / (variance + jnp.exp(-end.log_mean - end.uncertainty / 2))
    terms = by_cluster(
        WeightRegression(window.means, end.log_mean, gain, prior.noisy).terms(prior), labels, len(noise_variance)
    )
    latest = jnp.where(prior.noisy, noise_variance[:, -1], 1.0)
    if prior.step_sd is None:
        sums = ffbs.discounted(terms, prior.discount) * latest[:, None]
        information = latest_information(sums, prior.conjugate(prior.noisy)) / latest[:, None, None]
        covariance = jax.vmap(one_at_a_time(jnp.linalg.inv))(information)
    else:
        filtering = jax.vmap(ffbs.random_walk_filter, (0, None, None, None))
        matrices = ffbs.unpack(terms).transpose(2, 3, 0, 1)
        covariance = filtering(matrices, prior.sd, prior.step_sd, window.first)[1][:, -1]
    squares = by_cluster(prior.evidence * gain**2, labels, len(latest))
    information = ffbs.discounted(squares, _noise_discount(window))[:, -1]
    return covariance, 2 / (information + prior.noise_dof / latest**2)


def replicate(key: Array, shared: tuple[Estimate, Window, ScoredCells, Array, Sums | None]) -> Replicate:
    """One refit to counts simulated from the fit. `reported` are the places of the model's own parameters."""
    truth, window, rows, reported, sums = shared
    normal_key, count_key = jax.random.split(splitmix_key(key))
    own = truth.weights[:, truth.labels]
    sd = jnp.sqrt(spread(own, window.variances) + truth.noise_variance[truth.labels])
    counts = poisson_draw(count_key, jnp.exp(combine(own, window.means) + sd * jax.random.normal(normal_key, sd.shape)))
    outcome = maximise(truth, window._replace(counts=jnp.where(window.observed, counts, 0.0)), jnp.array(False))

    def expected(estimate: Estimate) -> Array:
        cells = estimate.labels[rows.series], rows.periods
        weights = estimate.weights[:, *cells]
        variance = spread(weights, rows.variances) + estimate.noise_variance[cells]
        return jnp.where(rows.known, jnp.exp(combine(weights, rows.means) + variance / 2), 1.0)

    return scored(outcome.params[reported], outcome.status, expected(outcome.estimate), expected(truth), sums)
