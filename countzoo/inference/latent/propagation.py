"""Poisson counts over a latent Gaussian field: its mode, and its posterior means by expectation propagation.

Both replace each count's likelihood by a Gaussian site exp(pull·u − weight·u²/2), and see the field
only through functions that condition it on such sites. A cell with `mean` 0 has no data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.latent.quadrature import posterior_moments

_MAX_STEPS = 100
_NODES = 16


class Sites(NamedTuple):
    weight: Array
    pull: Array


def sites_at(counts: Array, mean: Array, effect: Array) -> Sites:
    """The likelihood's quadratic expansion around `effect`."""
    fitted = mean * jnp.exp(effect)
    return Sites(fitted, counts - fitted + fitted * effect)


def find_mode(smooth: Callable[[Sites], Array], counts: Array, mean: Array, start: Array) -> Array:
    """Newton's method, given the field's mean under any sites. NaN if it does not converge."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        effect, _, steps = state
        change = jnp.where(mean > 0, smooth(sites_at(counts, mean, effect)) - effect, 0.0)
        # The expansion underrates exp, so a long step upwards would overshoot.
        tamed = jnp.where(change > 1, 2 - lax.rsqrt(jnp.maximum(change, 1.0)), change)
        return effect + tamed, jnp.max(jnp.abs(change)), steps + 1

    # The error left is about the square of the last change, and the caller's own solve squares it again.
    tolerance = 1e-4
    first = start, jnp.array(1.0), jnp.int32(0)
    effect, change, _ = lax.while_loop(lambda state: (state[1] > tolerance) & (state[2] < _MAX_STEPS), step, first)
    return jnp.where(change <= tolerance, effect, jnp.nan)


class Propagated(NamedTuple):
    """`ratio` is E[eᵘ | all counts]; conditioning the field on `sites` gives the other posterior means."""

    sites: Sites
    ratio: Array
    gap: Array
    steps: Array

    @property
    def converged(self) -> Array:
        return self.gap <= 1e-4


def propagate(
    marginals: Callable[[Sites], tuple[Array, Array]], counts: Array, mean: Array, start: Array
) -> Propagated:
    """Update all sites at once until each cell's mean and variance match those under its true likelihood."""

    def step(state: Propagated) -> Propagated:
        weight, pull = state.sites
        centre, variance = marginals(state.sites)
        rest = jnp.maximum(1 - variance * weight, 1e-15)
        cavity_centre, cavity_variance = (centre - variance * pull) / rest, variance / rest
        level = jnp.exp(cavity_centre)
        tilted = posterior_moments(counts, mean * level, cavity_variance, _NODES)
        ratio = jnp.where(mean > 0, level * tilted.ratio, jnp.exp(centre + variance / 2))
        effect, fitted = cavity_centre + tilted.effect, mean * ratio
        # For a very narrow cavity the difference of precisions cancels, and equals the curvature anyway.
        exact = (mean > 0) & (cavity_variance > 1e-4)
        matched = jnp.where(exact, jnp.maximum(1 / tilted.effect_variance - 1 / cavity_variance, 0.0), fitted)
        share = jnp.where(state.steps < 10, 1.0, 0.5)
        sites = Sites(weight + share * (matched - weight), pull + share * (counts - fitted + matched * effect - pull))
        mismatch = jnp.abs(effect - centre) + jnp.abs(tilted.effect_variance - variance)
        return Propagated(sites, ratio, jnp.max(jnp.where(mean > 0, mismatch, 0.0)), state.steps + 1)

    first = Propagated(sites_at(counts, mean, start), jnp.ones_like(mean), jnp.array(1.0), jnp.int32(0))
    return lax.while_loop(
        lambda state: ~state.converged & jnp.isfinite(state.gap) & (state.steps < _MAX_STEPS), step, first
    )
