"""The composite link model beside the paper's algorithm in plain NumPy."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks import composite_numpy
from benchmarks.cases import AGE_EDGES, deaths_by_age
from benchmarks.harness import Row, growth, in_fresh_process, timed

METHOD = """
The fires case has 864 counts (72 units × 12 months), 4,954 cells × 53 weeks and 2,475 coefficients. Our times
include checking the tables, the fit, and predictions with standard errors for every cell and week. The peer is the
paper's iteration in plain NumPy, which also uses array arithmetic and solves on the smaller side, stops when the
smoothing parameters change by less than 0.01%, and computes no standard errors. For ten times the size, each cell is
cut into ten. The bins are simulated.
"""


def fires(parts: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    counts, cells = (cz.load_example(f"fires_grouped_{name}") for name in ("counts", "cells"))
    cells, part = cells.loc[cells.index.repeat(parts)], np.tile(np.arange(parts), len(cells))
    if parts > 1:
        cells = cells.assign(x=cells["x"] + 0.8 * (part % 5 - 2), y=cells["y"] + 2 * (part // 5) - 1)
    return counts, cells.assign(cell=np.arange(len(cells)), km2=cells["km2"] / parts)


def fit_fires(parts: int) -> Callable[[], Any]:
    counts, cells = fires(parts)
    keys = {"count": "fires", "unit": "unit", "cell": "cell", "coords": ["x", "y"], "period": "month", "step": "week"}
    build = cz.CompositeLink
    return lambda: build(counts, cells, **keys, exposure="km2", segments=(12, 12, 8)).fit().predict()


def plain_numpy() -> tuple[float, np.ndarray, int]:
    counts, cells = fires(1)
    start = time.perf_counter()
    smoothing, sweeps = composite_numpy.fit(counts, cells)
    return time.perf_counter() - start, smoothing, sweeps


def fit_bins(replicates: int) -> Callable[[], Any]:
    edges, counts, build = AGE_EDGES, deaths_by_age(), cz.CompositeLink.from_bins
    if not replicates:
        return lambda: build(edges, counts, open_end=False).fit().predict()
    fit = build(edges, counts, open_end=False).fit()
    return lambda: fit.bootstrap(replicates, seed=1)


def measure() -> list[Row]:
    small, large = timed(fit_fires, 1, repeats=3), timed(fit_fires, 10, repeats=1)
    seconds, smoothing, sweeps = in_fresh_process(plain_numpy)
    remark = f"the peer takes {sweeps} sweeps to smoothing {', '.join(f'{value:.4f}' for value in smoothing)}"
    return [
        Row("Fires, 262,562 cell-weeks with errors", small, "plain NumPy, no errors", seconds, remark),
        Row("Fires, 2,625,620 cell-weeks with errors", large, remark=growth(small, large)),
        Row("19 age groups to 111 years", timed(fit_bins, 0)),
        Row("The same, per bootstrap replicate", timed(fit_bins, 100, repeats=1), per=100),
    ]
