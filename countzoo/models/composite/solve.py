"""Running the solver on a problem."""

from typing import Any

import jax
import numpy as np

from countzoo.inference.optimisers import sap
from countzoo.inference.running.runtime import float64
from countzoo.models.composite.kernels import Arrays, estimate
from countzoo.models.composite.padding import own_part, padded
from countzoo.models.composite.problem import CompositeProblem


def starting_plan(problem: CompositeProblem, max_sweeps: int) -> sap.SweepPlan:
    """Start at the overall rate."""
    layout, basis = problem.layout, problem.basis
    coefficients = np.zeros(basis.size)
    coefficients[0] = np.log(layout.least[layout.used].sum() / layout.totals(layout.exposure)[layout.used].sum())
    log_weights = np.append(np.zeros(len(basis.axes) - 1), 2.0 * basis.unit_effect)
    return sap.SweepPlan.starting_at(coefficients, log_weights, max_sweeps)


@float64
def run_solver(problem: CompositeProblem, plan: sap.SweepPlan, arrays: Arrays | None = None) -> tuple[Any, float]:
    """On the problem's own `arrays`, unless others are given."""
    arrays, wider = padded(arrays or problem.arrays, plan, len(problem.basis.design.names) - 1)
    solution, loglik = jax.device_get(estimate(arrays, wider))
    return own_part(solution, problem.basis.size), loglik


def dense(covariance: Any) -> np.ndarray:
    matrix = covariance.plus.T @ covariance.plus
    if len(covariance.minus):
        matrix -= covariance.minus.T @ covariance.minus
    matrix[np.diag_indices_from(matrix)] += covariance.diagonal
    return matrix
