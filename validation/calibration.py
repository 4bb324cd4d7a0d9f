"""Simulation-based calibration (Talts and others, "Validating Bayesian inference algorithms with
simulation-based calibration"), for any family."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import countzoo as cz
from benchmarks.pages import markdown_table
from countzoo.inference.workers import map_tasks


def calibrate(run: Callable[[int], tuple[Mapping[str, float], pd.DataFrame]], runs: int) -> str:
    """A table from `run(seed)`, which gives a truth drawn from the prior and posterior draws given its data."""

    def ranks(seed: int, _: Any) -> dict[str, float]:
        truth, draws = run(seed)
        jitter = np.random.default_rng(seed).random()
        return {name: (np.sum(draws[name] < value) + jitter) / (len(draws) + 1) for name, value in truth.items()}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cz.FitWarning)
        shares = pd.DataFrame(map_tasks(ranks, range(runs)))
    rows = [
        [
            f"`{name}`",
            share(column.between(0.25, 0.75)),
            share(column.between(0.025, 0.975)),
            f"{stats.kstest(column, 'uniform').pvalue:.2f}",
        ]
        for name, column in shares.items()
    ]
    return markdown_table(["Parameter", "50% covers", "95% covers", "Uniform ranks, p (Kolmogorov-Smirnov)"], rows)


def share(hits: Any) -> str:
    """The mean of independent runs' hit rates as a percentage, with its Monte Carlo error."""
    values = np.asarray(hits, dtype=float)
    return f"{100 * values.mean():.1f} ± {100 * stats.sem(values):.1f}%"
