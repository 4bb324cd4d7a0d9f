"""The classical estimators behind one jitted call, and the host's steps around it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.inference.optimisers.newton import Solution
from countzoo.inference.optimisers.status import BOUNDARY, STEP_LIMIT
from countzoo.models.area import likelihood
from countzoo.models.area.moments import fit_moments
from countzoo.models.area.panel import Grids
from countzoo.models.area.start import rough_curvature

MAX_STEPS = 200


@jax.tree_util.register_static
@dataclass(frozen=True)
class Estimator:
    """`nodes` is 1 for Laplace's method; `rho` is the moment estimator's option."""

    method: str
    nodes: int = 1
    rho: str = "moran"

    @property
    def by_likelihood(self) -> bool:
        return self.method in ("laplace", "quadrature")


class Start(NamedTuple):
    """`guess` holds the effects, and is NaN for a cold start. `tolerance` is in squared standard errors."""

    theta: Any
    curvature: Any
    guess: Any
    max_steps: Any = MAX_STEPS
    tolerance: Any = 1e-9

    @classmethod
    def at(cls, panel: Grids, theta: np.ndarray, curvature: np.ndarray | None = None) -> "Start":
        shape = (len(panel.exposure) if panel.structure.time else 1, panel.exposure.shape[1])
        return cls(theta, rough_curvature(panel, theta) if curvature is None else curvature, np.full(shape, np.nan))


@jax.jit
def estimate(panel: Grids, counts: Array, start: Start, estimator: Estimator) -> Solution:
    if estimator.method == "moments":
        found = fit_moments(panel, counts, start.theta, estimator.rho)
    elif estimator.method == "pql" and panel.structure.present:
        found = likelihood.fit_pql(panel, counts, start.theta)
    elif panel.structure.independent:
        found = likelihood.fit_independent(
            panel, counts, start.theta, estimator.nodes, start.max_steps, start.tolerance
        )
    else:
        guess = jnp.where(jnp.isnan(start.guess), likelihood.cold_start(start.theta, panel, counts), start.guess)
        found = likelihood.fit_correlated(
            panel, counts, start.theta, start.curvature, guess, start.max_steps, start.tolerance
        )
    idle = likelihood.unidentified(panel, found.x)
    return found._replace(x=jnp.where(idle, 0.0, found.x), pinned=found.pinned | idle)


def run(panel: Grids, counts: np.ndarray, start: Start, estimator: Estimator) -> Solution:
    """The estimate, in NumPy, with the Hessian measured where the search only approximated it."""
    panel, counts = jax.device_put((panel, counts))
    found = jax.device_get(estimate(panel, counts, start, estimator))
    if panel.structure.independent or not estimator.by_likelihood:
        return found
    steps = found.steps
    for _ in range(3):
        if found.status > STEP_LIMIT:
            break
        found = found._replace(hessian=measured_hessian(panel, counts, found))
        free = ~found.pinned
        curvature = positive_definite(found.hessian, free, start.curvature)
        remaining = found.gradient[free] @ np.linalg.solve(curvature[np.ix_(free, free)], found.gradient[free])
        if found.status <= BOUNDARY and remaining < 1e-6:
            return found._replace(steps=steps)
        # The quasi-Newton matrix misjudged the distance left, so go on from the measured one.
        found = jax.device_get(estimate(panel, counts, Start(found.x, curvature, found.carry), estimator))
        steps += found.steps
    return found._replace(steps=steps, status=np.maximum(found.status, STEP_LIMIT))


def evaluated(panel: Grids, counts: np.ndarray, theta: np.ndarray, estimator: Estimator) -> Solution:
    """A likelihood estimator's objective at `theta`, by one step of its search, which needs no new compilation."""
    return jax.device_get(estimate(panel, counts, Start.at(panel, theta)._replace(max_steps=1), estimator))


def measured_hessian(panel: Grids, counts: np.ndarray, found: Solution) -> np.ndarray:
    """Differences of the exact gradient, over steps of a thousandth of a standard error or less."""
    x, upper = np.asarray(found.x), panel.structure.bounds(len(found.x))[1]
    sizes = np.minimum(1e-3 / np.sqrt(np.abs(np.diag(found.hessian)) + 1), 1e-3 * (1 - np.abs(x) * np.isfinite(upper)))
    sizes = np.where(x + sizes > upper, -sizes, sizes)
    starts = [Start(point, found.hessian, found.carry, 1) for point in x + np.diag(sizes)]
    gradients = jax.device_get([estimate(panel, counts, start, Estimator("laplace")).gradient for start in starts])
    hessian = (np.array(gradients) - found.gradient) / sizes[:, None]
    return (hessian + hessian.T) / 2


def positive_definite(hessian: np.ndarray, free: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """A curvature to start BFGS from: `hessian` over the free parameters, and `fallback`'s diagonal elsewhere."""
    scale = np.outer(*[np.sqrt(np.diag(fallback))] * 2)
    relative = np.where(np.outer(free, free) & np.isfinite(hessian), hessian / scale, np.eye(len(free)))
    values, vectors = np.linalg.eigh(relative)
    return (vectors * np.maximum(np.abs(values), 1e-6)) @ vectors.T * scale
