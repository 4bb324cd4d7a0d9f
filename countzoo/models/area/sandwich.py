"""The moment estimator's covariance H⁻¹ var(M) H⁻ᵀ, and its bias to first order."""

import jax
import numpy as np
from jax import Array

from countzoo.compiling.kernels import compiled
from countzoo.inference.latent.simulation import simulate
from countzoo.inference.running.batches import map_batches
from countzoo.inference.running.runtime import keys
from countzoo.models.area.moments import expected_moments, observed_moments
from countzoo.models.area.panel import Grids

_DRAWS = 1000


def sandwich(panel: Grids, theta: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """NaN for pinned parameters, and for `rho_space`, which has no equation that it solves."""
    free = ~pinned
    if panel.space is not None:
        free[len(panel.covariates) + 1] = False
    block, covariance = np.ix_(free, free), np.full((len(theta),) * 2, np.nan)
    slopes = np.asarray(_slopes(theta, panel))[block]
    if np.isfinite(slopes).all():
        sizes = np.abs(slopes).max(axis=1) + 1e-300
        inverse = np.linalg.pinv(slopes / sizes[:, None]) / sizes
        covariance[block] = inverse @ _moment_covariance(panel, theta)[block] @ inverse.T
    return covariance


def first_order_bias(panel: Grids, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """−½ H⁻¹ E[q] of the thesis's Proposition 2.1, with the expectation taken exactly."""
    bends = np.einsum("kij,ij->k", np.asarray(_bends(theta, panel)), covariance)
    return -0.5 * np.linalg.solve(np.asarray(_slopes(theta, panel)), bends)


def _expected(theta: Array, panel: Grids) -> Array:
    return expected_moments(theta, panel, panel.prior_variances(panel.structure.split(theta)[1].rho_space))


@compiled()
def _slopes(theta: Array, panel: Grids) -> Array:
    return jax.jacfwd(_expected)(theta, panel)


@compiled()
def _bends(theta: Array, panel: Grids) -> Array:
    return jax.jacfwd(jax.jacfwd(_expected))(theta, panel)


def _moment_covariance(panel: Grids, theta: np.ndarray) -> np.ndarray:
    """Exact where the effects are independent, and from simulated data elsewhere."""
    if not panel.structure.independent:
        batches = map_batches(_simulated_moments, keys(0, _DRAWS), (theta, panel), footprint=200 * panel.exposure.size)
        return np.cov(np.concatenate(list(batches)).T)
    beta, components = panel.structure.split(theta)
    variance = components.area_variance + components.time_variance
    mean = panel.exposure * np.exp(np.tensordot(beta, panel.covariates, 1) + variance / 2)
    loaded, units = panel.covariates * mean, mean
    poisson = np.tensordot(loaded, panel.covariates, ((1, 2), (1, 2)))
    if panel.structure.time is None:
        loaded, units = loaded.sum(axis=1), mean.sum(axis=0)
    loaded, units = loaded.reshape(len(beta), -1), units.ravel()
    linear = poisson + np.expm1(variance) * loaded @ loaded.T
    if not panel.structure.present:
        return linear
    # From the factorial moments E[y(y − 1)…(y − k + 1)] = meanᵏ·growth^(k(k − 1)/2), ordered against cancellation.
    growth, more = np.exp(variance), [np.expm1(power * variance) for power in range(5)]
    cross = loaded @ (1 + units * (2 * growth + more[1]) + units**2 * growth * more[2])
    square = (
        units + units**2 * (7 * growth - 1) + units**3 * growth * (6 * growth**2 - 2) + units**4 * growth**2 * more[4]
    )
    return np.block([[linear, cross[:, None]], [cross, square.sum()]])


def _simulated_moments(key: Array, shared: tuple[Array, Grids]) -> Array:
    theta, panel = shared
    return observed_moments(panel, simulate(key, theta, panel.latent, panel.exposure)[0].value)
