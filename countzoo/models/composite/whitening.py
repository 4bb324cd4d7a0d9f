"""Coordinates in which the posterior of the coefficients is close to a standard normal at any smoothing.

Coarse counts pin down a few combinations of the coefficients and leave the rest to the prior, so neither
the centred nor the non-centred form mixes. The sampler's coordinates are instead standardised by the
Gaussian posterior of the model linearised at a reference fit. This only changes coordinates: the density
stays exact.
"""

from typing import Any, NamedTuple

import numpy as np

from countzoo.errors import InputError
from countzoo.inference.running.runtime import float64
from countzoo.models.composite.kernels import root_information_at
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.solve import run_solver, starting_plan

PRIOR_SPREAD = 5.0
PENALISED = "penalised_coefficients"
_RANK_STEP = 64


class Whitening(NamedTuple):
    """The reference fit: the `mode` of all coefficients, and the deviations `sds`.

    `root`'`root` is the information on the `penalised` coefficients, with the others integrated out. Given
    the penalised ones, those at `unpenalised` are normal around the mode, moved by `slopes`, with the
    lower triangular factor `spread`.
    """

    mode: Any
    sds: Any
    penalised: Any
    root: Any
    unpenalised: Any
    slopes: Any
    spread: Any


def prior_scales(problem: CompositeProblem) -> np.ndarray:
    """For each axis, the sd at which the spline's main effect along it has a root mean square of about 1."""
    basis = problem.basis
    totals = [np.sum(1 / spline.eigenvalues[spline.eigenvalues > 0]) for spline in basis.splines]
    return np.append(np.sqrt(basis.spline_size / np.array(totals)), [1.0] * basis.unit_effect)


@float64
def whiten(problem: CompositeProblem) -> Whitening:
    basis, plan = problem.basis, starting_plan(problem, 60)
    diagonals, fixed = np.asarray(basis.penalty.diagonals), np.asarray(basis.penalty.fixed)
    # Under the priors no variance is 0 and no trend infinite, as they can be in the classical fit.
    plan = plan._replace(
        prior_scale=prior_scales(problem), ridge=np.float64(PRIOR_SPREAD**-2), centre=plan.coefficients
    )
    solution = run_solver(problem, plan)[0]
    root = np.asarray(root_information_at(problem.arrays, solution.coefficients))
    if not np.isfinite(root).all():
        raise InputError(
            "No surface with a finite likelihood was found to start from. Look for extreme counts or exposures."
        )
    penalised = np.setdiff1d(np.arange(basis.size), fixed)
    # The order in which the program samples them: covariates, the intercept, then trends.
    design = len(basis.design.names)
    unpenalised = np.concatenate([fixed[:design][fixed[:design] != 0], [0], fixed[design:]])
    count = len(fixed)
    turn, triangle = np.linalg.qr(np.vstack([root[:, unpenalised], np.eye(count) / PRIOR_SPREAD])[:, ::-1])
    turn, triangle = (
        (turn * np.sign(np.diag(triangle)))[:, ::-1],
        (triangle.T * np.sign(np.diag(triangle))).T[::-1, ::-1],
    )
    spread, rest = np.linalg.inv(triangle), np.vstack([root[:, penalised], np.zeros((count, len(penalised)))])
    explained = turn.T @ rest
    deviation = (np.exp(solution.log_weights) @ diagonals[:, penalised]) ** -0.5
    leading = _leading((rest - turn @ explained) * deviation, int(problem.observed.sum())) / deviation
    sds = np.exp(-solution.log_weights / 2)
    return Whitening(solution.coefficients, sds, penalised, leading, unpenalised, -spread @ explained, spread)


def _leading(root: np.ndarray, counts: int) -> np.ndarray:
    """Fewer rows that keep every direction in which the data outweigh the prior. Their number is rounded up."""
    _, sizes, directions = np.linalg.svd(root, full_matrices=False)
    rank = min(counts, _RANK_STEP * (int(np.sum(sizes > 1)) // _RANK_STEP + 1))
    signs = np.sign(directions[np.arange(len(sizes)), np.abs(directions).argmax(axis=1)])
    return (directions * (sizes * signs)[:, None])[:rank]
