"""Checks of a fitted series, on arrays. NaN marks a period without a count."""

import numpy as np
import pandas as pd
from scipy import special

from countzoo.errors import InputError, check_whole


def autocorrelations(values: np.ndarray, lags: int | None, fitted: int) -> pd.DataFrame:
    """ACF, PACF and the Ljung-Box test up to each lag, whose degrees of freedom are the lag less `fitted`."""
    seen = ~np.isnan(values)
    count = int(seen.sum())
    lags = min(max(20, fitted + 5), count // 2) if lags is None else check_whole("lags", lags)
    if lags >= min(count, 2000):
        raise InputError(f"lags={lags} is too many for {count} counts. Use at most {min(count, 2000) - 1}.")
    centred, steps = np.where(seen, values - values[seen].mean(), 0.0), np.arange(1, lags + 1)
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag]) for lag in steps])
    acf = np.array([centred[lag:] @ centred[:-lag] for lag in steps]) / max(centred @ centred, 1e-300)
    # With gaps, the number of pairs takes the place of n - lag.
    statistic = count * (count + 2) * np.cumsum(acf**2 / pairs.clip(1))
    df = np.cumsum(pairs > 0) - fitted
    columns = {
        "acf": np.where(pairs > 0, acf, np.nan),
        "pacf": _partial(acf),
        "ljung_box": statistic,
        "df": df.clip(0),
        "p_value": np.where(df > 0, special.chdtrc(df.clip(1), statistic), np.nan),
    }
    return pd.DataFrame(columns, pd.Index(steps, name="lag"))


def pit_histogram(below: np.ndarray, upto: np.ndarray, bins: int) -> pd.DataFrame:
    """The non-randomised PIT of Czado, Gneiting and Held, "Predictive model assessment for count data"."""
    edges = np.linspace(0, 1, check_whole("bins", bins, least=2) + 1)
    width = np.maximum(upto - below, 1e-300)
    inside = [np.mean(np.clip(edge - below, 0, width) / width) for edge in edges[1:-1]]
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "density": bins * np.diff([0, *inside, 1])})


def zero_detection(counts: np.ndarray, mean: np.ndarray, thresholds: np.ndarray) -> pd.DataFrame:
    called = pd.DataFrame(mean[:, None] < thresholds, columns=pd.Index(thresholds, name="threshold"))
    return pd.DataFrame({"sensitivity": called[counts == 0].mean(), "specificity": (~called[counts > 0]).mean()})


def _partial(acf: np.ndarray) -> np.ndarray:
    """By the Durbin-Levinson recursion."""
    partial, weights = np.empty(len(acf)), np.empty(0)
    for lag in range(len(acf)):
        partial[lag] = (acf[lag] - weights @ acf[:lag][::-1]) / (1 - weights @ acf[:lag])
        weights = np.append(weights - partial[lag] * weights[::-1], partial[lag])
    return partial
