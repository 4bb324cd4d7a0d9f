"""Maximum likelihood. The parts share no parameter and no effect, so each is fitted alone.

The inner parameters are (coefficients, variance, log shape) and (coefficients, variance); a part without groups
has no variance.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.inference.latent.quadrature import log_integral
from countzoo.inference.logistic import Binomials
from countzoo.inference.optimisers.newton import Evaluation, Solution, differentiate, minimize
from countzoo.likelihoods.pure.gamma import gamma_log_density, zero_log_density
from countzoo.models.gamma.parts import Cells, Pair, Tallies

# Beyond this shape the amounts hardly vary, and the density loses its digits.
LARGEST_LOG_SHAPE = 14.0


def gamma_kernel(theta: Array, cells: Cells, tallies: Tallies) -> tuple[Array, Array, Array]:
    """The arguments of `inference.quadrature` for each group, whose u is minus the group's effect."""
    assert cells.groups is not None
    beta, variance = cells.split(theta)
    shape, scaled = jnp.exp(theta[-1]), tallies.total * jnp.exp(-cells.covariates @ beta)
    return shape * cells.groups.sum(tallies.positives), shape * cells.groups.sum(scaled), variance


def positive_objective(theta: Array, cells: Cells, tallies: Tallies, nodes: int) -> Array:
    log_mean, shape = cells.covariates @ cells.split(theta)[0], jnp.exp(theta[-1])
    if cells.groups is None:
        return -jnp.sum(gamma_log_density(tallies.positives, tallies.total, tallies.log_total, log_mean, shape))
    # The term in the amounts' sum moves into the integral.
    outside = gamma_log_density(tallies.positives, jnp.zeros(()), tallies.log_total, log_mean, shape)
    return -jnp.sum(outside) - jnp.sum(log_integral(*gamma_kernel(theta, cells, tallies), nodes))


def binomials(theta: Array, cells: Cells, tallies: Tallies) -> Binomials:
    assert cells.groups is not None
    beta, variance = cells.split(theta)
    return Binomials(cells.groups, tallies.size, tallies.zeros, cells.covariates @ beta, variance)


def _fit_zero(start: Array, cells: Cells, tallies: Tallies, nodes: int, tolerance: float) -> Solution:
    if cells.groups is None:
        plain = differentiate(
            lambda beta: -jnp.sum(zero_log_density(tallies.size, tallies.zeros, cells.covariates @ beta))
        )
        return minimize(plain, start, tolerance=tolerance)

    def evaluate(theta: Array, guess: Array) -> Evaluation:
        mode = binomials(theta, cells, tallies).mode(guess)
        return differentiate(lambda theta: -jnp.sum(binomials(theta, cells, tallies).log_integral(mode, nodes)))(
            theta, mode
        )

    return minimize(
        evaluate, start, _lower(cells, len(start)), carry=jnp.zeros(cells.groups.count), tolerance=tolerance
    )


@partial(jax.jit, static_argnames="nodes")
def estimate(start: Pair, cells: Pair, tallies: Tallies, nodes: int, tolerance: float = 1e-9) -> Pair:
    size = len(start.positive)
    evaluate = differentiate(lambda theta: positive_objective(theta, cells.positive, tallies, nodes))
    upper = np.r_[np.full(size - 1, np.inf), LARGEST_LOG_SHAPE]
    positive = minimize(evaluate, start.positive, _lower(cells.positive, size), upper, tolerance=tolerance)
    return Pair(positive, _fit_zero(start.zero, cells.zero, tallies, nodes, tolerance))


def _lower(cells: Cells, size: int) -> np.ndarray:
    is_variance = (np.arange(size) == cells.covariates.shape[1]) & (cells.groups is not None)
    return np.where(is_variance, 0.0, -np.inf)


def starting_values(cells: Pair, tallies: Tallies) -> Pair:
    """Least squares on the cells' log means and empirical logits."""

    def regression(part: Cells, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weighted = part.covariates.T * weights
        return np.linalg.solve(weighted @ part.covariates, weighted @ values)

    part, count = cells.positive, np.maximum(tallies.positives, 1)
    beta = regression(part, np.log(np.where(tallies.positives > 0, tallies.total / count, 1.0)), tallies.positives)
    log_mean = part.covariates @ beta
    scaled, logs = tallies.total * np.exp(-log_mean), tallies.log_total - tallies.positives * log_mean
    group = np.zeros(len(count), int) if part.groups is None else part.groups.index
    sizes, sums, log_sums = (np.bincount(group, values) for values in (tallies.positives, scaled, logs))
    seen = sizes > 0
    levels = np.log(sums[seen] / sizes[seen])
    # Minka's approximation, from the gap between log mean and mean log within groups.
    gap = (
        max((sizes[seen] @ levels - log_sums.sum()) / max(sizes.sum() - seen.sum(), 1), 1e-6)
        if sizes.max() > 1
        else 0.3
    )
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    beta = beta + regression(part, np.full(len(count), levels.mean()), tallies.positives)
    variance = [] if part.groups is None else [max(levels.var() / 2, 0.05)]

    share = tallies.zeros.sum() / tallies.size.sum()
    odds = (tallies.zeros + share) / (tallies.size - tallies.zeros + 1 - share)
    zero = regression(cells.zero, np.log(odds), tallies.size)
    return Pair(np.r_[beta, variance, np.log(shape)], np.r_[zero, [] if cells.zero.groups is None else [0.3]])
