"""Penalised quasi-likelihood, as the thesis gives it."""

import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.latent.quadrature import mode
from countzoo.inference.optimisers.newton import Solution, differentiate, minimize
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, STEP_LIMIT
from countzoo.models.area.panel import Grids

_PQL_STEPS = 5000


def fit_pql(panel: Grids, counts: Array, start: Array) -> Solution:
    """The thesis's Algorithm 2. Its update (2.3.5) ignores the effects' uncertainty, so it shrinks the variance."""
    pooled = panel.latent.cells.sum
    totals = pooled(counts)
    units = jnp.sum(pooled(panel.exposure) > 0)
    statistics = jnp.tensordot(panel.covariates, counts, 2)

    def step(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before = state[0]
        variance = before.x[-1]

        def joint(beta: Array) -> Array:
            effect, fitted = mode(totals, pooled(panel.mean(beta)), variance)
            return jnp.sum(fitted - 0.5 * effect * (totals + fitted)) - beta @ statistics

        found = minimize(differentiate(joint), before.x[:-1])
        updated = jnp.sum(mode(totals, pooled(panel.mean(found.x)), variance)[0] ** 2) / units
        updated = jnp.where(updated < 1e-14, 0.0, updated)
        after = Solution(
            x=jnp.append(found.x, updated),
            value=found.value,
            hessian=before.hessian.at[:-1, :-1].set(found.hessian),
            pinned=jnp.append(found.pinned, updated == 0),
            status=jnp.where((found.status == CONVERGED) & (updated == 0), BOUNDARY, found.status),
            steps=before.steps + 1,
            gradient=before.gradient,
        )
        return after, (jnp.abs(updated - variance) > 1e-9 * variance) & (found.status <= BOUNDARY)

    zero = jnp.zeros_like(start)
    first = Solution(
        start.at[-1].max(0.01), zero[0], jnp.diag(zero), zero > 0, jnp.int32(CONVERGED), jnp.int32(0), None, zero
    )
    found, moving = lax.while_loop(
        lambda state: state[1] & (state[0].steps < _PQL_STEPS), step, (first, jnp.array(True))
    )
    return found._replace(status=jnp.where(moving, STEP_LIMIT, found.status))
