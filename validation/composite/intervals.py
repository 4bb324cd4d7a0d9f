"""Coverage of Wald and bootstrap intervals."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.pages import markdown_table
from validation.calibration import covers, share

_REPLICATES = 79
_SLOPE = 0.3
Case = Callable[[np.random.Generator], tuple[Any, np.ndarray]]


def _bins(level: float) -> Case:
    def case(generator: np.random.Generator) -> tuple[Any, np.ndarray]:
        age = np.arange(60)
        truth = level * np.exp(np.sin(age / 7) + 0.5 * np.cos(age / 4.5))
        counts = generator.poisson(truth.reshape(15, 4).sum(axis=1))
        return cz.CompositeLink.from_bins(np.arange(0, 61, 4), counts, segments=15), truth

    return case


def _map(generator: np.random.Generator) -> tuple[Any, np.ndarray]:
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(21), np.arange(21)))
    wet = np.random.default_rng(0).normal(size=441) + np.sin(x * 1.3)
    cells = pd.DataFrame({"cell": range(441), "unit": x // 3 + 7 * (y // 3), "x": x, "y": y, "wet": wet})
    truth = 2 * np.exp(np.sin(x / 3.5) * np.cos(y / 4.5) + _SLOPE * wet)
    counts = pd.DataFrame({"unit": range(49), "n": generator.poisson(np.bincount(cells["unit"], truth))})
    keys = {"count": "n", "unit": "unit", "cell": "cell", "coords": ["x", "y"]}
    return cz.CompositeLink(counts, cells, **keys, covariates="wet", segments=5), truth


def _covers(frame: pd.DataFrame, truth: Any) -> float:
    return float(covers(frame, truth).mean())


def _run(case: Case, seed: int, resample: bool) -> dict[str, float]:
    model, truth = case(np.random.default_rng(seed))
    fit = model.fit()
    frame = fit.predict()
    # Groups of six cells cut across the bins and the units.
    groups = np.arange(len(truth)) // 6
    scores = {
        "cells": _covers(frame, truth),
        "sums": _covers(fit.aggregate(pd.Series(groups)), np.bincount(groups, truth)),
    }
    scores["error"] = float(np.mean((frame["mean"] - truth) ** 2))
    results = {"slope": fit}
    if resample:
        results["bootstrap slope"] = run = fit.bootstrap(_REPLICATES, seed=seed, keep=True)
        scores |= {"bootstrap cells": _covers(run.predict(), truth), "mse": run.predict()["mse"].mean()}
    if "wet" in fit.params:
        scores |= {name: _covers(result.summary().loc[["wet"]], _SLOPE) for name, result in results.items()}
    return scores


def coverage() -> str:
    cases = {
        "15 bins, about 80 events": (_bins(1.0), 150, 25),
        "15 bins, about 4,000 events": (_bins(50.0), 150, 25),
        "49 units, 441 cells, about 1,000 events": (_map, 150, 25),
    }
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cz.FitWarning)
        for name, (case, runs, resampled) in cases.items():
            scores = pd.DataFrame([_run(case, seed, seed < resampled) for seed in range(runs)])
            columns = "cells", "sums", "slope", "bootstrap cells", "bootstrap slope"
            figures = [share(scores[column].dropna()) if column in scores else "" for column in columns]
            rows.append([name, *figures, f"{scores['mse'].mean() / scores['error'].mean():.2f}"])
        model = _bins(50.0)(np.random.default_rng(0))[0]
        study = model.study({"Intercept": 3.5, "trend.x": 0.3, "sd_x": 0.25}, runs=200, seed=1)
    parameters = ", ".join(
        f"`{name}` {100 * row['coverage']:.1f} ± {100 * row['coverage_mcse']:.1f}%"
        for (_, name), row in study.iterrows()
    )
    header = ["Design", "Wald, cells", "Wald, sums", "Wald, covariate", "Bootstrap, cells", "Bootstrap, covariate"]
    return f"""### Composite link: coverage of 95% intervals

Simulated counts from fixed smooth surfaces: 150 runs each, of which 25 were bootstrapped with {_REPLICATES} replicates.
Coverage of the true expected counts is averaged over cells, or over sums of six cells; it is lower at peaks and higher
elsewhere. The last column is the mean bootstrap MSE over the actual one.

{markdown_table([*header, "MSE ratio"], rows)}

With 15 bins and random surfaces from the model itself (`model.study`, 200 runs), Wald intervals cover {parameters}."""
