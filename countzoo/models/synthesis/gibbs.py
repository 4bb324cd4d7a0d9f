"""The Polya-gamma Gibbs sampler for BPS, MBPS1 and MBPS3, corrected to the exact Poisson likelihood.

Each count's Poisson likelihood is a surrogate, which Polya-gamma variables make Gaussian, times a
`remainder` close to 1. A step draws from the surrogate's conditional and is accepted by the ratio of
remainders. The surrogate is a negative binomial whose size follows the count, raised to the power that
restores the Poisson curvature. So steps are as long at a count of 10 as at 5,000.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.inference.samplers import ffbs
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.likelihoods.pure.gamma import gamma_draw
from countzoo.likelihoods.pure.polya_gamma import polya_gamma_draw
from countzoo.models.synthesis.window import (
    NOISE,
    State,
    WeightPaths,
    WeightRegression,
    Window,
    by_cluster,
    choose,
    combine,
    draw_factors,
    draw_log_shares,
    draw_paths,
    label_scores,
    normals,
    spread,
    uniforms,
)

_SIZE_PER_COUNT = 20.0


class _Surrogate(NamedTuple):
    """The log likelihood successes × ψ − trials × log(1 + exp ψ), with ψ = log mean − log size."""

    size: Array
    log_size: Array
    successes: Array
    trials: Array


class _Sites(NamedTuple):
    """Gaussian pseudo-observations of the log means. A blank count has precision 0."""

    value: Array
    precision: Array


def _surrogate(counts: Array) -> _Surrogate:
    size = _SIZE_PER_COUNT * (counts + 1)
    power = 1 + counts / size
    return _Surrogate(size, jnp.log(size), power * counts, power * (counts + size))


def _remainder(window: Window, surrogate: _Surrogate, log_mean: Array) -> Array:
    mean = jnp.exp(log_mean)
    rest = (window.counts - surrogate.successes) * log_mean - mean
    return jnp.where(window.observed, rest + surrogate.trials * jnp.log(1 + mean / surrogate.size), 0.0)


@compiled(static=["clustered"])
def advance(
    key: Array,
    state: State,
    regression: WeightRegression,
    labels: Array,
    window: Window,
    span: Array,
    *,
    clustered: bool,
) -> tuple[State, WeightRegression]:
    """Run the half-sweeps from span[0] up to span[1]. Even ones update the series, and odd ones the clusters.

    A span that starts with the clusters needs the `regression` that the one before it left, and takes
    `labels` from `partition.regroup` on it. That call stands apart so that it compiles only once.
    """
    key, surrogate, noisy = splitmix_key(key), _surrogate(window.counts), window.prior.noisy

    def series(key: Array, state: State, *_: object) -> tuple[State, WeightRegression, Array]:
        site_key, cell_key = jax.random.split(key)
        omega = polya_gamma_draw(site_key, surrogate.trials, state.log_mean - surrogate.log_size, 1, NOISE)
        value = surrogate.log_size + (surrogate.successes - surrogate.trials / 2) / omega
        sites = _Sites(value, omega * window.observed)
        state = _update_series(cell_key, state, window, surrogate, sites, clustered)
        response, precision = (
            jnp.where(noisy, state.log_mean, value),
            jnp.where(noisy, window.observed, sites.precision),
        )
        return state, WeightRegression(state.factors, response, precision, noisy), state.labels

    def clusters(
        key: Array, state: State, regression: WeightRegression, labels: Array
    ) -> tuple[State, WeightRegression, Array]:
        return _update_clusters(key, state, window, surrogate, regression, labels), regression, labels

    def half(number: Array, carried: tuple[State, WeightRegression, Array]) -> tuple[State, WeightRegression, Array]:
        return lax.cond(number % 2 == 0, series, clusters, jax.random.fold_in(key, number), *carried)

    return lax.fori_loop(span[0], span[1], half, (state, regression, labels))[:2]


def _update_series(
    key: Array, state: State, window: Window, surrogate: _Surrogate, sites: _Sites, clustered: bool
) -> State:
    """Labels, log means and factors, given the clusters' paths."""
    share_key, normal_key, uniform_key = jax.random.split(key, 3)
    (size, length), clusters = window.counts.shape, len(state.dof)
    noise, chance = (
        normals(normal_key, (len(state.weights) + 1, size, length)),
        uniforms(uniform_key, (size, length + 2)),
    )

    def conditional(labels: Array) -> tuple[Array, Array]:
        weights = state.weights[:, labels]
        mean, variance = (
            combine(weights, window.means),
            spread(weights, window.variances) + state.noise_variance[labels],
        )
        variance /= 1 + sites.precision * variance
        return mean + variance * sites.precision * (sites.value - mean), jnp.sqrt(variance)

    labels, log_mean, kept = state.labels, state.log_mean, jnp.ones(())
    centre, sd = conditional(labels)
    remainder = _remainder(window, surrogate, log_mean)
    if clustered:
        shares = draw_log_shares(share_key, labels, clusters, window.prior.concentration)
        scores = label_scores(window, state.weights, state.noise_variance, *sites)
        proposed = choose(chance[:, -1], shares[:, None] + scores)
        new_centre, new_sd = conditional(proposed)
        # A log mean keeps its rank in its conditional distribution, so the remainder hardly changes.
        moved = new_centre + new_sd * (log_mean - centre) / sd
        new_remainder = _remainder(window, surrogate, moved)
        accept = jnp.log(chance[:, -2]) < jnp.sum(new_remainder - remainder, axis=1)
        labels, kept = jnp.where(accept, proposed, labels), jnp.mean(accept, dtype=float)
        log_mean, centre, sd, remainder = (
            jnp.where(accept[:, None], new, old)
            for new, old in ((moved, log_mean), (new_centre, centre), (new_sd, sd), (new_remainder, remainder))
        )
    fresh = centre + sd * noise[-1]
    new_remainder = _remainder(window, surrogate, fresh)
    accept = chance[:, :length] < jnp.exp(new_remainder - remainder)
    log_mean = jnp.where(accept, fresh, log_mean)
    factors = draw_factors(
        noise[:-1], window.means, window.variances, state.weights[:, labels], log_mean, state.noise_variance[labels]
    )
    accepted = jnp.stack([jnp.sum(accept & window.observed) / jnp.sum(window.observed), kept, kept])
    return state._replace(labels=labels, log_mean=log_mean, factors=factors, accepted=accepted)


def _update_clusters(
    key: Array, state: State, window: Window, surrogate: _Surrogate, regression: WeightRegression, labels: Array
) -> State:
    """The clusters' paths under the proposed `labels`, given the factors.

    With intercept noise they are conjugate given the log means. Without it they are drawn given the
    sites, which moves the log means and so needs the Metropolis correction.
    """
    path_key, accept_key = jax.random.split(key)
    prior, clusters = window.prior, len(state.dof)
    terms = by_cluster(regression.terms(prior), labels, clusters)
    if prior.step_sd is None:
        paths = draw_paths(path_key, terms, prior, prior.noisy)
    else:
        paths = _explicit_paths(path_key, terms, state, window)

    def corrected() -> tuple[Array, Array]:
        log_mean = combine(paths.weights[:, labels], state.factors)
        change = _remainder(window, surrogate, log_mean) - _remainder(window, surrogate, state.log_mean)
        gains = jnp.sum(by_cluster(change, labels, clusters), axis=1)
        chance = jnp.log(uniforms(accept_key, (clusters + 1,)))
        # Clusters that exchanged members stand or fall together.
        before, after = (part[:, None] == jnp.arange(clusters) for part in (state.labels, labels))
        linked = jnp.any(before != after, axis=0)
        accept = jnp.where(linked, chance[-1] < jnp.sum(jnp.where(linked, gains, 0.0)), chance[:-1] < gains)
        return accept, jnp.where(accept[labels, None], log_mean, state.log_mean)

    accept, log_mean = lax.cond(prior.noisy, lambda: (jnp.ones(clusters, bool), state.log_mean), corrected)
    return State(
        jnp.where(accept[labels], labels, state.labels),
        jnp.where(accept[:, None], paths.weights, state.weights),
        paths.noise_variance,
        log_mean,
        state.factors,
        paths.information,
        paths.dof,
        state.accepted.at[2].set(jnp.mean(accept[labels], dtype=float)),
    )


def _explicit_paths(key: Array, terms: Array, state: State, window: Window) -> WeightPaths:
    """Random-walk weights given the noise variance, which is constant in time, and then that variance."""
    normal_key, gamma_key = jax.random.split(key)
    prior = window.prior
    precise = terms / jnp.where(prior.noisy, state.noise_variance, 1.0)
    draw = jax.vmap(ffbs.random_walk_path, (1, 1, None, None, None), 1)
    offsets = draw(normals(normal_key, state.weights.shape), precise, prior.sd, prior.step_sd, window.first)
    contrast = jnp.concatenate([offsets, -jnp.ones_like(offsets[:1])])
    squares = jnp.einsum("akt,abkt,bkt->k", contrast, ffbs.unpack(terms), contrast)
    dof = prior.noise_dof + jnp.sum(terms[-1], axis=-1)
    variance = (prior.noise_dof * prior.noise_sd**2 + squares) / (2 * gamma_draw(gamma_key, dof / 2, NOISE))
    noise_variance = jnp.broadcast_to(jnp.where(prior.noisy, variance, 0.0)[:, None], state.noise_variance.shape)
    return WeightPaths(prior.mean[:, None, None] + offsets, noise_variance, state.information, dof)
