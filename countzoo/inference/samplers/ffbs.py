"""Forward filtering and backward sampling for dynamic regressions and their precision.

Under a discount factor the filter is a running sum of cross-products (West and Harrison, "Bayesian
Forecasting and Dynamic Models"), so nothing is inverted inside a loop over time, and the sums of a
group of series are the sums of its members'. The prior is added to every period's sums instead of
being discounted with them, which keeps a regression without data proper.

Time is the last axis. `sums` holds, on its first axis, the upper triangle of the cross-products of
(regressors, response) and then the number of observations.
"""

from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from countzoo.algebra.lapack import one_at_a_time

_Pair = tuple[Array, Array]
_solve, _cholesky = one_at_a_time(jnp.linalg.solve), one_at_a_time(jnp.linalg.cholesky)


class Conjugate(NamedTuple):
    """The precision φ is Gamma(dof / 2, squares / 2); given φ, coefficients are Normal(0, 1 / (φ ridge)).

    Unless `scaled`, φ is 1.
    """

    ridge: Array
    squares: Array
    dof: Array
    scaled: Array


class Filtered(NamedTuple):
    """Each period's posterior: the factors L D L' of its cross-products, and its degrees of freedom."""

    pivots: list[Array]
    columns: list[Array]
    dof: Array

    @property
    def squares(self) -> Array:
        return self.pivots[-1]


def cross_products(rows: Array, weights: Array) -> Array:
    """Each observation's term of the sums. `rows` has the regressors and the response on its first axis."""
    products = [weights * rows[place] * rows[place:] for place in range(len(rows))]
    return jnp.concatenate([*products, (weights > 0).astype(rows.dtype)[None]])


def unpack(sums: Array) -> Array:
    """The symmetric matrix in `sums`, on the first two axes."""
    size = isqrt(2 * (len(sums) - 1))
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = range(len(sums) - 1)
    return sums[np.maximum(places, places.T)]


def discounted(terms: Array, discount: ArrayLike, reverse: bool = False) -> Array:
    """The recursion total = discount × total + term along the last axis."""

    def step(total: Array, term: Array) -> tuple[Array, Array]:
        total = discount * total + term
        return total, total

    terms = jnp.moveaxis(terms, -1, 0)
    return jnp.moveaxis(lax.scan(step, jnp.zeros_like(terms[0]), terms, reverse=reverse)[1], 0, -1)


def forward(sums: Array, prior: Conjugate) -> Filtered:
    """Factor the discounted `sums` by elimination on whole arrays, which is far quicker than LAPACK here."""
    diagonal = jnp.append(prior.ridge, prior.squares)
    rest = unpack(sums)
    pivots, columns = [], []
    for least in diagonal:
        pivots.append(rest[0, 0] + least)
        columns.append(rest[0, 1:] / pivots[-1])
        rest = rest[1:, 1:] - columns[-1][:, None] * rest[0, 1:]
    return Filtered(pivots, columns[:-1], sums[-1] + prior.dof)


def log_evidence(sums: Array, discount: ArrayLike, prior: Conjugate) -> Array:
    """The sum over periods of the log one-step predictive densities, less ½ log(weight / 2π) per observation."""
    before = discount * jnp.concatenate([jnp.zeros_like(sums[..., :1]), sums[..., :-1]], axis=-1)
    filtered = forward(jnp.stack([sums, before], axis=1), prior)
    half, squares = filtered.dof / 2, filtered.squares
    fit = jnp.where(prior.scaled, _log_gamma(half) - half * jnp.log(squares / 2), -squares / 2)
    ratio = jnp.ones_like(squares[0])
    for pivot in filtered.pivots[:-1]:
        ratio *= pivot[1] / pivot[0]
    return jnp.sum(fit[0] - fit[1] + jnp.log(ratio) / 2, axis=-1)


def _log_gamma(x: Array) -> Array:
    """Stirling's series, within 1e-8 for positive x, and several times quicker than `gammaln`."""
    y = x + 5
    series = (1 / 12 - (1 / 360 - 1 / (1260 * y**2)) / y**2) / y
    return (y - 0.5) * jnp.log(y) - y + series - jnp.log(x * (x + 1) * (x + 2) * (x + 3) * (x + 4) / np.sqrt(2 * np.pi))


def fresh_share(like: Array, discount: ArrayLike) -> Array:
    """How much of a period's posterior is not passed back from the next: 1 − discount, and 1 at the end."""
    return jnp.where(jnp.arange(like.shape[-1]) == like.shape[-1] - 1, 1.0, 1 - jnp.asarray(discount))


def backward_precision(gammas: Array, squares: Array, discount: ArrayLike) -> Array:
    """The path φ[t] = discount × φ[t + 1] + e[t], from Gamma(`fresh_share` × dof / 2) draws."""
    return discounted(2 * gammas / squares, discount, reverse=True)


def backward_coefficients(normals: Array, filtered: Filtered, precision: ArrayLike, discount: ArrayLike) -> Array:
    """A path of the coefficients from standard `normals`, one row each. Zeros give the smoothed mean."""
    share = fresh_share(filtered.dof, discount)
    noise = normals * jnp.sqrt(share / (precision * jnp.stack(filtered.pivots[:-1])))
    return discounted(_substitute(filtered, share, noise), discount, reverse=True)


def filtered_mean(filtered: Filtered) -> Array:
    return _substitute(filtered, 1.0, jnp.zeros(len(filtered.columns)))


def _substitute(filtered: Filtered, share: ArrayLike, noise: Array) -> Array:
    solved: list[Array] = []
    for place, column in reversed(list(enumerate(filtered.columns))):
        solved.insert(0, share * column[-1] + noise[place] - sum(column[at] * known for at, known in enumerate(solved)))
    return jnp.stack(solved)


def log_likelihood_slopes(filtered: Filtered, scaled: ArrayLike) -> Array:
    """What to multiply other `sums` by, to give their log likelihood at each period's filtered estimates."""
    contrast = jnp.concatenate([filtered_mean(filtered), -jnp.ones_like(filtered.dof)[None]])
    precision = jnp.where(scaled, filtered.dof / filtered.squares, 1.0)
    one, other = np.triu_indices(len(contrast))
    halves = np.where(one == other, 0.5, 1.0).reshape(-1, *[1] * precision.ndim)
    return jnp.concatenate([-halves * cross_products(contrast, precision)[:-1], jnp.log(precision)[None] / 2])


def random_walk_path(normals: Array, terms: Array, start_sd: Array, step_sd: Array, first: ArrayLike) -> Array:
    """A path of coefficients that are Normal(0, `start_sd`) in period `first` and then take steps of `step_sd`.

    `terms` are one regression's undiscounted sums with known precision, and `normals[coefficient, period]`
    are standard. Zeros give the smoothed mean.
    """
    matrices = jnp.moveaxis(unpack(terms), -1, 0)
    means, covariances = random_walk_filter(matrices, start_sd, step_sd, first)
    steps = jnp.diag(step_sd**2)

    def back(later: Array, period: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        mean, covariance, normal = period
        gain = _solve(covariance + steps, covariance).T
        value = mean + gain @ (later - mean) + _cholesky(gain @ steps) @ normal
        return value, value

    last = means[-1] + _cholesky(covariances[-1]) @ normals[:, -1]
    earlier = lax.scan(back, last, (means[:-1], covariances[:-1], normals.T[:-1]), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]]).T


def random_walk_filter(matrices: Array, start_sd: Array, step_sd: Array, first: ArrayLike) -> tuple[Array, Array]:
    """Filtered means and covariances, from each period's cross-products of (regressors, response)."""

    def step(state: _Pair, period: _Pair) -> tuple[_Pair, _Pair]:
        (mean, covariance), (time, matrix) = state, period
        ahead = jnp.where(time <= first, jnp.diag(start_sd**2), covariance + jnp.diag(step_sd**2))
        information = matrix[:-1, :-1]
        covariance = _solve(jnp.eye(len(mean)) + ahead @ information, ahead)
        state = mean + covariance @ (matrix[:-1, -1] - information @ mean), (covariance + covariance.T) / 2
        return state, state

    start = jnp.zeros_like(start_sd), jnp.diag(start_sd**2)
    return lax.scan(step, start, (jnp.arange(len(matrices)), matrices))[1]
