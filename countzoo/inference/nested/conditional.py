"""The coefficients and effects at fixed hyperparameters: expectation propagation over rows, and skewed draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.inference.latent.field import Sites
from countzoo.inference.latent.prediction import Predictor
from countzoo.inference.latent.quadrature import gauss_hermite
from countzoo.inference.latent.structure import Latent
from countzoo.inference.nested.gaussian import Gaussian, NormalPrior
from countzoo.likelihoods.families.base import Extra, Observed

_NODES = 24
_MAX_STEPS = 60
_LARGEST_SKEW = 1.5


class Conditional(NamedTuple):
    """What stays the same from one value of the hyperparameters to the next."""

    latent: Latent
    data: Observed
    prior: NormalPrior


class Matched(NamedTuple):
    """By row, the normal marginal reweighted by likelihood / site: its moments in that normal's standard units.

    `log_mass` is the log of the mean weight, and `divergence` the Kullback-Leibler divergence from the normal.
    """

    mean: Array
    variance: Array
    skew: Array
    log_mass: Array
    divergence: Array


class Point(NamedTuple):
    """The result at one value of the hyperparameters. `log_evidence` lacks a constant.

    By row come the `sites`, the predictor's `skew` and `divergence` as in `Matched`, and the `log_predictive` density
    given all other rows. `joint_skew` is what the rows' skews add up to in each coefficient.
    """

    log_evidence: Array
    sites: Sites
    skew: Array
    divergence: Any
    log_predictive: Any
    joint_skew: Array
    converged: Array


@compiled(quick_below=np.inf)
def sites_near(theta: Array, model: Conditional, effect: Any) -> Sites:
    """The likelihood's quadratic expansion at these effects by cell or, for None, at an independent effect's mode."""
    latent, parts = model.latent, model.latent.split(theta)
    if effect is None:
        effect = latent.total(Predictor("mode").effects(latent, parts, model.data).effects)
    return _expansion(model, parts.extra, jnp.tensordot(parts.beta, latent.covariates, 1) + latent.cells.spread(effect))


@compiled(quick_below=SMALL / 3)
def propagate_rows(theta: Array, model: Conditional, start: Sites) -> Point:
    """Update all sites at once until each row's mean and variance match those under its true likelihood.

    The coefficients in `theta` play no part.
    """
    parts, seen = model.latent.split(theta), model.data.size > 0

    def step(state: tuple[Point, Array]) -> tuple[Point, Array]:
        before, steps = state
        weight, pull = before.sites
        normal = Gaussian.of(model.latent, parts.owns, model.prior, weight)
        beta, effects = normal.mean(pull)
        mean, variance = normal.predictor(beta, effects), normal.variance
        slope, deviation = pull - weight * mean, jnp.sqrt(variance)
        matched = _match(model, parts.extra, mean, deviation, slope, weight)

        new_weight = jnp.maximum(weight + (1 / jnp.clip(matched.variance, 0.25, 4.0) - 1) / variance, 0.0)
        new_pull = pull + matched.mean / deviation + (mean + deviation * matched.mean) * (new_weight - weight)
        # Quadrature cannot see far from the normal, and loses its digits where that is very narrow. Newton's step can.
        plain = (jnp.abs(matched.mean) > 2) | (variance < 1e-6)
        newton = _expansion(model, parts.extra, mean)
        share = jnp.where(steps < 8, 1.0, 0.5)
        sites = jax.tree.map(
            lambda old, new, other: seen * (old + share * (jnp.where(plain, other, new) - old)),
            before.sites,
            Sites(new_weight, new_pull),
            newton,
        )

        gap = beta - model.prior.mean
        by_effects = jnp.sum(slope * (mean - jnp.tensordot(beta, model.latent.covariates, 1)))
        squares = by_effects + gap @ model.prior.precision @ gap
        log_evidence = jnp.sum(matched.log_mass) - (normal.log_determinant + squares) / 2
        rest = jnp.maximum(1 - weight * variance, 1e-15)
        log_predictive = matched.log_mass + jnp.log(rest) / 2 - slope**2 * variance / rest / 2
        spreads = jnp.sqrt(jnp.sum(normal.root**2, axis=0))
        correlations = jnp.tensordot((normal.root / spreads).T, normal.loadings, 1) / deviation
        joint_skew = jnp.tensordot(correlations**3, matched.skew, matched.skew.ndim)
        mismatch = jnp.abs(matched.mean) + (new_weight > 0) * jnp.abs(matched.variance - 1)
        converged = (jnp.max(mismatch) < 0.02) & (jnp.abs(log_evidence - before.log_evidence) < 0.01)
        point = Point(log_evidence, sites, matched.skew, matched.divergence, log_predictive, joint_skew, converged)
        return point, steps + 1

    def unfinished(state: tuple[Point, Array]) -> Array:
        return ~state[0].converged & ~jnp.isnan(state[0].log_evidence) & (state[1] < _MAX_STEPS)

    zero = jnp.zeros_like(start.weight)
    first = Point(jnp.array(jnp.inf), start, zero, zero, zero, jnp.zeros_like(parts.beta), jnp.array(False))
    return lax.while_loop(unfinished, step, (first, jnp.int32(0)))[0]


@compiled(quick_below=SMALL / 3)
def skewed_draws(keys: Array, theta: Array, model: Conditional, sites: Sites, skew: Array) -> Any:
    """For each raw key, a draw of the coefficients and of each effect.

    A normal draw pulls at each row by what a Cornish-Fisher expansion would add to that row. To first order this gives
    all joint third cumulants, and it keeps the means.
    """
    normal = Gaussian.of(model.latent, model.latent.split(theta).owns, model.prior, sites.weight)
    deviation, bend = jnp.sqrt(normal.variance), jnp.clip(skew, -_LARGEST_SKEW, _LARGEST_SKEW) / 6

    def one(key: Array) -> Any:
        plain = normal.deviation(key)
        score = normal.predictor(*plain) / deviation
        change = (score + bend * (score**2 - 1)) * lax.rsqrt(1 + 2 * bend**2) - score
        return jax.tree.map(jnp.add, plain, normal.mean(sites.pull + change / deviation))

    return jax.vmap(one)(keys)


def _with_offset(latent: Latent, predictor: Array) -> Array:
    return predictor if latent.offset is None else predictor + latent.offset


def _expansion(model: Conditional, extra: Extra, predictor: Array) -> Sites:
    score, weight = model.latent.likelihood.slopes(model.data, _with_offset(model.latent, predictor), extra)
    weight = jnp.maximum(weight, 0.0)
    return Sites(weight, score + weight * predictor)


def _match(model: Conditional, extra: Extra, mean: Array, deviation: Array, slope: Array, weight: Array) -> Matched:
    points, masses = (values.reshape(-1, *[1] * mean.ndim) for values in gauss_hermite(_NODES))
    offsets, centre = points * deviation, _with_offset(model.latent, mean)
    heights = jax.vmap(lambda offset: model.latent.likelihood.log_density(model.data, centre + offset, extra))(offsets)
    log_ratios = jnp.maximum(heights - slope * offsets + weight * offsets**2 / 2, -1e300)
    log_mass = jax.nn.logsumexp(log_ratios, axis=0, b=masses)
    shares = masses * jnp.exp(log_ratios - log_mass)
    shift = jnp.sum(shares * points, axis=0)
    variance, third = (jnp.sum(shares * (points - shift) ** power, axis=0) for power in (2, 3))
    divergence = jnp.sum(shares * (log_ratios - log_mass), axis=0)
    seen = model.data.size > 0
    return Matched(seen * shift, variance, jnp.where(seen, third, 0.0), jnp.where(seen, log_mass, 0.0), divergence)
