"""The paper's algorithm with every matrix written out. It shares no code with the library."""

from functools import reduce
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline


def margin(values, segments, order=2):
    """The B-splines times the penalty's eigenvectors, and its eigenvalues."""
    low, width = values.min(), np.ptp(values) / segments
    basis = BSpline.design_matrix(values, low + width * np.arange(-3, segments + 4), 3, extrapolate=True).toarray()
    differences = np.diff(np.eye(segments + 3), order, axis=0)
    sizes, vectors = np.linalg.eigh(differences.T @ differences)
    return basis @ vectors, np.where(np.arange(segments + 3) < order, 0.0, sizes)


def tensor(columns, segments):
    margins = [margin(np.asarray(values, float), count) for values, count in zip(columns, segments, strict=True)]
    basis = reduce(lambda a, b: np.einsum("ij,ik->ijk", a, b).reshape(len(a), -1), [part for part, _ in margins])
    return basis, np.reshape(np.meshgrid(*[sizes for _, sizes in margins], indexing="ij"), (len(margins), -1))


def fit(counts, composition, exposure, basis, penalties, smoothing=None):
    """Equations 12 to 18, iterated plainly."""
    fixed = penalties.sum(axis=0) == 0
    parts, weights = penalties[:, ~fixed], np.ones(len(penalties)) if smoothing is None else np.array(smoothing)
    eta = np.full(len(basis), np.log(counts.sum() / (composition @ exposure).sum()))
    for _ in range(5000):
        gamma = exposure * np.exp(eta)
        mu = composition @ gamma
        working = composition * gamma / mu[:, None]
        z, design = working @ eta + (counts - mu) / mu, working @ basis
        x, random, g = design[:, fixed], design[:, ~fixed], 1 / (weights @ parts)
        inverse = np.linalg.inv(np.diag(1 / mu) + random * g @ random.T)
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ z)
        n = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        alpha = g * (random.T @ n @ z)
        dimensions = weights * (parts @ (g**2 * np.sum(random * (n @ random), axis=0)))
        new_eta = basis[:, fixed] @ beta + basis[:, ~fixed] @ alpha
        new_weights = dimensions / (parts @ alpha**2) if smoothing is None else weights
        change = max(np.abs(new_eta - eta).max(), np.abs(np.log(new_weights / weights)).max())
        eta, weights = eta + (new_eta - eta) / 2, new_weights
        if change < 1e-7:
            break
    assert change < 1e-7
    covariance = np.linalg.inv(design.T * mu @ design + np.diag(weights @ penalties))
    return SimpleNamespace(
        smoothing=weights,
        dimensions=dimensions,
        dimension=dimensions.sum() + fixed.sum(),
        mean=gamma,
        coarse=mu,
        beta=beta,
        covariance=covariance,
        log_covariance=basis @ covariance @ basis.T,
    )


def space_time(counts, cells, segments):
    """The composition, exposure, basis and penalties of `cases.tables`, by way of single days."""
    days = pd.date_range("2021-01-01", "2021-04-30")
    week = pd.factorize(days.isocalendar().week)[0]
    lengths, months = np.bincount(week), days.strftime("%Y-%m")
    rows = [
        np.kron(cells["district"] == district, np.bincount(week, months == month) / lengths)
        for district, month in zip(counts["district"], counts["month"], strict=True)
    ]
    columns = [*(np.repeat(cells[name], len(lengths)) for name in "xy"), np.tile(np.arange(len(lengths)), len(cells))]
    return np.array(rows), np.kron(cells["people"], lengths), *tensor(columns, segments)
