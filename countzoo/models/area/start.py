"""Starting values and a first curvature, from a normal model for the log rates."""

import numpy as np

from countzoo.models.area.panel import Components, Grids

_LEAST_VARIANCE = 0.02


def starting_values(panel: Grids, counts: np.ndarray, intercept: int | None) -> np.ndarray:
    structure, seen = panel.structure, panel.exposure > 0
    design, exposure, observed = panel.covariates[:, seen].T, panel.exposure[seen], counts[seen]
    # Adding half a count at the overall rate keeps small exposures from looking like high rates.
    padding = 0.5 * exposure / (exposure + 0.5 * exposure.sum() / observed.sum())
    log_rate, noise = np.log((observed + padding) / exposure), 1 / (observed + padding)
    weighted = design / (noise + 0.2)[:, None]
    beta = np.linalg.solve(weighted.T @ design, weighted.T @ log_rate)
    weight, residual = np.zeros(seen.shape), np.zeros(seen.shape)
    weight[seen], residual[seen] = 1 / (noise + 0.2), log_rate - design @ beta

    def excess(squares: np.ndarray, errors: np.ndarray) -> float:
        return max(float(np.average(squares - errors, weights=1 / (errors + 0.2) ** 2)), _LEAST_VARIANCE)

    total = excess(residual[seen] ** 2, noise)
    components = Components(total if structure.area else 0.0, 0.0, total if structure.time else 0.0, 0.0)
    if structure.area and structure.time:
        pairs = np.sum(weight.sum(axis=0) ** 2 - (weight**2).sum(axis=0))
        shared = np.sum((weight * residual).sum(axis=0) ** 2 - ((weight * residual) ** 2).sum(axis=0)) / max(
            pairs, 1e-300
        )
        shared = float(np.clip(shared, 0.1 * total, 0.9 * total))
        components = Components(shared, 0.0, total - shared, 0.0)
    if structure.time == "ar1":
        components = components._replace(rho_time=0.3, time_variance=0.91 * components.time_variance)
    if intercept is not None and observed.mean() < 5:
        variance = components.area_variance + components.time_variance
        beta[intercept] += np.log(observed.sum() / (exposure @ np.exp(design @ beta))) - min(variance, 1) / 2
    return structure.join(beta, components, np)


def rough_curvature(panel: Grids, theta: np.ndarray) -> np.ndarray:
    """The information at `theta` if the log rates were normal and both correlations 0."""
    beta, (area, _, time, rho) = panel.structure.split(theta)
    mean = panel.exposure * np.exp(np.tensordot(beta, panel.covariates, 1).clip(-300, 300))
    weight = mean / (1 + time * mean)
    information = weight.sum(axis=0)
    pooled = (panel.covariates * weight).sum(axis=1)
    flat = panel.covariates.reshape(len(beta), -1)
    by_area = information / (1 + area * information)
    area_part, time_part = np.sum(by_area**2) / 2, np.sum(weight**2) / 2
    diagonal = Components(area_part, area**2 * area_part + 1, time_part, 2 * time**2 * time_part / (1 - rho**2) + 1)
    curvature = np.diag(panel.structure.join(0 * beta, diagonal, np))
    curvature[: len(beta), : len(beta)] = (flat * weight.ravel()) @ flat.T - (
        pooled * area / (1 + area * information)
    ) @ pooled.T
    return curvature
