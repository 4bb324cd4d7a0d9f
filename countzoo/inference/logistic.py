"""Integrals over one normal effect per group under a binomial likelihood with a logit link."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.latent.quadrature import gauss_hermite
from countzoo.likelihoods.pure.gamma import zero_log_density

_MAX_STEPS = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """Which group each cell belongs to."""

    index: Any
    count: int = field(metadata={"static": True})

    def sum(self, values: Array) -> Array:
        if len(self.index) == self.count:
            # One cell per group, and cells are sorted by group.
            return values
        return jax.ops.segment_sum(values, self.index, self.count, indices_are_sorted=True)

    def spread(self, values: Array) -> Array:
        return values if len(self.index) == self.count else jnp.asarray(values)[self.index]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Binomials:
    """Cells of `size` trials with `hits` and log odds `linear`, whose groups add an effect with this `variance`."""

    groups: Grouping
    size: Array
    hits: Array
    linear: Array
    variance: Array

    def log_density(self, effect: Array) -> Array:
        return self.groups.sum(zero_log_density(self.size, self.hits, self.linear + self.groups.spread(effect)))

    def slopes(self, effect: Array) -> tuple[Array, Array, Array]:
        """Each group's score and information, and each cell's information."""
        chance = jax.nn.sigmoid(self.linear + self.groups.spread(effect))
        information = self.size * chance * (1 - chance)
        return self.groups.sum(self.hits - self.size * chance), self.groups.sum(information), information

    def mode(self, guess: Array) -> Array:
        """Newton's method with steps of at most 1, which cannot cycle. The result is a constant to derivatives."""
        fixed = lax.stop_gradient(self)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            effect, _, steps = state
            score, information, _ = fixed.slopes(effect)
            change = jnp.clip((fixed.variance * score - effect) / (1 + fixed.variance * information), -1, 1)
            return effect + change, jnp.max(jnp.abs(change)), steps + 1

        start = guess, jnp.array(1.0), jnp.int32(0)
        effect, change, _ = lax.while_loop(lambda state: (state[1] > 1e-6) & (state[2] < _MAX_STEPS), step, start)
        return jnp.where(change > 1e-6, jnp.nan, effect)

    def log_integral(self, mode: Array, nodes: int) -> Array:
        """Each group's log-likelihood by adaptive quadrature; one node is Laplace's method."""
        effect = _moving(mode, self.linear, self.variance, self.groups, self.size, self.hits)
        score, information, _ = self.slopes(effect)
        # effect² / variance at the mode, written so that it is stationary there and needs no division.
        penalty = score * effect - 0.5 * self.variance * score**2
        laplace = self.log_density(effect) - penalty - 0.5 * jnp.log(1 + self.variance * information)
        return laplace if nodes == 1 else laplace + jnp.log(jnp.sum(self.rule(effect, nodes)[1], axis=0))

    def rule(self, mode: Array, nodes: int) -> tuple[Array, Array]:
        """Effects[node, group] around the mode, and their posterior weights relative to Laplace's integral."""
        score, information, _ = self.slopes(mode)
        deviation = jnp.sqrt((self.variance + 1e-12) / (1 + self.variance * information))
        peak = self.log_density(mode)

        @jax.checkpoint
        def at(node: tuple[Array, Array]) -> tuple[Array, Array]:
            offset = deviation * node[0]
            remainder = self.log_density(mode + offset) - peak - score * offset + 0.5 * information * offset**2
            return mode + offset, node[1] * jnp.exp(remainder)

        return lax.map(at, gauss_hermite(nodes))


@jax.custom_jvp
def _moving(mode: Array, linear: Array, variance: Array, groups: Grouping, size: Array, hits: Array) -> Array:
    """The mode, with the derivatives that its equation implies."""
    return mode


@_moving.defjvp
def _moving_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, linear, variance, groups, size, hits = primals
    effect = _moving(*primals)
    score, information, by_cell = Binomials(groups, size, hits, linear, variance).slopes(effect)
    push = tangents[2] * score - variance * groups.sum(by_cell * tangents[1])
    return effect, push / (1 + variance * information)
