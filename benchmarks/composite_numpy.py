"""The paper's algorithm on the fires in plain NumPy, with array arithmetic and the smaller system."""

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import BSpline


def margin(values: np.ndarray, segments: int) -> tuple[np.ndarray, np.ndarray]:
    knots = values.min() + np.ptp(values) / segments * np.arange(-3, segments + 4)
    differences = np.diff(np.eye(segments + 3), 2, axis=0)
    sizes, vectors = np.linalg.eigh(differences.T @ differences)
    sizes[:2] = 0
    return BSpline.design_matrix(values, knots, 3, extrapolate=True) @ vectors, sizes


def fit(counts: pd.DataFrame, cells: pd.DataFrame) -> tuple[np.ndarray, int]:
    """The smoothing parameters and the number of sweeps, without standard errors."""
    days = pd.date_range("2004-01-01", "2004-12-31")
    shares = pd.crosstab(days.month, days.to_period("W")).to_numpy()
    exposure, time = np.outer(cells["km2"], shares.sum(axis=0)), shares / shares.sum(axis=0)
    table = counts.pivot(index="unit", columns="month", values="fires")
    members = [np.flatnonzero(cells["unit"] == unit) for unit in table.index]
    observed = table.to_numpy().ravel()
    (across, x), (up, y) = (margin(cells[name].to_numpy(float), 12) for name in "xy")
    weekly, t = margin(np.arange(53.0), 8)
    space = (across[:, :, None] * up[:, None, :]).reshape(len(cells), -1)
    monthly = (time[:, :, None] * weekly).transpose(1, 0, 2).reshape(53, -1)
    penalties = np.reshape(np.meshgrid(x, y, t, indexing="ij"), (3, -1))
    fixed = penalties.sum(axis=0) == 0
    parts, weights, coefficients = penalties[:, ~fixed], np.ones(3), np.zeros(len(fixed))
    eta = np.full(exposure.shape, np.log(observed.sum() / exposure.sum()))

    for sweep in range(1, 500):
        gamma = exposure * np.exp(eta)
        mu, level = (np.ravel([time @ part[rows].sum(axis=0) for rows in members]) for part in (gamma, gamma * eta))
        slopes = np.array([space[rows].T @ gamma[rows] @ monthly for rows in members])
        design = slopes.reshape(len(members), -1, 12, 11).transpose(0, 2, 1, 3).reshape(len(mu), -1) / mu[:, None]
        deviation = (weights @ parts) ** -0.5
        random = design[:, ~fixed] * deviation
        lower = linalg.cholesky(np.diag(1 / mu) + random @ random.T, lower=True)
        random, trend, working = (
            linalg.solve_triangular(lower, part, lower=True)
            for part in (random, design[:, fixed], (level + observed - mu) / mu)
        )
        turn, triangle = np.linalg.qr(trend)
        random -= turn @ (turn.T @ random)
        coefficients[fixed] = np.linalg.solve(triangle, turn.T @ working)
        coefficients[~fixed] = deviation * (working @ random)
        dimensions = weights * (parts @ (deviation**2 * np.sum(random**2, axis=0)))
        previous, weights = weights, dimensions / (parts @ coefficients[~fixed] ** 2)
        eta = space @ coefficients.reshape(space.shape[1], -1) @ weekly.T
        if np.abs(np.log(weights / previous)).max() < 1e-4:
            return weights, sweep
    raise RuntimeError("The plain iteration did not converge.")
