"""Penalised likelihood with several diagonal penalties, whose weights come from the SAP equations.

The equations are those of Rodríguez-Álvarez and others, "Fast smoothing parameter separation in
multidimensional generalized P-splines: the SAP algorithm". Their plain iteration needs about a hundred
factorisations. Here a damped Newton step on the average information solves them in about ten.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, NON_FINITE, STEP_LIMIT

# Keeps an unpenalised coefficient finite where its likelihood has no maximum.
RIDGE = 1e-8
LEAST_LOG_WEIGHT = -18.0
_RUNNING = -1
_EMPTY_DIMENSION = 1e-4
_LONGEST_STEP = 3.0
_ALWAYS_PRIMAL = 200
_MEMORY, _INNER_STEPS = 8, 30


class Covariance(NamedTuple):
    """diag(`diagonal`) + plus'plus - minus'minus, the inverse of the penalised information."""

    diagonal: Array
    plus: Array
    minus: Array

    def times(self, rows: Array) -> Array:
        # Written as rows @ minus.T, XLA would copy the transposed matrix in every call.
        return rows * self.diagonal + (self.plus @ rows.T).T @ self.plus - (self.minus @ rows.T).T @ self.minus


class Penalty(NamedTuple):
    """Σ_d weight_d Σ_k diagonals[d, k] θ_k² / 2. `fixed` lists the coefficients that no penalty touches."""

    diagonals: Any
    fixed: Any


class SweepPlan(NamedTuple):
    """Where to start, and which weights are `held` there.

    A positive `prior_scale` puts a half-t prior with 3 degrees of freedom on weight^-½, and the result is
    the posterior mode of the log weight. `centre` is the point that the penalty shrinks towards, and
    `ridge` the precision of the unpenalised coefficients.
    """

    coefficients: Any
    log_weights: Any
    held: Any
    prior_scale: Any
    centre: Any
    ridge: Any
    max_sweeps: Any

    @classmethod
    def starting_at(cls, coefficients: np.ndarray, log_weights: np.ndarray, max_sweeps: int) -> "SweepPlan":
        """Estimate every weight, without priors."""
        zero, origin = np.zeros_like(log_weights), np.zeros_like(coefficients)
        return cls(coefficients, log_weights, zero > 0, zero, origin, np.float64(RIDGE), np.int32(max_sweeps))


class Smoothed(NamedTuple):
    """`dimensions` are the penalties' effective dimensions, `information` that of the log weights.

    `pinned` marks weights that are infinite in effect, or at their lower limit.
    """

    coefficients: Array
    log_weights: Array
    covariance: Covariance
    dimensions: Array
    information: Array
    pinned: Array
    status: Array
    sweeps: Array


class _Sweeps(NamedTuple):
    """The last move of the log weights, the residual before it, and what secants have shown of the slope."""

    step: Array
    residual: Array
    correction: Array
    radius: Array


def solve(
    log_likelihood: Callable[[Array], Array],
    root_information: Callable[[Array], Array],
    penalty: Penalty,
    plan: SweepPlan,
) -> Smoothed:
    """Maximise the penalised likelihood, with weights that maximise the working model's restricted likelihood.

    `root_information(θ)` is a matrix R, a row per observation, with R'R the information. Each sweep
    factors it once, on its smaller side, and that factor preconditions the search for θ.
    """

    def precision_at(log_weights: Array) -> Array:
        return (jnp.exp(log_weights) @ penalty.diagonals).at[penalty.fixed].set(plan.ridge)

    @jax.value_and_grad
    def objective(coefficients: Array, precision: Array) -> Array:
        return precision @ (coefficients - plan.centre) ** 2 / 2 - log_likelihood(coefficients)

    def sweep(state: tuple[Smoothed, _Sweeps]) -> tuple[Smoothed, _Sweeps]:
        last, search = state
        coefficients, precision = last.coefficients, precision_at(last.log_weights)
        covariance, leverage = _factor(root_information(coefficients), precision, penalty.fixed)
        gradient = objective(coefficients, precision)[1]
        scoring = -covariance.times(gradient)
        distance, working = -gradient @ scoring, coefficients + scoring - plan.centre

        parts = jnp.exp(last.log_weights)[:, None] * penalty.diagonals
        dimensions, pulls = parts / precision @ leverage, parts * working
        information = (pulls / precision - covariance.times(pulls)) @ pulls.T / 2
        # The prior's share of the equation: 1 on the side of the sizes, up to 4 on the other.
        has_prior = plan.prior_scale > 0
        tail = has_prior / (1 + 3 * plan.prior_scale**2 * jnp.exp(last.log_weights))
        sizes = pulls @ working + has_prior + 1e-30
        residual = jnp.log((jnp.maximum(dimensions, 0) + 4 * tail + 1e-30) / sizes)
        slope = (2 * information + jnp.diag(4 * tail * (1 - tail))) / sizes[:, None]

        empty = (dimensions < _EMPTY_DIMENSION) & ((residual > 0) | (sizes < 1e-9))
        pinned = ~plan.held & (empty | ((last.log_weights <= LEAST_LOG_WEIGHT) & (residual < 0)))
        # Far from the mode the working model says little about the weights.
        near = distance < 1 + jnp.sum(dimensions)
        search = _move(search, residual, slope, sizes, ~plan.held & ~pinned & near)
        status = jnp.select(
            [
                ~jnp.isfinite(distance + jnp.sum(search.step)),
                (jnp.abs(distance) < 1e-8) & (jnp.max(jnp.abs(search.step)) < 1e-4),
                last.sweeps + 1 >= plan.max_sweeps,
            ],
            [NON_FINITE, jnp.where(jnp.any(pinned), BOUNDARY, CONVERGED), STEP_LIMIT],
            _RUNNING,
        ).astype(jnp.int32)

        running = status == _RUNNING
        log_weights = jnp.where(
            running, jnp.maximum(last.log_weights + search.step, LEAST_LOG_WEIGHT), last.log_weights
        )
        moved = precision_at(log_weights)
        # While the weights still move, a precise mode would be wasted.
        tolerance = 1e-12 + 0.03 * jnp.minimum(jnp.max(jnp.abs(search.step)), 1.0) ** 3
        tolerance = jnp.where(running, tolerance, jnp.inf)
        coefficients = _descend(lambda point: objective(point, moved), coefficients, covariance, tolerance)
        found = Smoothed(
            coefficients, log_weights, covariance, dimensions, information, pinned, status, last.sweeps + 1
        )
        return found, search

    zero, square = jnp.zeros_like(plan.log_weights), jnp.zeros(plan.log_weights.shape * 2)
    shapes = jax.eval_shape(lambda point: _factor(root_information(point), point, penalty.fixed)[0], plan.coefficients)
    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    start = Smoothed(
        plan.coefficients, plan.log_weights, blank, zero, square, zero > 0, jnp.int32(_RUNNING), jnp.int32(0)
    )
    search = _Sweeps(zero, zero, square, zero + 2)
    return lax.while_loop(lambda state: state[0].status == _RUNNING, sweep, (start, search))[0]


def _factor(root: Array, precision: Array, fixed: Array) -> tuple[Covariance, Array]:
    """The covariance, and each penalised coefficient's share of the effective dimension."""
    rows, size = root.shape
    if size <= max(rows, _ALWAYS_PRIMAL):
        information = root.T @ root
        inverse = _inverse_root(information + jnp.diag(precision))
        leverage = jnp.sum((inverse @ information) * inverse, axis=0)
        return Covariance(jnp.zeros(size), inverse, jnp.zeros((0, size))), leverage
    variance = (1 / precision).at[fixed].set(0.0)
    scaled = root * jnp.sqrt(variance)
    whitened = _inverse_root(jnp.eye(rows) + scaled @ scaled.T) @ root
    unpenalised = whitened[:, fixed]
    inverse = _inverse_root(unpenalised.T @ unpenalised + jnp.diag(precision[fixed]))
    explained = inverse @ (unpenalised.T @ whitened)
    leverage = variance * (jnp.sum(whitened**2, axis=0) - jnp.sum(explained**2, axis=0))
    return Covariance(variance, (-explained * variance).at[:, fixed].set(inverse), whitened * variance), leverage


def _inverse_root(matrix: Array) -> Array:
    """L⁻¹ for L L' = matrix, whose diagonal is raised by about its rounding error."""
    lower = lax.linalg.cholesky(matrix + jnp.diag(1e-14 * jnp.diag(matrix)), symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(matrix)), lower=True)


def _move(last: _Sweeps, residual: Array, slope: Array, sizes: Array, free: Array) -> _Sweeps:
    """A step towards residual = 0. With a unit `slope` and no damping it is the plain SAP update."""
    residual = jnp.where(free, residual, 0.0)
    length = last.step @ last.step
    missed = last.residual - residual - (slope + last.correction) @ last.step
    local = (length > 0) & (length < 0.5) & jnp.all(free == (last.step != 0))
    correction = jnp.where(local, last.correction + jnp.outer(missed, last.step) / (length + 1e-300), 0.0)
    overshot = (residual * last.residual < 0) & (jnp.abs(residual) > 0.5 * jnp.abs(last.residual))
    overshot &= jnp.abs(last.step) > 0.3 * jnp.max(jnp.abs(last.step))
    radius = jnp.where(overshot, jnp.maximum(last.radius / 2, 0.02), jnp.minimum(1.2 * last.radius, _LONGEST_STEP))

    # Damping each weight apart lets one run off to infinity without dragging the others along.
    needed = jnp.abs(residual) / radius
    damping = jnp.diag(jnp.where(free, jnp.maximum(needed - jnp.diag(slope), needed / 10) + 1e-12, 1.0))
    slopes = jnp.where(free & free[:, None], jnp.stack([slope + correction, slope]), 0.0) + damping
    corrected, plain = jnp.linalg.solve(slopes, jnp.stack([residual, residual])[..., None])[..., 0]
    uphill = corrected @ (sizes * residual) > 0
    step = jnp.clip(jnp.where(uphill, corrected, plain), -radius, radius)
    return _Sweeps(step, residual, jnp.where(uphill, correction, 0.0), radius)


class _Descent(NamedTuple):
    point: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    moves: Array
    changes: Array
    steps: Array


def _descend(
    evaluate: Callable[[Array], tuple[Array, Array]], start: Array, covariance: Covariance, tolerance: Array
) -> Array:
    """A few steps of L-BFGS, whose first inverse Hessian is `covariance`. An infinite `tolerance` takes none."""

    def advance(last: _Descent) -> _Descent:
        move = last.length * last.direction
        value, gradient = evaluate(last.point + move)
        promised = -last.gradient @ move
        # A gain this small can drown in the objective's rounding.
        slack = jnp.where(promised < 1e-7, 1e-7, -1e-4 * promised) + 1e-14 * jnp.abs(value)
        accepted = jnp.isfinite(value + jnp.sum(gradient)) & (value <= last.value + slack)
        change = gradient - last.gradient
        curved = accepted & (move @ change > 1e-3 * promised)
        moves, changes = (
            jnp.where(curved, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((move, last.moves), (change, last.changes))
        )
        direction = -_inverse_hessian_times(gradient, moves, changes, covariance)
        steps = last.steps + 1
        forward = _Descent(last.point + move, value, gradient, direction, jnp.ones(()), moves, changes, steps)
        back = last._replace(length=last.length * 0.25, steps=steps)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), forward, back)

    def unfinished(state: _Descent) -> Array:
        far = (state.steps < 2) | (-state.gradient @ state.direction > tolerance)
        return jnp.isfinite(tolerance) & far & (state.steps < _INNER_STEPS)

    zero, memory = jnp.zeros_like(start), jnp.zeros((_MEMORY, len(start)))
    first = _Descent(start, jnp.full((), jnp.inf, start.dtype), zero, zero, jnp.ones(()), memory, memory, jnp.int32(0))
    return lax.while_loop(unfinished, advance, first).point


def _inverse_hessian_times(gradient: Array, moves: Array, changes: Array, covariance: Covariance) -> Array:
    """The two-loop recursion. The newest pair comes first, and unused pairs are zero."""
    curvatures = jnp.sum(moves * changes, axis=1)
    weights = jnp.where(curvatures > 0, 1 / curvatures, 0.0)

    def strip(vector: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        move, change, weight = pair
        share = weight * (move @ vector)
        return vector - share * change, share

    def restore(vector: Array, pair: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        move, change, weight, share = pair
        return vector + (share - weight * (change @ vector)) * move, None

    stripped, shares = lax.scan(strip, gradient, (moves, changes, weights))
    return lax.scan(restore, covariance.times(stripped), (moves, changes, weights, shares), reverse=True)[0]
