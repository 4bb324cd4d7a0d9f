"""New counts from a surface."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from countzoo.errors import InputError
from countzoo.inference.running.runtime import resolve_seed
from countzoo.likelihoods.pure.poisson import LARGEST_MEAN
from countzoo.models.composite.predict import fine_means
from countzoo.models.composite.problem import CompositeProblem


def simulate_counts(
    problem: CompositeProblem, params: Mapping[str, float] | pd.Series, seed: int | None
) -> pd.DataFrame:
    generator = np.random.default_rng(resolve_seed(seed))
    return draw_counts(problem, draw_coefficients(problem, params, generator), generator)


def draw_coefficients(
    problem: CompositeProblem, params: Mapping[str, float] | pd.Series, generator: np.random.Generator
) -> np.ndarray:
    basis, inner = problem.basis, problem.parameters.to_inner(params)
    fixed = basis.penalty.fixed
    precision = basis.precision(inner[len(fixed) :])
    precision[fixed] = np.inf
    coefficients = generator.standard_normal(basis.size) / np.sqrt(precision)
    coefficients[fixed] = inner[: len(fixed)]
    return coefficients


def draw_counts(problem: CompositeProblem, coefficients: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
    """The counts' table with new counts, of which those in the suppressed range are blank."""
    layout = problem.layout
    with np.errstate(over="ignore", invalid="ignore"):
        means = layout.totals(fine_means(problem, coefficients))
    if not (means <= LARGEST_MEAN).all():
        raise InputError("The simulated means overflow. Use smaller trends or deviations.")
    counts = generator.poisson(means).astype(float)
    counts[np.isnan(layout.least)] = np.nan
    if problem.arguments["suppressed"] is not None:
        counts[layout.used & (counts >= layout.suppressed[0]) & (counts <= layout.suppressed[1])] = np.nan
    frame = layout.table.replaced(layout.count, counts if np.isnan(counts).any() else counts.astype(np.int64))
    return frame[problem.arguments["counts"].columns]
