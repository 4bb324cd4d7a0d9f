"""Stationary first-order autoregressions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.effects.base import Effect, Own
from countzoo.likelihoods.pure.autoregression import ar1_precision, ar1_steps


class Tridiagonal(NamedTuple):
    """Systems along the first axis, factorised all at once. `links` join each period to the one before."""

    pivots: Array
    links: Array

    def solve(self, values: Array) -> Array:
        def sweep(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value = (row[0] - row[1] * before) / row[2]
            return value, value

        zero = jnp.zeros_like(values[0])
        forward = lax.scan(sweep, zero, (values, self.links, self.pivots))[1]
        return lax.scan(sweep, zero, (forward * self.pivots, jnp.roll(self.links, -1), self.pivots), reverse=True)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Autoregression(Effect):
    """Values[period, chain]: v[t] = ρ·v[t − 1] + e[t] in each chain. `gaps` are the whole steps between the periods."""

    gaps: Any

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        places = np.arange(self.size)
        return np.r_[places, places[self.shape[1] :]], np.r_[places, places[: -self.shape[1]]]

    def precision(self, own: Own) -> Array:
        diagonal, links, _ = ar1_precision(own[1], self.gaps)
        return jnp.repeat(jnp.concatenate([diagonal, links[1:]]), self.shape[1])

    def log_determinant(self, own: Own) -> Any:
        return self.shape[1] * ar1_precision(own[1], self.gaps)[2]

    def form(self, own: Own, left: Array, right: Array) -> Array:
        diagonal, links, _ = ar1_precision(own[1], self.gaps)
        across = left[1:] * right[:-1] + left[:-1] * right[1:]
        return diagonal @ jnp.sum(left * right, axis=1) + links[1:] @ jnp.sum(across, axis=1)

    def draw(self, key: Array, own: Own) -> Array:
        def step(before: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value = terms[0] * before + jnp.sqrt(terms[1]) * terms[2]
            return value, value

        noise = jax.random.normal(key, self.shape)
        return lax.scan(step, jnp.zeros(self.shape[1]), (*ar1_steps(own[1], self.gaps), noise))[1]

    def prior(self, deviation: Array, own: Own) -> Any:
        from countzoo.likelihoods.ar1 import AR1

        times = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(self.gaps)])
        return AR1(jnp.full(self.shape[1], own[1]), deviation, times).to_event(1)

    def typical_variance(self, own: Own) -> Any:
        return own[0] / (1 - own[1] ** 2)

    def conditioned(self, own: Own, weight: Array) -> tuple[Any, Array, Array]:
        diagonal, links, log_prior = ar1_precision(own[1], self.gaps)

        def eliminate(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            pivot = row[0] - row[1] ** 2 / before
            return pivot, pivot

        rows = diagonal[:, None] + own[0] * weight, links
        system = Tridiagonal(lax.scan(eliminate, jnp.ones_like(weight[0]), rows)[1], links)
        row_sums = jnp.broadcast_to((diagonal + links + jnp.roll(links, -1))[:, None], weight.shape)
        return system, jnp.sum(jnp.log(system.pivots)) - weight.shape[1] * log_prior, system.solve(row_sums)
