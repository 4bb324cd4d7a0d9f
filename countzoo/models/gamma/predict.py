"""Predictions of both parts at given parameters."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.latent.quadrature import gauss_hermite, mode, posterior_moments
from countzoo.models.gamma.estimation import binomials, gamma_kernel
from countzoo.models.gamma.parts import Cells, Pair, Rows, Tallies

KINDS = ("ebp", "plugin", "synthetic")
NODES = 20


class Predicted(NamedTuple):
    """The chance of an amount above 0, and the mean of such an amount. Their product is the expected amount."""

    positive_probability: Array
    positive_mean: Array


def by_row(values: Array, otherwise: Array | float, rows: Rows) -> Array:
    """Each row's group's value, or `otherwise` for a new group."""
    return jnp.append(values, otherwise)[jnp.minimum(rows.group, len(values))]


@jax.jit
def modal_effects(theta: Pair, cells: Pair, tallies: Tallies) -> Pair:
    """The most probable effect of each fitted group; a single 0 for a part without groups."""
    positive = zero = jnp.zeros(1)
    if cells.positive.groups is not None:
        positive = -mode(*gamma_kernel(theta.positive, cells.positive, tallies))[0]
    if cells.zero.groups is not None:
        zero = binomials(theta.zero, cells.zero, tallies).mode(jnp.zeros(cells.zero.groups.count))
    return Pair(positive, zero)


def zero_expectations(
    theta: Array, cells: Cells, tallies: Tallies, rows: Rows, modes: Array, powers: tuple[int, ...] = ()
) -> Array:
    """Posterior means of each row's chance of a positive amount, then of its odds of a zero to each of the `powers`."""
    beta, variance = cells.split(theta)
    linear = rows.covariates @ beta

    def terms(logit: Array) -> Array:
        return jnp.stack([jax.nn.sigmoid(-logit), *(jnp.exp(power * logit) for power in powers)])

    if cells.groups is None:
        return terms(linear)
    effects, weights = binomials(theta, cells, tallies).rule(modes, NODES)

    def add(total: Array, node: Any) -> tuple[Array, None]:
        effect, weight, prior_point, prior_weight = node
        logit = linear + by_row(effect, jnp.sqrt(variance) * prior_point, rows)
        return total + by_row(weight, prior_weight, rows) * terms(logit), None

    nodes = effects, weights / jnp.sum(weights, axis=0), *gauss_hermite(NODES)
    return lax.scan(add, jnp.zeros((1 + len(powers), len(linear))), nodes)[0]


@partial(jax.jit, static_argnames="kind")
def predict_rows(theta: Pair, cells: Pair, tallies: Tallies, rows: Pair, kind: str) -> Predicted:
    beta, variance = cells.positive.split(theta.positive)
    mean = jnp.exp(rows.positive.covariates @ beta)
    logit = rows.zero.covariates @ cells.zero.split(theta.zero)[0]
    if kind == "synthetic":
        return Predicted(jax.nn.sigmoid(-logit), mean)
    modes = modal_effects(theta, cells, tallies)
    if kind == "plugin":
        chance = jax.nn.sigmoid(-logit - by_row(modes.zero, 0.0, rows.zero))
        return Predicted(chance, mean * by_row(jnp.exp(modes.positive), 1.0, rows.positive))
    if cells.positive.groups is not None:
        count, scaled, _ = gamma_kernel(theta.positive, cells.positive, tallies)
        # Weighting by exp(effect) lowers the count by 1, and the reciprocal's mean there is the ratio that is wanted.
        ratio = jnp.where(
            count > 0, 1 / posterior_moments(count - 1, scaled, variance, NODES).ratio, jnp.exp(variance / 2)
        )
        mean *= by_row(ratio, jnp.exp(variance / 2), rows.positive)
    return Predicted(zero_expectations(theta.zero, cells.zero, tallies, rows.zero, modes.zero)[0], mean)
