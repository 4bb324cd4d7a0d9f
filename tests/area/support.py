"""Models of few shapes, so that tests share compilations, and dense textbook versions to check them by."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import integrate, stats

import countzoo as cz
from countzoo.models.area.fit import AreaFit


def nc_model(data=None, formula="deaths ~ nonwhite", **options):
    data = cz.load_example("nc_sids") if data is None else data
    return cz.AreaPoisson(formula, data, area="fips", exposure="births", **options)


def fires_model(data=None, area_effect="iid", time_effect="ar1", **options):
    data = cz.load_example("fires_panel") if data is None else data
    if area_effect == "sar":
        options.setdefault("graph", cz.load_example("fires_panel_graph"))
    effects = {"area_effect": area_effect, "time_effect": time_effect}
    return cz.AreaPoisson(
        "fires ~ elevation + forest", data, area="area", time="year", exposure="km2", **effects, **options
    )


def fixed(model, params):
    """A fit at given parameters."""
    values = pd.Series(params, dtype=float)[model.problem.parameters.names]
    cov = pd.DataFrame(np.nan, values.index, values.index)
    return AreaFit(model, "laplace", values, cov, np.nan, "converged", 0, [], {"method": "laplace"})


def moved(fit, **changes):
    return replace(fit, params=pd.Series(dict(fit.params) | changes))


def integrated(count, mean, sd, function=np.ones_like):
    """The integral of function(u) · Poisson(count; mean·exp(u)) · Normal(u; 0, sd)."""
    grid = np.linspace(-12 * sd, 12 * sd, 8001)
    return integrate.simpson(
        function(grid) * stats.poisson.pmf(count, mean * np.exp(grid)) * stats.norm.pdf(grid, 0, sd), x=grid
    )


def dense_covariances(areas, times, params, weights=None):
    """The covariances of the rows' area effects and of their time effects. `areas` index `weights`."""
    areas, times = np.asarray(areas), np.asarray(times)
    spatial = np.eye(areas.max() + 1)
    if weights is not None:
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        root = np.linalg.inv(np.eye(len(weights)) - params.get("rho_space", 0) * shares)
        spatial = root @ root.T
    rho = params.get("rho_time", 0.0)
    temporal = (areas == areas[:, None]) * rho ** np.abs(times - times[:, None]) / (1 - rho**2)
    return params.get("sd_area", 0) ** 2 * spatial[np.ix_(areas, areas)], params.get("sd_time", 0) ** 2 * temporal


def dense_laplace(counts, mean, covariance):
    """Laplace's log-likelihood, with the mode and curvature of z, where the effects are root @ z."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    z = np.zeros(root.shape[1])
    for _ in range(200):
        fitted = mean * np.exp(root @ z)
        curvature = np.eye(len(z)) + (root.T * fitted) @ root
        step = np.linalg.solve(curvature, root.T @ (counts - fitted) - z)
        z += step / max(1, np.abs(root @ step).max())
    loglik = stats.poisson.logpmf(counts, fitted).sum() - z @ z / 2 - np.linalg.slogdet(curvature)[1] / 2
    return loglik, root, z, curvature
