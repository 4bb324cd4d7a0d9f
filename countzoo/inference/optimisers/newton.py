"""Newton and quasi-Newton minimisation inside a box, safe under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from countzoo.algebra.lapack import one_at_a_time
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, NON_FINITE, STEP_LIMIT

_RUNNING = -1
# Below this predicted gain, rounding in the objective can exceed the gain itself.
_TRUSTED_GAIN = 1e-6
# A step this long for no gain means that the optimum lies at infinity.
_DRIFT = 2e-3
# A batch of such small systems is solved at once far sooner than by a call of LAPACK for each.
_MOST_ELIMINATED = 8
_eigh = one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


class Evaluation(NamedTuple):
    """The objective at one point. Without a Hessian, the solver builds one by BFGS updates."""

    value: Array
    gradient: Array
    hessian: Array | None = None
    carry: Any = None


class Solution(NamedTuple):
    """`pinned` marks parameters on a bound or drifting to infinity; `steps` counts evaluations."""

    x: Array
    value: Array
    hessian: Array
    pinned: Array
    status: Array
    steps: Array
    carry: Any = None
    gradient: Any = None


class _Search(NamedTuple):
    x: Array
    best: Evaluation
    direction: Array
    length: Array
    status: Array
    steps: Array


def differentiate(objective: Callable[[Array], Array]) -> Callable[[Array, Any], Evaluation]:
    """Value, gradient and exact Hessian of `objective` in one pass, in the form `minimize` takes."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(objective)(x)
        return slope, (value, slope)

    def evaluate(x: Array, carry: Any) -> Evaluation:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return Evaluation(value, slope, hessian, carry)

    return evaluate


def minimize(
    evaluate: Callable[[Array, Any], Evaluation],
    start: Array,
    lower: ArrayLike = -jnp.inf,
    upper: ArrayLike = jnp.inf,
    *,
    carry: Any = None,
    curvature: Array | None = None,
    tolerance: float | Array = 1e-12,
    max_steps: int | Array = 200,
) -> Solution:
    """Minimise over `lower <= x <= upper`, for parameters scaled to be of order one.

    `evaluate(x, carry)` is traced once. `carry` passes warm starts on from the last accepted point,
    and `curvature` is the first Hessian for BFGS. A step that is not finite or not downhill is
    shortened. The search ends when g'H⁻¹g, the squared distance to the optimum in standard errors
    for a negative log-likelihood, falls below `tolerance`.
    """
    start = jnp.clip(start, lower, upper)

    def advance(search: _Search) -> _Search:
        best, first = search.best, search.steps == 0
        x = jnp.clip(search.x + search.length * search.direction, lower, upper)
        trial = evaluate(x, best.carry)
        if trial.hessian is None:
            updated = _bfgs(best.hessian, x - search.x, trial.gradient - best.gradient)
            trial = trial._replace(hessian=updated)
        assert trial.hessian is not None
        finite = jnp.isfinite(trial.value + jnp.sum(trial.gradient) + jnp.sum(trial.hessian))
        expected = -best.gradient @ search.direction
        noise = (expected < _TRUSTED_GAIN + 1e-14 * jnp.abs(best.value)) * _TRUSTED_GAIN
        slack = noise + 1e-14 * jnp.abs(trial.value) - 1e-4 * search.length * expected
        accepted = finite & (trial.value <= best.value + slack)
        x, best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (x, trial), (search.x, best))

        direction = _direction(x, best, lower, upper)
        gain = -best.gradient @ direction
        length = jnp.where(accepted, _longest_step(x, direction, lower, upper), search.length * 0.3)
        stalled = length < 1e-12
        status = jnp.select(
            [
                first & ~finite,
                (gain < tolerance) | (~accepted & (gain < _TRUSTED_GAIN) & (length < 1e-3)),
                (search.steps + 1 >= max_steps) | (stalled & ~accepted),
            ],
            [NON_FINITE, CONVERGED, STEP_LIMIT],
            _RUNNING,
        )
        return _Search(x, best, direction, length, status.astype(jnp.int32), search.steps + 1)

    zero = jnp.zeros_like(start)
    hessian = jnp.eye(start.size, dtype=start.dtype) if curvature is None else curvature
    unknown = Evaluation(jnp.array(jnp.inf, start.dtype), zero, hessian, carry)
    search = _Search(start, unknown, zero, jnp.ones((), start.dtype), jnp.int32(_RUNNING), jnp.int32(0))
    search = lax.while_loop(lambda search: search.status == _RUNNING, advance, search)

    x, best = search.x, search.best
    drifting = (search.status == CONVERGED) & (jnp.abs(search.direction) > _DRIFT * (1 + 0.01 * jnp.abs(x)))
    pinned = (x <= lower) | (x >= upper) | drifting
    status = jnp.where((search.status == CONVERGED) & jnp.any(pinned), BOUNDARY, search.status)
    assert best.hessian is not None
    return Solution(x, best.value, best.hessian, pinned, status, search.steps, best.carry, best.gradient)


def _direction(x: Array, point: Evaluation, lower: ArrayLike, upper: ArrayLike) -> Array:
    """Newton's direction over the parameters that no bound holds, made downhill where needed."""
    free = ~(((x <= lower) & (point.gradient >= 0)) | ((x >= upper) & (point.gradient <= 0)))
    assert point.hessian is not None
    direction = -_solve_downhill(point.hessian, point.gradient, free)
    blocked = ((x <= lower) & (direction < 0)) | ((x >= upper) & (direction > 0))
    return jnp.where(blocked, 0.0, direction)


def _solve_downhill(hessian: Array, gradient: Array, free: Array) -> Array:
    """Solve with the Hessian, scaled to a unit diagonal and made positive by its last pivot or its eigenvalues."""
    diagonal = jnp.abs(jnp.diag(hessian))
    scale = jnp.where(free, lax.rsqrt(diagonal + 1e-14 * jnp.max(diagonal * free) + 1e-30), 0.0)
    matrix, vector = hessian * scale * scale[:, None] + jnp.diag(1.0 - free), scale * gradient

    if len(vector) > _MOST_ELIMINATED:
        return scale * _by_eigenvalues(matrix, vector)

    def again(found: tuple[Array, Array]) -> tuple[Array, Array]:
        # The flag is read so that XLA cannot lift the work out of the loop.
        return _by_eigenvalues(jnp.where(found[1], 0.0, matrix), vector), jnp.array(True)

    # Under `vmap` a condition would run both branches, but this loop runs only if some member needs it.
    return scale * lax.while_loop(lambda found: ~found[1], again, _eliminated(matrix, vector))[0]


def _by_eigenvalues(matrix: Array, vector: Array) -> Array:
    values, vectors = _eigh(matrix)
    return vectors @ (vector @ vectors / jnp.maximum(jnp.abs(values), 1e-14))


def _eliminated(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """The solution by Gauss-Jordan steps with the last pivot made positive, and whether the others safely are."""

    def step(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, safe = state
        pivot, own = system[place, place], jnp.arange(len(system))[:, None] == place
        row = system[place] / jnp.maximum(jnp.abs(pivot), 1e-14)
        safe &= (pivot > 1e-6) | (place == len(system) - 1)
        return jnp.where(own, row, system - system[:, place, None] * row), safe

    system, safe = lax.fori_loop(0, len(vector), step, (jnp.c_[matrix, vector], jnp.array(True)))
    return system[:, -1], safe


def _longest_step(x: Array, direction: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The full step, unless it is very long or crosses a bound; then it ends on that bound."""
    room = jnp.minimum(jnp.where(direction > 0, upper - x, x - lower), 2 + jnp.abs(x))
    shares = jnp.where(direction == 0, 1.0, room * (1 + 1e-9) / jnp.abs(direction))
    return jnp.minimum(1.0, jnp.min(shares))


def _bfgs(hessian: Array | None, step: Array, change: Array) -> Array:
    """The BFGS update with Powell's damping, which keeps the matrix positive definite."""
    assert hessian is not None
    pushed = hessian @ step
    predicted, seen = step @ pushed, step @ change
    share = jnp.where(seen < 0.2 * predicted, 0.8 * predicted / (predicted - seen), 1.0)
    change = share * change + (1 - share) * pushed
    updated = hessian - jnp.outer(pushed, pushed) / predicted + jnp.outer(change, change) / (step @ change)
    return jnp.where(predicted > 0, updated, hessian)
