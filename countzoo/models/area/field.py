"""The effects u[period, area] = area effect + time effect, conditioned on Gaussian sites.

Time effects are eliminated first, since they are tridiagonal within an area. That leaves one system over areas,
diagonal or banded. Every formula multiplies by the variances and never divides, so it holds where they are 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.algebra import banded
from countzoo.inference.latent.propagation import Sites
from countzoo.likelihoods.pure.autoregression import ar1_precision
from countzoo.models.area.panel import Components, Grids


class Effects(NamedTuple):
    """Effects divided by their variances."""

    area: Array
    time: Array

    def scaled(self, components: Components) -> "Effects":
        return Effects(components.area_variance * self.area, components.time_variance * self.time)

    def total(self, components: Components) -> Array:
        area, time = self.scaled(components)
        return area + time


class TimeSystem(NamedTuple):
    """P + variance·diag(weight), factorised for every area at once, where P is the time effects' precision.

    `links` are P's entries between each period and the one before, and None if there are none.
    """

    pivots: Array
    links: Array | None

    def solve(self, values: Array) -> Array:
        if self.links is None:
            return values / self.pivots

        def sweep(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            value = (row[0] - row[1] * before) / row[2]
            return value, value

        zero = jnp.zeros_like(values[0])
        forward = lax.scan(sweep, zero, (values, self.links, self.pivots))[1]
        return lax.scan(sweep, zero, (forward * self.pivots, jnp.roll(self.links, -1), self.pivots), reverse=True)[1]


def _time_system(panel: Grids, components: Components, weight: Array) -> tuple[TimeSystem, Array, Array]:
    """The system, its log-determinant relative to P, and its solution for P times a column of ones."""
    load = components.time_variance * weight
    if panel.structure.time != "ar1":
        return TimeSystem(1 + load, None), jnp.sum(jnp.log(1 + load)), 1 / (1 + load)
    diagonal, links, log_prior = ar1_precision(components.rho_time, panel.gaps)

    def eliminate(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot = row[0] - row[1] ** 2 / before
        return pivot, pivot

    system = TimeSystem(lax.scan(eliminate, jnp.ones_like(load[0]), (diagonal[:, None] + load, links))[1], links)
    row_sums = jnp.broadcast_to((diagonal + links + jnp.roll(links, -1))[:, None], weight.shape)
    return system, jnp.sum(jnp.log(system.pivots)) - weight.shape[1] * log_prior, system.solve(row_sums)


class Field(NamedTuple):
    """The factorised posterior for site weights[period, area].

    `passed` is the share of its area's effect that a cell still sees once its time effect has adjusted.
    `log_determinant` is log|I + K·diag(weight)| for the prior covariance K.
    """

    weight: Array
    area_variance: Array
    time: TimeSystem
    passed: Array
    pattern: banded.Pattern | None
    areas: Any
    log_determinant: Array

    @classmethod
    def of(cls, panel: Grids, components: Components, weight: Array) -> "Field":
        time, over_time, passed = _time_system(panel, components, weight)
        load, space = components.area_variance * jnp.sum(weight * passed, axis=0), panel.space
        if space is None:
            return cls(
                weight, components.area_variance, time, passed, None, 1 + load, over_time + jnp.sum(jnp.log(1 + load))
            )
        values = space.precision(components.rho_space).at[: len(load)].add(load)
        factor = banded.factorise(space.pattern, values)
        over_areas = banded.log_determinant(space.pattern, factor, values)
        over_areas -= 2 * space.neighbours.log_determinant(components.rho_space)
        return cls(weight, components.area_variance, time, passed, space.pattern, factor, over_time + over_areas)

    def solve(self, pull: Array) -> Effects:
        """The posterior mean under sites with these weights and `pull`."""
        pooled = jnp.sum(self.passed * pull, axis=0)
        area = pooled / self.areas if self.pattern is None else banded.solve(self.pattern, self.areas, pooled)
        return Effects(area, self.time.solve(pull - self.weight * (self.area_variance * area)))


def smooth(panel: Grids, components: Components, sites: Sites) -> Array:
    return Field.of(panel, components, sites.weight).solve(sites.pull).total(components)


def marginals(panel: Grids, components: Components, sites: Sites) -> tuple[Array, Array]:
    """Each cell's posterior mean and variance. The variance is the log-determinant's slope in the cell's weight."""

    def conditioned(weight: Array) -> tuple[Array, Field]:
        field = Field.of(panel, components, weight)
        return field.log_determinant, field

    variance, field = jax.grad(conditioned, has_aux=True)(sites.weight)
    return field.solve(sites.pull).total(components), variance


def precision_form(panel: Grids, components: Components, left: Effects, right: Effects) -> Effects:
    """left'Q right for the area effects' and for the time effects' unit precision Q."""
    area: Any = left.area @ right.area
    time: Any = jnp.sum(left.time * right.time)
    if panel.space is not None:
        innovations = panel.space.neighbours.innovations
        area = innovations(components.rho_space, left.area) @ innovations(components.rho_space, right.area)
    if panel.structure.time == "ar1":
        diagonal, links, _ = ar1_precision(components.rho_time, panel.gaps)
        across = left.time[1:] * right.time[:-1] + left.time[:-1] * right.time[1:]
        time = diagonal @ jnp.sum(left.time * right.time, axis=1) + links[1:] @ jnp.sum(across, axis=1)
    return Effects(area, time)


def prior_variances(panel: Grids, rho: Array) -> Array:
    """The variance of each area's effect with unit innovations."""
    if panel.space is None:
        return jnp.ones(panel.exposure.shape[1])
    factor = banded.factorise(panel.space.pattern, panel.space.precision(rho))
    return banded.inverse_entries(panel.space.pattern, factor)[: panel.exposure.shape[1]]
