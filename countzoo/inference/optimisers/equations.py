"""Estimating equations inside a box."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from countzoo.inference.optimisers.newton import Evaluation, Solution, minimize
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, NON_FINITE, STEP_LIMIT

_WEIGHT = 1e6


def solve_equations(residuals: Callable[[Array], Array], start: Array, lower: ArrayLike, upper: ArrayLike) -> Solution:
    """Find a root, where residual i is of order one and rises with parameter i.

    Where there is none, a parameter stops at its bound and its equation is dropped: the status is then
    `boundary`. Gauss-Newton steps drive x − clip(x − residuals) to zero, which covers both cases.
    """

    def violation(x: Array) -> tuple[Array, tuple[Array, Array]]:
        target = jnp.clip(x - residuals(x), lower, upper)
        return x - target, (x - target, target)

    def evaluate(x: Array, _: Array) -> Evaluation:
        jacobian, (gap, target) = jax.jacfwd(violation, has_aux=True)(x)
        return Evaluation(_WEIGHT * gap @ gap / 2, _WEIGHT * gap @ jacobian, _WEIGHT * jacobian.T @ jacobian, target)

    found = minimize(evaluate, start, lower, upper, carry=start)
    pinned = (found.carry <= lower) | (found.carry >= upper)
    solved = found.value < 1e-6
    ending = jnp.where(solved, jnp.where(jnp.any(pinned | found.pinned), BOUNDARY, CONVERGED), STEP_LIMIT)
    return found._replace(
        x=jnp.where(pinned & solved, found.carry, found.x),
        pinned=pinned | found.pinned,
        status=jnp.where(found.status == NON_FINITE, NON_FINITE, ending).astype(jnp.int32),
        carry=None,
    )
