"""Maximum likelihood: one integral per effect where they are independent, else Laplace's method over all at once.

Objectives are negative log-likelihoods without the terms that hold no parameter; `constant` gives those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, xlogy

from countzoo.inference.latent.propagation import find_mode, sites_at
from countzoo.inference.latent.quadrature import log_integral, mode
from countzoo.inference.optimisers.newton import Evaluation, Solution, differentiate, minimize
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, STEP_LIMIT
from countzoo.models.area.field import Effects, Field, precision_form, smooth
from countzoo.models.area.panel import Components, Grids, rough_effect

_PQL_STEPS = 5000


def constant(counts: np.ndarray, exposure: np.ndarray) -> float:
    return float(np.sum(xlogy(counts, exposure) - gammaln(counts + 1)))


def independent_objective(theta: Array, panel: Grids, counts: Array, nodes: int) -> Array:
    beta, components = panel.structure.split(theta)
    mean, linear = panel.mean(beta), beta @ jnp.tensordot(panel.covariates, counts, 2)
    if not panel.structure.present:
        return jnp.sum(mean) - linear
    variance = components.area_variance + components.time_variance
    return -linear - jnp.sum(log_integral(panel.pooled(counts), panel.pooled(mean), variance, nodes))


def fit_independent(
    panel: Grids, counts: Array, start: Array, nodes: int, max_steps: Array, tolerance: Array
) -> Solution:
    evaluate = differentiate(lambda theta: independent_objective(theta, panel, counts, nodes))
    return minimize(evaluate, start, *panel.structure.bounds(len(start)), max_steps=max_steps, tolerance=tolerance)


def cold_start(theta: Array, panel: Grids, counts: Array) -> Array:
    """A first guess at the effects."""
    beta, components = panel.structure.split(theta)
    variance = components.area_variance + components.time_variance / (1 - components.rho_time**2)
    return rough_effect(panel.pooled(counts), panel.pooled(panel.mean(beta)), variance)


def correlated_objective(theta: Array, guess: Array, panel: Grids, counts: Array) -> Evaluation:
    """Laplace's approximation with its exact gradient, and the effects' mode as the next `guess`.

    The mode moves with the parameters. As in Rasmussen and Williams, "Gaussian Processes for Machine Learning",
    section 5.5.1, one more solve with the same factor accounts for that.
    """
    beta, components = panel.structure.split(theta)
    mean, pull_back = jax.vjp(lambda beta: panel.pooled(panel.mean(beta)), beta)
    statistics, totals = jnp.tensordot(panel.covariates, counts, 2), panel.pooled(counts)
    sites = sites_at(totals, mean, find_mode(lambda sites: smooth(panel, components, sites), totals, mean, guess))

    def factorised(theta: Array, weight: Array) -> tuple[Array, Field]:
        field = Field.of(panel, panel.structure.split(theta)[1], weight)
        return field.log_determinant, field

    (log_determinant, field), (direct, variance) = jax.value_and_grad(factorised, (0, 1), has_aux=True)(
        theta, sites.weight
    )
    pulls = jnp.stack([sites.pull, -0.5 * variance * sites.weight])
    solved = jax.vmap(field.solve)(pulls)
    effect, response = jax.vmap(lambda effects: effects.total(components))(solved)
    # These are K⁻¹ times the mode, and K⁻¹ times its response to the log-determinant's pull.
    score, adjoint = pulls[0] - sites.weight * effect, pulls[1] - sites.weight * response
    effect = jnp.where(mean > 0, effect, 0.0)
    value = jnp.sum(totals * effect - mean * jnp.exp(effect) - 0.5 * score * effect) + beta @ statistics

    right = Effects(solved.area[0], solved.time[0])
    left = Effects(0.5 * solved.area[0] + solved.area[1], 0.5 * solved.time[0] + solved.time[1])
    weights = 0.5 * score + adjoint

    def through_covariance(theta: Array) -> Array:
        # weights'K score, in a form that is stationary in the solved effects and so needs no further solve.
        moved = panel.structure.split(theta)[1]
        forms = precision_form(panel, moved, left, right)
        return jnp.sum(weights * right.total(moved) + score * left.total(moved)) - forms.total(moved)

    by_mean = jnp.where(mean > 0, (score + adjoint - totals) / mean, 0.0)
    gradient = (
        (jax.grad(through_covariance)(theta) - 0.5 * direct).at[: len(beta)].set(statistics + pull_back(by_mean)[0])
    )
    return Evaluation(
        0.5 * log_determinant - value, -jnp.where(unidentified(panel, theta), 0.0, gradient), None, effect
    )


def unidentified(panel: Grids, theta: Array) -> Array:
    """Marks a correlation whose effect has no variance."""
    beta, components = panel.structure.split(theta)
    flags = Components(0.0, 1.0 * (components.area_variance <= 0), 0.0, 1.0 * (components.time_variance <= 0))
    return panel.structure.join(0 * beta, flags) > 0


def fit_correlated(
    panel: Grids, counts: Array, start: Array, curvature: Array, guess: Array, max_steps: Array, tolerance: Array
) -> Solution:
    def evaluate(theta: Array, guess: Array) -> Evaluation:
        return correlated_objective(theta, guess, panel, counts)

    bounds = panel.structure.bounds(len(start))
    return minimize(
        evaluate, start, *bounds, carry=guess, curvature=curvature, tolerance=tolerance, max_steps=max_steps
    )


def fit_pql(panel: Grids, counts: Array, start: Array) -> Solution:
    """The thesis's Algorithm 2. Its update (2.3.5) ignores the effects' uncertainty, so it shrinks the variance."""
    totals = panel.pooled(counts)
    units = jnp.sum(panel.pooled(panel.exposure) > 0)
    statistics = jnp.tensordot(panel.covariates, counts, 2)

    def step(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        before = state[0]
        variance = before.x[-1]

        def joint(beta: Array) -> Array:
            effect, fitted = mode(totals, panel.pooled(panel.mean(beta)), variance)
            return jnp.sum(fitted - 0.5 * effect * (totals + fitted)) - beta @ statistics

        found = minimize(differentiate(joint), before.x[:-1])
        updated = jnp.sum(mode(totals, panel.pooled(panel.mean(found.x)), variance)[0] ** 2) / units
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
