"""The built-in agents, refitted at every origin to what was known then."""

import numpy as np

from countzoo.forecasting import baselines
from countzoo.models.synthesis.agents import regression, sihr
from countzoo.models.synthesis.agents.regression import Moments
from countzoo.models.synthesis.panel import Panel

NAMES = ("dglm", "gam", "inar", "sihr", "trend")
_REGRESSION_BATCH, _SIHR_BATCH = 48, 400
_LEAST_MEAN = 0.05


def counting_variance(mean: np.ndarray) -> np.ndarray:
    """About what Poisson noise adds to the variance of a log count."""
    return 1 / (1 + np.exp(np.minimum(mean, 700)))


def forecast(name: str, panel: Panel, discount: float) -> Moments:
    """The mean and variance of the log count, [series, target period from the start]."""
    origins = np.arange(panel.start, panel.length) - panel.horizon
    # A fit that overflows gives NaN, which is recorded as a missing forecast.
    with np.errstate(all="ignore"):
        mean, variance = _log_mean(name, panel, origins.clip(0), discount)
    mean = np.where(origins >= 0, np.maximum(mean, np.log(_LEAST_MEAN)), np.nan)
    return mean, variance + counting_variance(mean)


def _log_mean(name: str, panel: Panel, origins: np.ndarray, discount: float) -> Moments:
    counts, covariate, horizon = panel.counts, panel.covariate, panel.horizon
    if name == "trend":
        mean = np.log(np.expm1(baselines.damped_trend(counts, horizon)[:, panel.start :]) + 0.5)
        return mean, np.zeros_like(mean)
    if name == "dglm":
        mean, variance = regression.dglm(counts, covariate, horizon, discount)
        return mean[:, origins], variance[:, origins]
    if name == "sihr":
        memory = sihr.memory(horizon)
        padded = np.pad(counts, ((0, 0), (memory - 1, 0)), constant_values=np.nan)
        items = np.stack([np.arange(len(counts)).repeat(len(origins)), np.tile(origins, len(counts))], axis=1)
        parts = [
            sihr.sihr(padded[rows, ends + np.arange(memory)[:, None]], panel.population[rows, ends], horizon)
            for rows, ends in (batch.T for batch in _batches(items, _SIHR_BATCH))
        ]
    else:
        fit = regression.gam if name == "gam" else regression.inar
        parts = [
            fit(counts[row, :end], covariate[row, :end], batch, horizon)
            for row in range(len(counts))
            for batch in _batches(origins, _REGRESSION_BATCH)
            for end in [batch[-1] + horizon + 1]
        ]
    mean, variance = np.concatenate(parts, axis=1).reshape(2, len(counts), -1)
    return mean, variance


def _batches(items: np.ndarray, size: int) -> list[np.ndarray]:
    return [items[first : first + size] for first in range(0, len(items), size)]
