"""The last value and the damped trend, on the scale of log(1 + count), for every series and target period."""

import numpy as np
from scipy.signal import lfilter

from countzoo.models.synthesis.panel import carried_forward, lagged


def last_value(counts: np.ndarray, horizon: int) -> np.ndarray:
    return lagged(carried_forward(np.log1p(counts)), horizon)


def damped_trend(counts: np.ndarray, horizon: int) -> np.ndarray:
    """The last value plus half the last change over one horizon."""
    last = last_value(counts, horizon)
    return np.maximum(last + np.nan_to_num(last - lagged(last, horizon)) / 2, 0.0)


def past_error(counts: np.ndarray, forecasts: np.ndarray, horizon: int, discount: float) -> np.ndarray:
    """The discounted root mean square of the errors known at each forecast's origin, from a first guess of 0.1."""
    errors = lagged(np.log1p(counts) - forecasts, horizon)
    squares, number = lfilter([1.0], [1.0, -discount], [np.nan_to_num(errors) ** 2, ~np.isnan(errors)], axis=-1)
    return np.sqrt((squares + 0.1**2) / (number + 1))
