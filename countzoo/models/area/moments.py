"""The thesis's moment equations (2.3.1-2, 3.3.1, 4.2.3, 4.2.12, 5.3.1), one for each parameter.

Coefficients match Σ x·y, `sd_area` the squared area totals, `rho_space` the products of different areas' totals,
`sd_time` the squared counts, and `rho_time` the products of consecutive counts.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.inference.latent.prediction import Predictor
from countzoo.inference.optimisers.equations import solve_equations
from countzoo.inference.optimisers.newton import Solution
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED
from countzoo.likelihoods.families.base import Observed
from countzoo.models.area.panel import Components, Grids, Structure
from countzoo.parameters import LARGEST_RHO


def observed_moments(panel: Grids, counts: Array) -> Array:
    totals = jnp.sum(counts, axis=0)
    products = Components(
        totals @ totals, jnp.sum(totals) ** 2 - totals @ totals, jnp.sum(counts**2), jnp.sum(counts[1:] * counts[:-1])
    )
    return panel.structure.join(jnp.tensordot(panel.covariates, counts, 2), products)


def expected_moments(theta: Array, panel: Grids, spread: Array) -> Array:
    """`spread` is the area effects' unit covariance, or only its diagonal if the ρ equation is not needed."""
    beta, components = panel.structure.split(theta)
    by_area = components.area_variance * (jnp.diag(spread) if spread.ndim == 2 else spread)
    by_time = components.time_variance / (1 - components.rho_time**2)
    mean = panel.mean(beta) * jnp.exp((by_area + by_time) / 2)
    totals, shared = jnp.sum(mean, axis=0), jnp.exp(by_area)
    squares = jnp.sum(mean**2, axis=0)
    within, lagged = totals**2 + jnp.expm1(by_time) * squares, 0.0
    if panel.structure.time == "ar1":
        times = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(panel.gaps)])
        together = jnp.exp(by_time * components.rho_time ** jnp.abs(times - times[:, None]))
        within = jnp.sum(mean * (together @ mean), axis=0)
        lagged = jnp.diagonal(together, 1) @ (mean[1:] * mean[:-1]) @ shared
    across = (
        totals @ jnp.exp(components.area_variance * spread) @ totals - totals**2 @ shared if spread.ndim == 2 else 0.0
    )
    total = jnp.sum(totals)
    products = Components(total + within @ shared, across, total + jnp.exp(by_time) * squares @ shared, lagged)
    return panel.structure.join(jnp.tensordot(panel.covariates, mean, 2), products)


def fit_moments(panel: Grids, counts: Array, start: Array, rho: str) -> Solution:
    """`rho` picks the thesis's option for `rho_space`: "moran", or "equations"."""
    if panel.space is None:
        return _solve(panel, counts, start, panel.prior_variances(jnp.zeros(())))
    beta, components = panel.structure.split(start)
    plain = panel._replace(structure=Structure("iid", panel.structure.time), space=None)
    start = plain.structure.join(beta, components)
    if rho == "moran":
        value, earlier = _moran_estimate(panel, plain, counts, start)
        found = _solve(plain, counts, start, panel.prior_variances(value))
        found = found._replace(status=jnp.where(earlier > BOUNDARY, earlier, found.status))
        return _with_rho(found, len(beta) + 1, value, jnp.array(False))
    return _profile_rho(panel, plain, counts, start)


def moran_index(panel: Grids, values: Array) -> Array:
    """Moran's I (3.3.3) over the areas that have data."""
    assert panel.space is not None
    links, seen = panel.space.neighbours, jnp.sum(panel.exposure, axis=0) > 0
    centred = seen * (values - jnp.mean(values, where=seen))
    weights = links.weights * seen[links.rows] * seen[links.columns]
    scale = jnp.sum(weights) * centred @ centred
    return jnp.where(scale > 0, jnp.sum(seen) * weights @ (centred[links.rows] * centred[links.columns]) / scale, 0.0)


def _solve(panel: Grids, counts: Array, start: Array, spread: Array) -> Solution:
    """All equations of a model without `rho_space`, with the stationary time variance as the unknown."""
    structure, observed = panel.structure, observed_moments(panel, counts)
    size = len(panel.covariates)

    def rescaled(theta: Array, power: int) -> Array:
        beta, parts = structure.split(theta)
        return structure.join(
            beta, parts._replace(time_variance=parts.time_variance * (1 - parts.rho_time**2) ** power)
        )

    def residuals(x: Array) -> Array:
        expected = expected_moments(rescaled(x, 1), panel, spread)
        first = (expected - observed)[:size] / jnp.sum(counts)
        return jnp.concatenate([first, jnp.log(expected[size:] / jnp.maximum(observed[size:], 1e-3))])

    found = solve_equations(residuals, rescaled(start, -1), *panel.latent.bounds())
    return found._replace(x=rescaled(found.x, 1))


def _moran_estimate(panel: Grids, plain: Grids, counts: Array, start: Array) -> tuple[Array, Array]:
    """Moran's I of the Pearson residuals without effects (3.6) or, over time, of the predicted area effects (5.7.1)."""
    ones = jnp.ones(counts.shape[1])
    if len(counts) == 1:
        found = _solve(plain._replace(structure=Structure(None, None)), counts, start[: len(panel.covariates)], ones)
        mean = panel.mean(found.x)[0]
        values = (counts[0] - mean) * jnp.where(mean > 0, lax.rsqrt(mean), 0.0)
    else:
        found = _solve(plain, counts, start, ones)
        values = (
            Predictor().effects(plain.latent, plain.latent.split(found.x), Observed(counts, plain.exposure)).effects[0]
        )
    return jnp.clip(moran_index(panel, values), -LARGEST_RHO, LARGEST_RHO), found.status


def unit_covariance(panel: Grids, rho: Array) -> Array:
    assert panel.space is not None
    return jax.vmap(panel.space.factorised([1.0, rho]).solve)(jnp.eye(panel.space.size))


def _profile_rho(panel: Grids, plain: Grids, counts: Array, start: Array) -> Solution:
    """The ρ that comes closest to its equation when all the others hold, on ever finer grids.

    With an intercept the equations together ask for a grand total without variance, so there is no root.
    """
    place, observed = len(panel.covariates) + 1, observed_moments(panel, counts)

    def attempt(rho: Array) -> tuple[Solution, Array]:
        spread = unit_covariance(panel, rho)
        found = _with_rho(_solve(plain, counts, start, jnp.diag(spread)), place, rho, jnp.array(True))
        gap = jnp.abs(expected_moments(found.x, panel, spread)[place] / observed[place] - 1)
        return found, jnp.where((found.status <= BOUNDARY) & jnp.isfinite(gap), gap, jnp.inf)

    def refine(centre: Array, reach: Array) -> tuple[Array, tuple[Solution, Array]]:
        grid = jnp.clip(centre + reach * np.linspace(-1, 1, 9), -LARGEST_RHO, LARGEST_RHO)
        attempts = lax.map(attempt, grid)
        best = jnp.argmin(attempts[1])
        return grid[best], jax.tree.map(lambda leaf: leaf[best], attempts)

    found, gap = jax.tree.map(lambda leaf: leaf[-1], lax.scan(refine, jnp.zeros(()), 0.25 ** jnp.arange(6))[1])
    pinned = found.pinned.at[place].set((gap > 1e-9) | found.pinned[place - 1])
    status = jnp.where(found.status > BOUNDARY, found.status, jnp.where(jnp.any(pinned), BOUNDARY, CONVERGED))
    return found._replace(pinned=pinned, status=status)


def _with_rho(found: Solution, place: int, rho: Array, pinned: Array) -> Solution:
    x = jnp.insert(found.x, place, rho)
    return Solution(x, found.value, jnp.diag(0 * x), jnp.insert(found.pinned, place, pinned), found.status, found.steps)
