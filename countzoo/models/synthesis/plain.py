"""The Gibbs sampler of the paper's appendix, for every variant.

It fits a negative binomial of size `dispersion` in place of the Poisson, and draws the labels given the
factors. MBPS2, whose clusters share their factors, has no other sampler.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.inference.samplers import ffbs
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.likelihoods.pure.polya_gamma import polya_gamma_draw
from countzoo.models.synthesis.window import (
    NOISE,
    State,
    WeightRegression,
    Window,
    by_cluster,
    choose,
    cluster_sizes,
    combine,
    draw_factors,
    draw_log_shares,
    draw_paths,
    draw_precision,
    normals,
    uniforms,
)

_NO_DATA = 1e-12


@compiled(static=["clustered", "shared"])
def advance(
    key: Array, state: State, window: Window, sweeps: Array, dispersion: Array, *, clustered: bool, shared: bool
) -> State:
    """The state after `sweeps` sweeps. With `shared`, the members of a cluster have the same factors."""
    # The paper counts every period in full, at any horizon.
    prior, clusters, log_size = window.prior._replace(evidence=1.0), len(state.dof), jnp.log(dispersion)
    key, trials = splitmix_key(key), window.counts + dispersion

    def log_likelihood(log_mean: Array) -> Array:
        return window.counts * log_mean - trials * jnp.log(1 + jnp.exp(log_mean) / dispersion)

    def sweep(number: Array, state: State) -> State:
        keys = jax.random.split(jax.random.fold_in(key, number), 7)
        labels, weights = state.labels, state.weights[:, state.labels]
        omega = polya_gamma_draw(keys[0], trials, state.log_mean - log_size, 1, NOISE)
        site, precision = log_size + (window.counts - dispersion) / (2 * omega), omega * window.observed
        if shared:
            common = _common_factors(keys[1], state, window, site, precision)
            factors, noise = common[:, labels], jnp.zeros_like(site)
        else:
            draws = normals(keys[1], (len(weights) + 1, *site.shape))
            noise = prior.noisy * (state.log_mean - combine(weights, state.factors))
            error = 1 / (precision + _NO_DATA)
            factors = draw_factors(draws[:-1], window.means, window.variances, weights, site - noise, error)
            variance = state.noise_variance[labels] / (1 + precision * state.noise_variance[labels])
            noise = variance * precision * (site - combine(weights, factors)) + jnp.sqrt(variance) * draws[-1]

        terms = by_cluster(
            WeightRegression(factors, site - noise, precision, jnp.array(False)).terms(prior), labels, clusters
        )
        paths = draw_paths(keys[2], terms, prior, False)
        if not shared:
            seen = jnp.stack([jnp.ones_like(noise), noise**2]) * window.observed
            count, squares = ffbs.discounted(by_cluster(seen, labels, clusters), prior.discount)
            squares += prior.noise_dof * prior.noise_sd**2
            variance = 1 / draw_precision(keys[3], prior.noise_dof + count, squares, prior.discount)
            paths = paths._replace(noise_variance=prior.noisy * variance)

        if clustered:
            if shared:
                misfit = jnp.sum((common[:, :, None] - window.means[:, None]) ** 2 / window.variances[:, None], axis=0)
                cells = log_likelihood(combine(paths.weights, common)[:, None]) - misfit / 2
            else:
                variance = jnp.where(prior.noisy, paths.noise_variance, 1.0)[:, None]
                cells = log_likelihood(combine(paths.weights[:, :, None], factors) + noise)
                cells -= (noise**2 / variance + jnp.log(variance)) / 2
            shares = draw_log_shares(keys[4], labels, clusters, prior.concentration)
            scores = shares[:, None] + jnp.sum(jnp.where(window.observed, cells, 0.0), axis=-1)
            labels = choose(uniforms(keys[5], labels.shape), scores)
            factors = common[:, labels] if shared else factors
        log_mean = combine(paths.weights[:, labels], factors) + noise
        return State(labels, *paths[:2], log_mean, factors, *paths[2:], state.accepted)

    return lax.fori_loop(0, sweeps, sweep, state)


def _common_factors(key: Array, state: State, window: Window, site: Array, precision: Array) -> Array:
    """Each cluster's factors, under the product of its members' agent densities.

    That product is flat for an empty cluster, which borrows the densities of a random series instead.
    """
    normal_key, choice_key = jax.random.split(key)
    clusters = len(state.dof)
    total = partial(by_cluster, labels=state.labels, clusters=clusters)
    lender = (uniforms(choice_key, (clusters,)) * len(site)).astype(jnp.int32)
    empty = (cluster_sizes(state.labels, clusters) == 0)[:, None]
    variances = jnp.where(empty, window.variances[:, lender], 1 / total(1 / window.variances))
    means = jnp.where(empty, window.means[:, lender], variances * total(window.means / window.variances))
    error = 1 / (total(precision) + _NO_DATA)
    noise = normals(normal_key, state.weights.shape)
    return draw_factors(noise, means, variances, state.weights, error * total(precision * site), error)
