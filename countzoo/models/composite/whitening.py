"""Coordinates in which the posterior of the penalised coefficients is close to a standard normal.

Coarse counts pin down a few combinations of the coefficients and leave the rest to the prior, so neither
the centred nor the non-centred form mixes. At a reference fit, one rotation makes both the information and
the prior precision diagonal. Each rotated coordinate is then centred as far as the data determine it. This
only changes the sampler's coordinates: the density stays exact.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.errors import InputError
from countzoo.inference.runtime import float64
from countzoo.models.composite.fit import run_solver, starting_plan
from countzoo.models.composite.kernels import Problem

if TYPE_CHECKING:
    from countzoo.models.composite.model import CompositeLink

PRIOR_SPREAD = 5.0


class Whitening(NamedTuple):
    """The coefficients at `penalised` are `deviation` × (`rotation` · u), with u ~ Normal(0, 1) at the reference.

    `information` is the data's precision of each u, and `shares[axis]` each penalty's part in its prior
    precision. The reference has the unpenalised coefficients `fixed` and the deviations `sds`; there u
    is at `mode`, and moves by `slopes` with the unpenalised ones.
    """

    penalised: Any
    deviation: Any
    rotation: Any
    information: Any
    shares: Any
    mode: Any
    slopes: Any
    fixed: Any
    sds: Any

    def conditional(self, fixed: Array, sds: Array) -> tuple[Array, Array]:
        """The approximate posterior mean and deviation of u."""
        precision = self.information + (self.sds / sds) ** 2 @ self.shares
        location = (self.mode + self.slopes @ (fixed - self.fixed)) * (self.information + 1) / precision
        return location, jnp.sqrt(1 / precision)


def prior_scales(model: "CompositeLink") -> np.ndarray:
    """For each axis, the sd at which the spline's main effect along it has a root mean square of about 1."""
    basis = model._basis
    totals = [np.sum(1 / spline.eigenvalues[spline.eigenvalues > 0]) for spline in basis.splines]
    return np.append(np.sqrt(basis.spline_size / np.array(totals)), [1.0] * basis.unit_effect)


@float64
def whiten(model: "CompositeLink") -> Whitening:
    basis, plan = model._basis, starting_plan(model, 60)
    diagonals, fixed = np.asarray(basis.penalty.diagonals), np.asarray(basis.penalty.fixed)
    # Under the priors no variance is 0 and no trend infinite, as they can be in the classical fit.
    plan = plan._replace(prior_scale=prior_scales(model), ridge=np.float64(PRIOR_SPREAD**-2), centre=plan.coefficients)
    solution = run_solver(model, plan)[0]
    root = np.asarray(_root_information(model._problem, solution.coefficients))
    if not np.isfinite(root).all():
        raise InputError(
            "No surface with a finite likelihood was found to start from. Look for extreme counts or exposures."
        )
    penalised = np.setdiff1d(np.arange(basis.size), fixed)
    parts = np.exp(solution.log_weights)[:, None] * diagonals[:, penalised]
    deviation = parts.sum(axis=0) ** -0.5
    shares, scaled = parts * deviation**2, root[:, penalised] * deviation
    information = scaled.T @ scaled
    # Where the data say nothing any rotation would do; this term picks the one that keeps the axes apart.
    rotation = np.linalg.eigh(information + np.diag(np.sqrt(np.arange(len(parts))) @ shares))[1]
    rotation *= np.sign(rotation[np.abs(rotation).argmax(axis=0), np.arange(len(rotation))])
    slopes = -rotation.T @ np.linalg.solve(information + np.eye(len(penalised)), scaled.T @ root[:, fixed])
    return Whitening(
        penalised,
        deviation,
        rotation,
        np.sum((scaled @ rotation) ** 2, axis=0),
        shares @ rotation**2,
        rotation.T @ (solution.coefficients[penalised] / deviation),
        slopes,
        solution.coefficients[fixed],
        np.exp(-solution.log_weights / 2),
    )


_root_information = jax.jit(Problem.root_information)
