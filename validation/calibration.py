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
        shares = pd.DataFrame(map_tasks(ranks, range(runs))).astype(float)
    rows = [
        [
            f"`{name}`",
            share(column.between(0.25, 0.75)),
            share(column.between(0.025, 0.975)),
            f"{stats.kstest(column, 'uniform').pvalue:.2g}",
        ]
        for name, column in shares.items()
    ]
    return markdown_table(["Parameter", "50% covers", "95% covers", "Uniform ranks, p (Kolmogorov-Smirnov)"], rows)


def share(hits: Any) -> str:
    """The mean of independent runs' hit rates as a percentage, with its Monte Carlo error."""
    values = np.asarray(hits, dtype=float)
    return f"{100 * values.mean():.1f} ± {100 * stats.sem(values):.1f}%"


def interval_coverage(
    run: Callable[[int], tuple[Any, np.ndarray]],
    truth: Mapping[str, float],
    runs: int,
    replicates: int,
    analytic: bool = False,
) -> str:
    """A table from `run(number)`, which gives a fit to simulated data and its rows' true means."""
    values, wald, percentile, predicted, squares, estimates = pd.Series(truth), [], [], [], [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cz.FitWarning)
        for number in range(runs):
            fit, means = run(number)
            boot = fit.bootstrap(replicates, seed=number)
            for hits, summary in ((wald, fit.summary()), (percentile, boot.summary())):
                hits.append(
                    ((summary["lower"] <= values) & (values <= summary["upper"])).where(summary["lower"].notna())
                )
            table = boot.predict()
            predicted.append(np.mean((table["lower"] <= means) & (means <= table["upper"])))
            squares.append((table["mean"] - means) ** 2)
            estimates.append([table["mse"], *([fit.analytic_mse()["mse"]] if analytic and number < 100 else [])])
    rows = [[f"`{name}`", *(share(pd.DataFrame(hits)[name].dropna()) for hits in (wald, percentile))] for name in truth]
    relative = np.array(squares) / np.mean(squares, axis=0)
    verdicts = []
    for place, name in enumerate(["bootstrap", "analytic"][: 1 + analytic]):
        ratios = np.array([row[place] for row in estimates if len(row) > place]) / np.mean(squares, axis=0)
        noise = stats.sem(ratios.mean(axis=1) - relative[: len(ratios)].mean(axis=1))
        verdicts.append(f"the {name} MSE is {100 * ratios.mean():.0f} ± {100 * noise:.0f}% of the true one")
    table = markdown_table(["Parameter", "Wald, where there is one", "Bootstrap percentile"], rows)
    return f"{table}\n\nPrediction intervals cover {share(predicted)}; averaged over rows, {' and '.join(verdicts)}."
