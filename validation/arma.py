"""The paper's Tables 1 and 2, and the calibration of intervals and of the posterior."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz

SHARED = {"Intercept": 2, "trend": 0.0001, "season(6)[cos1]": 0.3, "season(6)[sin1]": -0.2}
ZERO = {"zero.Intercept": 0.1, "zero.trend": -0.001, "zero.season(6)[cos1]": 0.5, "zero.season(6)[sin1]": 0.6}
TRUTH = {
    1: SHARED | {"ma1": 0.2, "ma2": 0.1} | ZERO | {"zero.ma1": 0.1, "dispersion": 1.5},
    2: SHARED | {"ar1": 0.2, "ma1": 0.04, "ma2": 0.2} | ZERO | {"zero.ar1": 0.1, "zero.ma1": 0.1, "dispersion": 1.5},
}


def paper_model(number: int, data: pd.DataFrame, by: str | None = None) -> Any:
    lags = {"ar": number - 1, "ma": 2, "zero_ar": number - 1, "zero_ma": 1}
    return cz.CountARMA("count ~ trend + season(6)", data, time="t", zero="~ trend + season(6)", by=by, **lags)


def paper_data(number: int, length: int, runs: int, seed: int) -> pd.DataFrame:
    """Simulated series of the paper's Model 1 or 2, one below the other."""
    frame = pd.DataFrame(
        {"run": np.repeat(np.arange(runs), length), "t": np.tile(np.arange(length) + 1, runs), "count": 1}
    )
    return paper_model(number, frame, "run").simulate(TRUTH[number], seed)
