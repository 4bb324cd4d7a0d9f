"""Maximum likelihood for any latent model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.compiling.padding import padded_to
from countzoo.inference.latent.evidence import evidence_of
from countzoo.inference.latent.laplace import independent_objective, joint_objective
from countzoo.inference.latent.padding import Padded
from countzoo.inference.latent.propagation import cold_guess
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.newton import Solution, minimize
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, STEP_LIMIT
from countzoo.likelihoods.families.base import Observed


class Start(NamedTuple):
    """`guess` holds the cells' effects, and is NaN for a cold start. `tolerance` is in squared standard errors.

    `curvature` is a first Hessian, for searches without an exact one. Equal bounds hold a parameter.
    """

    theta: Any
    curvature: Any
    guess: Any
    lower: Any
    upper: Any
    max_steps: Any = 200
    tolerance: Any = 1e-9

    @classmethod
    def at(cls, latent: Latent, theta: Any, curvature: Any = None) -> "Start":
        curvature = np.eye(len(theta)) if curvature is None else curvature
        return cls(theta, curvature, np.full(latent.cells.shape, np.nan), *latent.bounds())

    def for_refits(self) -> "Start":
        """A thousandth of a standard error is far below a bootstrap's own noise."""
        return self._replace(tolerance=1e-6)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Estimator:
    """Laplace's method or, for independent effects and several `nodes`, adaptive quadrature."""

    nodes: int = 1

    @property
    def by_likelihood(self) -> bool:
        return True

    def exact_hessian(self, latent: Latent) -> bool:
        """Whether the search has the objective's own Hessian, and not one built from its gradients."""
        return latent.independent and not latent.likelihood.mixture

    def solve(self, latent: Latent, data: Observed, start: Start) -> Solution:
        parts = latent.split(start.theta)
        guess: Any = None
        if latent.terms and not (latent.independent and latent.likelihood.sign):
            cold = cold_guess(latent, parts.owns, evidence_of(latent, parts, data))
            guess = jnp.where(jnp.isnan(start.guess), cold, start.guess)
        objective: Any = partial(independent_objective, nodes=self.nodes) if latent.independent else joint_objective
        return minimize(
            partial(objective, latent=latent, data=data),
            start.theta,
            start.lower,
            start.upper,
            carry=guess,
            curvature=start.curvature,
            tolerance=start.tolerance,
            max_steps=start.max_steps,
        )


Search = Callable[[Start], Any]
"""Gives a `Solution` in NumPy."""


@compiled(quick_below=SMALL)
def estimate(latent: Latent, data: Observed, start: Start, estimator: Estimator) -> Solution:
    found = estimator.solve(latent, data, start)
    idle = latent.idle(found.x)
    return found._replace(x=jnp.where(idle, 0.0, found.x), pinned=found.pinned | idle)


def searcher(latent: Latent, data: Observed, estimator: Estimator) -> Search:
    """`estimate` from any start, in NumPy, by code that similar models share."""
    if not estimator.by_likelihood:
        return lambda start: jax.device_get(estimate(latent, data, start, estimator))
    padded = Padded(latent, data)
    placed, own = jax.device_put((padded.latent, padded.data)), padded.places

    def search(start: Start) -> Solution:
        theta, lower, upper = map(padded.vector, (start.theta, start.lower, start.upper))
        guess = padded_to(start.guess, padded.cells)
        wider = Start(theta, padded.matrix(start.curvature), guess, lower, upper, start.max_steps, start.tolerance)
        found = jax.device_get(estimate(*placed, wider, estimator))
        inside = found.status == BOUNDARY and not found.pinned[own].any()
        return found._replace(
            x=found.x[own],
            hessian=found.hessian[np.ix_(own, own)],
            pinned=found.pinned[own],
            status=np.int32(CONVERGED) if inside else found.status,
            carry=padded.own_cells(found.carry),
            gradient=found.gradient[own],
        )

    return search


def maximise(latent: Latent, data: Observed, start: Start, estimator: Estimator) -> Solution:
    """The estimate, with the Hessian measured where the search only approximated it."""
    search = searcher(latent, data, estimator)
    found = search(start)
    if estimator.exact_hessian(latent) or not estimator.by_likelihood:
        return found
    steps = found.steps
    for _ in range(3):
        if found.status > STEP_LIMIT:
            break
        found = found._replace(hessian=measured_hessian(latent, search, found))
        free = ~found.pinned
        curvature = positive_definite(found.hessian, free, start.curvature)
        remaining = found.gradient[free] @ np.linalg.solve(curvature[np.ix_(free, free)], found.gradient[free])
        if found.status <= BOUNDARY and remaining < 1e-6:
            return found._replace(steps=steps)
        # The quasi-Newton matrix misjudged the distance left, so go on from the measured one.
        onward = start._replace(theta=found.x, curvature=curvature, guess=found.carry)
        found = search(onward)
        steps += found.steps
    return found._replace(steps=steps, status=np.maximum(found.status, STEP_LIMIT))


def evaluated(latent: Latent, data: Observed, start: Start, nodes: int = 1) -> Solution:
    """The objective at the start, by one step of the search, which needs no new compilation."""
    return searcher(latent, data, Estimator(nodes))(start._replace(max_steps=1))


def held_maximum(
    latent: Latent, data: Observed, start: Start, nodes: int, place: int, value: float
) -> tuple[float, Any]:
    """The highest log kernel with one parameter held, and where it lies; -inf if the search fails."""
    lower, upper = (np.where(np.arange(len(bound)) == place, value, bound) for bound in (start.lower, start.upper))
    found = searcher(latent, data, Estimator(nodes))(start._replace(lower=lower, upper=upper))
    return (-float(found.value), found.x) if found.status <= BOUNDARY else (-np.inf, start.theta)


def measured_hessian(latent: Latent, search: Search, found: Solution) -> np.ndarray:
    """Differences of the exact gradient, over steps of a thousandth of a standard error or less."""
    x, start = np.asarray(found.x), Start.at(latent, found.x, found.hessian)._replace(guess=found.carry, max_steps=1)
    # The likelihood bends sharply as a correlation nears 1.
    sizes = np.minimum(1e-3 / np.sqrt(np.abs(np.diag(found.hessian)) + 1), 1e-3 * (1 - np.abs(x) * (start.upper < 1)))
    sizes = np.where(x + sizes > start.upper, -sizes, sizes)
    moved = [search(start._replace(theta=point)).gradient for point in x + np.diag(sizes)]
    hessian = (np.array(moved) - found.gradient) / sizes[:, None]
    return (hessian + hessian.T) / 2


def positive_definite(hessian: np.ndarray, free: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """A curvature to start BFGS from: `hessian` over the free parameters, and `fallback`'s diagonal elsewhere."""
    scale = np.outer(*[np.sqrt(np.diag(fallback))] * 2)
    relative = np.where(np.outer(free, free) & np.isfinite(hessian), hessian / scale, np.eye(len(free)))
    values, vectors = np.linalg.eigh(relative)
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * scale


def refit_curvature(latent: Latent, data: Observed, start: Start, estimator: Estimator, free: np.ndarray) -> np.ndarray:
    """Where searches near an estimate, which `start` holds, begin their BFGS updates."""
    if estimator.exact_hessian(latent) or not estimator.by_likelihood:
        return start.curvature
    search = searcher(latent, data, Estimator(estimator.nodes))
    hessian = measured_hessian(latent, search, search(start._replace(max_steps=1)))
    return positive_definite(hessian, free, start.curvature)
