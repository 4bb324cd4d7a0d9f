"""The analytic MSE of the best predictor (Theorems 2.1 and 2.2), for one count per effect."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from countzoo.compiling.kernels import compiled
from countzoo.inference.latent.quadrature import log_integral, posterior_moments

_NODES = 24
_COUNTS = 256
# Second derivatives in the variance lose their digits closer to 0 than this.
_LEAST_VARIANCE = 1e-7


class Terms(NamedTuple):
    """Per row, as functions of (log synthetic rate, variance).

    `risk` is the MSE at known parameters, with its gradient and Hessian. `sensitivity` is E[∇ψ∇ψ'] for the
    predictor ψ, and `information` is the count's Fisher information.
    """

    risk: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    sensitivity: np.ndarray
    information: np.ndarray


@compiled()
def row_terms(linear: Array, exposure: Array, variance: Array) -> Terms:
    def one(row: tuple[Array, Array]) -> Terms:
        point = jnp.stack([row[0], jnp.maximum(variance, _LEAST_VARIANCE)])
        counts, widths = _count_grid(row[1] * jnp.exp(point[0]), point[1])

        def pieces(point: Array) -> tuple[Array, Array, Array]:
            mean = jnp.maximum(row[1], 1e-100) * jnp.exp(point[0]) * jnp.ones(_COUNTS)
            log_chance = counts * jnp.log(mean) - gammaln(counts + 1) + log_integral(counts, mean, point[1], _NODES)
            moments, rate = posterior_moments(counts, mean, point[1], _NODES), jnp.exp(point[0])
            return (
                jnp.sum(widths * jnp.exp(log_chance) * moments.ratio_variance) * rate**2,
                rate * moments.ratio,
                log_chance,
            )

        def slopes(point: Array) -> tuple[Array, tuple[tuple[Array, ...], tuple[Array, ...]]]:
            first, values = jax.jacfwd(lambda point: (pieces(point),) * 2, has_aux=True)(point)
            return first[0], (values, first)

        hessian, ((risk, _, log_chance), (gradient, moves, scores)) = jax.jacfwd(slopes, has_aux=True)(point)
        chance = widths * jnp.exp(log_chance)
        risk = risk * jnp.minimum(variance / _LEAST_VARIANCE, 1.0)
        return Terms(risk, gradient, hessian, (moves.T * chance) @ moves, (scores.T * chance) @ scores)

    return lax.map(one, (linear, exposure))


def _count_grid(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Points and widths for a sum over all counts that matter, however large.

    The points start one apart and then spread smoothly, so the sum becomes an integral where the terms vary slowly.
    """
    deviation = jnp.sqrt(variance)
    # The risk weighs a count by its squared rate, which moves the mass up by two deviations of the effect.
    least, most = mean * jnp.exp(-7 * deviation), mean * jnp.exp((7 + 2 * deviation) * deviation)
    first = jnp.floor(jnp.maximum(least - 7 * jnp.sqrt(least), 0.0))
    beyond = jnp.maximum(most + 7 * jnp.sqrt(most) + 10 - first - (_COUNTS - 1), 0.0)
    rate = jnp.log(1e7 * beyond + 1) / (_COUNTS - 1)
    steps = jnp.arange(_COUNTS)
    return first + steps + 1e-7 * jnp.expm1(rate * steps), 1 + 1e-7 * rate * jnp.exp(rate * steps)


def second_order_mse(
    terms: Terms, jacobians: np.ndarray, covariance: np.ndarray, bias: np.ndarray | None
) -> np.ndarray:
    """g + c of (2.7.4) and, given the estimator's `bias`, less the bias of g.

    `jacobians[row]` maps the parameters to that row's two arguments. A correction of more than half is
    tapered, so that the result stays positive.
    """
    local = jacobians @ covariance @ jacobians.transpose(0, 2, 1)
    plain = terms.risk + np.sum(terms.sensitivity * local, axis=(1, 2))
    if bias is None:
        return plain
    excess = np.sum(terms.gradient * (jacobians @ bias), axis=1) + 0.5 * np.sum(terms.hessian * local, axis=(1, 2))
    return np.where(excess < plain / 2, plain - excess, plain**2 / (4 * np.maximum(excess, plain / 2)))
