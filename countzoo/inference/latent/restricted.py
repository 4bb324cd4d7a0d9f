"""Restricted maximum likelihood: the coefficients are integrated out, by Laplace's method under a flat prior."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.algebra.lapack import inverse_root
from countzoo.inference.latent.estimation import Estimator, Start
from countzoo.inference.latent.evidence import evidence_of
from countzoo.inference.latent.field import field_of, scaled, unexplained
from countzoo.inference.latent.laplace import joint_objective
from countzoo.inference.latent.propagation import cold_guess, find_mode
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.newton import Evaluation, Solution, minimize
from countzoo.likelihoods.families.base import Observed

_PASSES = 3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Restricted(Estimator):
    """Adds half the log-determinant of the coefficients' information to Laplace's objective.

    That information uses the rows' fitted values from the pass before, so the coefficients stay the most likely ones
    for the variances.
    """

    def exact_hessian(self, latent: Latent) -> bool:
        return False

    def solve(self, latent: Latent, data: Observed, start: Start) -> Solution:
        def search(start: Start, _: Any) -> tuple[Start, Solution]:
            parts = latent.split(start.theta)
            evidence = evidence_of(latent, parts, data)
            guess = jnp.where(jnp.isnan(start.guess), cold_guess(latent, parts.owns, evidence), start.guess)
            mode = find_mode(latent, parts.owns, evidence, guess)
            fitted = latent.linear(parts.beta) + latent.cells.spread(mode)

            def objective(theta: Array, guess: Array) -> Evaluation:
                plain, (value, slope) = (
                    joint_objective(theta, guess, latent, data),
                    _penalty(theta, latent, data, fitted),
                )
                return plain._replace(value=plain.value + value, gradient=plain.gradient + slope * ~latent.idle(theta))

            found = minimize(
                objective,
                start.theta,
                start.lower,
                start.upper,
                carry=mode,
                curvature=start.curvature,
                tolerance=start.tolerance,
                max_steps=start.max_steps,
            )
            return start._replace(theta=found.x, curvature=found.hessian, guess=found.carry), found

        passes = lax.scan(search, start, length=_PASSES)[1]
        return jax.tree.map(lambda leaf: leaf[-1], passes)._replace(steps=jnp.sum(passes.steps))


def _penalty(theta: Array, latent: Latent, data: Observed, fitted: Array) -> tuple[Array, Array]:
    """Half of log|X'V⁻¹X| and its gradient.

    X'V⁻¹X is the least (X − B)'W(X − B) + B'K⁻¹B over effects B, so its derivative needs no derivative of a solve.
    """

    def weights(theta: Array) -> Array:
        return jnp.maximum(latent.likelihood.slopes(data, fitted, latent.split(theta).extra)[1], 0.0)

    weight, owns = weights(theta), latent.split(theta).owns
    field = field_of(latent, owns, latent.cells.sum(weight))
    left, solved, information = unexplained(latent, owns, field, weight)
    # Coefficients that only pad the model have no information.
    root = inverse_root(information + jnp.diag(jnp.diag(information) == 0))
    left, solved = jax.tree.map(lambda values: jnp.tensordot(root, values, 1), (left, solved))

    def moving(theta: Array, left: Array, solved: list[Array]) -> Array:
        moved = latent.split(theta).owns
        prior = 2 * jnp.sum(latent.cells.sum(weight * left) * latent.total(scaled(moved, solved)))
        for term, own, values in zip(latent.terms, moved, solved, strict=True):
            prior -= own[0] * term.effect.form(own, values, values)
        return jnp.sum(weights(theta) * left**2) - prior

    slope = jax.grad(lambda theta: jnp.sum(jax.vmap(moving, (None, 0, 0))(theta, left, solved)))(theta)
    return -jnp.sum(jnp.log(jnp.diag(root))), slope / 2
