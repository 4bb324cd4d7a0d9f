"""The negative marginal log-likelihood, without the likelihood's `constant`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from countzoo.inference.latent.evidence import evidence_of
from countzoo.inference.latent.field import field_of, scaled
from countzoo.inference.latent.propagation import find_mode, sites_at
from countzoo.inference.latent.quadrature import laplace_expansion
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.newton import Evaluation, differentiate
from countzoo.likelihoods.families.base import Observed
from countzoo.likelihoods.families.poisson import Poisson


def independent_objective(theta: Array, guess: Any, latent: Latent, data: Observed, nodes: int) -> Evaluation:
    """One integral for each cell, with the exact Hessian if that is cheap. `guess` is any modes that need a search."""

    def objective(theta: Array) -> Array:
        parts = latent.split(theta)
        if not latent.terms:
            return -jnp.sum(latent.likelihood.log_kernel(data, latent.linear(parts.beta), parts.extra))
        evidence = evidence_of(latent, parts, data)
        return -evidence.outside - jnp.sum(evidence.log_integral(parts.owns[0][0], guess, nodes))

    if latent.terms and nodes == 1 and type(latent.likelihood) is Poisson:
        return _poisson_objective(theta, latent, data)
    if guess is not None:
        parts = latent.split(theta)
        guess = evidence_of(latent, parts, data).mode(parts.owns[0][0], guess)
    if latent.likelihood.mixture:
        return Evaluation(*jax.value_and_grad(objective)(theta), None, guess)
    return differentiate(objective)(theta, guess)


def _poisson_objective(theta: Array, latent: Latent, data: Observed) -> Evaluation:
    """With derivatives in closed form, which compile and run sooner than automatic ones."""
    parts, cells, size = latent.split(theta), latent.cells, len(latent.covariates)
    outside, counts, means = latent.likelihood.exponential_form(data, latent.linear(parts.beta), parts.extra)
    found = laplace_expansion(cells.sum(counts), cells.sum(means), parts.owns[0][0])
    covariates, pulls = latent.covariates.reshape(size, -1), (means * cells.spread(found.by_mean)).ravel()
    pooled = jax.vmap(cells.sum)(latent.covariates * means).reshape(size, -1)
    inner = (covariates * pulls) @ covariates.T + (pooled * found.by_mean_twice.ravel()) @ pooled.T
    edge = pooled @ found.by_both.ravel()
    gradient = jnp.append(covariates @ (counts.ravel() + pulls), jnp.sum(found.by_variance))
    hessian = jnp.block([[inner, edge[:, None]], [edge, jnp.sum(found.by_variance_twice)]])
    return Evaluation(-jnp.sum(outside) - jnp.sum(found.value), -gradient, -hessian)


def joint_objective(theta: Array, guess: Array, latent: Latent, data: Observed) -> Evaluation:
    """Laplace's approximation over all effects with its exact gradient, and the cells' modes as the next `guess`.

    The mode moves with the parameters. As in Rasmussen and Williams, "Gaussian Processes for Machine Learning",
    section 5.5.1, one more solve with the same factor accounts for that.
    """
    parts = latent.split(theta)
    evidence = evidence_of(latent, parts, data)
    near = find_mode(latent, parts.owns, evidence, guess)
    weight, pull = sites_at(evidence, near)

    def factorised(theta: Array, weight: Array) -> tuple[Array, Any]:
        field = field_of(latent, latent.split(theta).owns, weight)
        return field.log_determinant, field

    (log_determinant, field), (direct, variance) = jax.value_and_grad(factorised, (0, 1), has_aux=True)(theta, weight)
    skew = jax.jvp(lambda effect: evidence.slopes(effect)[1], (near,), (jnp.ones_like(near),))[1]
    pulls = jnp.stack([pull, -0.5 * variance * skew])
    solved = jax.vmap(field.solve)(pulls)
    effect, response = jax.vmap(lambda solved: latent.total(scaled(parts.owns, solved)))(solved)
    # These are K⁻¹ times the mode, and K⁻¹ times its response to the log-determinant's pull.
    score, adjoint = pulls[0] - weight * effect, pulls[1] - weight * response
    effect = jnp.where(evidence.seen, effect, 0.0)
    right, left = [pair[0] for pair in solved], [0.5 * pair[0] + pair[1] for pair in solved]

    def moving(theta: Array) -> tuple[Array, Array]:
        """A function with the gradient that is wanted, and beside it the likelihood at the mode."""
        moved = latent.split(theta)
        evidence = evidence_of(latent, moved, data)
        slope, curvature = evidence.slopes(effect)
        value = evidence.outside + jnp.sum(evidence.log_density(effect))
        by_data = value + jnp.sum(response * slope - 0.5 * variance * curvature)
        # (score / 2 + adjoint)'K score, in a form that is stationary in the solved effects and needs no further solve.
        by_prior = jnp.sum((0.5 * score + adjoint) * latent.total(scaled(moved.owns, right)))
        by_prior += jnp.sum(score * latent.total(scaled(moved.owns, left)))
        for term, own, one, other in zip(latent.terms, moved.owns, left, right, strict=True):
            by_prior -= own[0] * term.effect.form(own, one, other)
        return by_data + by_prior, value

    gradient, value = jax.grad(moving, has_aux=True)(theta)
    objective = 0.5 * (log_determinant + jnp.sum(score * effect)) - value
    return Evaluation(objective, jnp.where(latent.idle(theta), 0.0, 0.5 * direct - gradient), None, effect)
