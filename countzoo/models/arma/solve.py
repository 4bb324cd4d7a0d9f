"""Maximum likelihood for one series, from as many starts as it needs, in one jitted loop.

A rough pilot fit without autoregression gives the first start. Further ones run until two reach the best maximum so
far, or all of them if that maximum shows the signs of having rivals. The best is then refined.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.algebra.lapack import one_at_a_time
from countzoo.compiling.kernels import compiled
from countzoo.inference.optimisers.em import Expectation, minimize_by_em, unsolved
from countzoo.inference.optimisers.newton import Evaluation, Solution
from countzoo.inference.optimisers.status import BOUNDARY, CONVERGED, STEP_LIMIT
from countzoo.likelihoods.pure.zero_inflated_nb import poisson_peak
from countzoo.models.arma.derivatives import evaluate
from countzoo.models.arma.recursion import Endemic, Series, Structure

MAX_STARTS = 200
ABSENT = -50.0
"""The zero part's intercept where there are no extra zeros."""
SAME_MAXIMUM = 2e-3

_PILOT, _EXPLORE, _REFINE, _DONE = range(4)
_TOLERANCES, _STEP_LIMITS, _EM_ROUNDS = (1.0, 1e-4, 1e-12), (60, 60, 200), (0, 30, 300)
_GUESS, _PLAIN, _WITHOUT_ZEROS = 0, 1, 9
_ENOUGH_WITHOUT_RIVALS = 6
_CHAOTIC = 1e4


class Maximisation(NamedTuple):
    """Parameters with equal bounds are held. `guess` is a first start, or NaN; `intercept` marks the zero part's."""

    structure: Structure
    series: Series
    lower: Any
    upper: Any
    intercept: Any
    guess: Any
    least_starts: Any
    most_starts: Any
    em: Any
    lagless: Structure | None = None
    """For a model without any lag, the structure without room for one, which is evaluated far sooner."""


class Maximum(NamedTuple):
    """`maxima` has the log-likelihood that each start reached, and NaN for those that failed or were not run."""

    x: Any
    loglik: Any
    hessian: Any
    pinned: Any
    status: Any
    steps: Any
    starts: Any
    em_rounds: Any
    maxima: Any


class _Starts(NamedTuple):
    phase: Array
    turn: Array
    pilot: Array
    ceiling: Array
    best: Solution
    values: Array
    steps: Array
    em_rounds: Array


def solve_one(maximisation: Maximisation, _: None = None) -> Maximum:
    """The kernel of every fit."""
    structure, series = maximisation.lagless or maximisation.structure, maximisation.series
    lags, zeros = _roles(structure)
    skipped = jnp.isnan(maximisation.guess[0]).astype(jnp.int32)
    rough = _rough_start(maximisation)
    # The pilot keeps some extra zeros, so that later starts can move their chance either way. Its moving average
    # terms lead away from 0, where an autoregressive term of the same lag cannot be told from them.
    held = (structure.placement[0].sum(axis=(0, 1)) > 0) | (zeros & ~lags)
    pilot_lower = jnp.where(maximisation.intercept, -2.5, jnp.where(held, 0.0, maximisation.lower))
    pilot_upper = jnp.where(maximisation.intercept, 2.5, jnp.where(held, 0.0, maximisation.upper))

    def advance(progress: _Starts) -> _Starts:
        phase, best = progress.phase, progress.best
        piloting, exploring = phase == _PILOT, phase == _EXPLORE

        def objective(x: Array, given: Array, complete: Array) -> Evaluation:
            point, amplified = evaluate(structure, x, series, given, complete)
            # From an exploded recursion, climbing back is hopeless. A chaotic one has only spurious peaks,
            # so it is made flat, which ends the climb.
            value = jnp.where(point.carry.objective > progress.ceiling, jnp.inf, point.value)
            gradient, hessian = jax.tree.map(lambda part: jnp.where(amplified > _CHAOTIC, 0.0, part), point[1:3])
            return Evaluation(value, gradient, hessian, point.carry)

        found, rounds = minimize_by_em(
            objective,
            jnp.where(piloting, rough, jnp.where(exploring, _start(maximisation, progress), best.x)),
            jnp.where(piloting, pilot_lower, maximisation.lower),
            jnp.where(piloting, pilot_upper, maximisation.upper),
            series.counts,
            rounds=maximisation.em * jnp.array(_EM_ROUNDS)[phase],
            tolerance=jnp.array(_TOLERANCES)[phase],
            max_steps=jnp.array(_STEP_LIMITS)[phase],
        )
        flat = (found.status <= BOUNDARY) & ~jnp.any(found.hessian)
        found = found._replace(status=jnp.where(flat, STEP_LIMIT, found.status))
        usable, was_usable = found.status <= BOUNDARY, best.status <= BOUNDARY
        better = jnp.where(usable == was_usable, found.value < best.value, usable)
        best = jax.tree.map(
            lambda new, old: jnp.where((phase == _REFINE) | (exploring & better), new, old), found, best
        )
        values = jnp.where(
            exploring & usable & (jnp.arange(MAX_STARTS + 1) == progress.turn), found.value, progress.values
        )
        turn = progress.turn + exploring
        settled = (jnp.sum(values < best.value + SAME_MAXIMUM) >= 2) | (turn - skipped >= _ENOUGH_WITHOUT_RIVALS)
        confirmed = settled & (best.status <= BOUNDARY) & ~_has_rivals(maximisation, best)
        enough = (turn - skipped >= maximisation.most_starts) | (
            (turn - skipped >= maximisation.least_starts) & confirmed
        )
        return _Starts(
            phase + (~exploring | enough),
            turn,
            jnp.where(piloting, found.x, progress.pilot),
            jnp.where(piloting, 3 * jnp.abs(found.value) + 100, progress.ceiling),
            best,
            values,
            progress.steps + found.steps,
            progress.em_rounds + rounds,
        )

    worst, none = jnp.array(jnp.inf), jnp.int32(0)
    unknown = unsolved(rough, Expectation(worst, jnp.zeros_like(series.counts)))
    progress = _Starts(jnp.int32(_PILOT), skipped, rough, worst, unknown, jnp.full(MAX_STARTS + 1, jnp.nan), none, none)
    progress = lax.while_loop(lambda progress: progress.phase != _DONE, advance, progress)

    best, constant = progress.best, jnp.sum(poisson_peak(series.counts))
    usable, free = best.status <= BOUNDARY, maximisation.lower < maximisation.upper
    vanished = zeros & free & usable & (jnp.sum(best.carry.latent) < 1e-7)
    pinned = (best.pinned & free) | vanished
    return Maximum(
        jnp.where(vanished, ABSENT * maximisation.intercept, best.x),
        constant - best.value,
        best.hessian,
        pinned,
        jnp.where(usable, jnp.where(jnp.any(pinned), BOUNDARY, CONVERGED), best.status),
        progress.steps,
        progress.turn - skipped,
        progress.em_rounds,
        constant - progress.values,
    )


@compiled()
def solve(maximisation: Maximisation) -> Maximum:
    return solve_one(maximisation)


@one_at_a_time
def _solve_definite(matrix: Array, right: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), right)


def _roles(structure: Structure) -> tuple[Array, Array]:
    """Which parameters are ARMA coefficients, and which belong to the zero part."""
    lags = structure.placement[1].sum(axis=0)
    return lags.sum(axis=0) > 0, (structure.masks + lags)[1:].sum(axis=0) > 0


def _rough_start(maximisation: Maximisation) -> Array:
    """Least squares on the log scale, weighted towards the positive counts, and the dispersion by moments."""
    counts, seen, offset, design = maximisation.series
    design, weights = design * maximisation.structure.masks[0], seen * jnp.minimum(counts + 0.5, 3.0)
    weighted = design.T * weights
    normal = weighted @ design + 1e-6 * np.eye(design.shape[1])
    x = _solve_definite(normal, weighted @ (jnp.log(counts + 0.5) - offset))
    mean = jnp.exp(design @ x + offset)
    excess = jnp.sum(seen * ((counts - mean) ** 2 - mean)) / jnp.sum(seen * mean**2)
    if isinstance(maximisation.structure, Endemic):
        x += _endemic_shift(maximisation.structure, maximisation.series)
    return jnp.where(maximisation.intercept, -1.0, x).at[-1].set(excess.clip(0.0, 1.0))


def _endemic_shift(structure: Endemic, series: Series) -> Array:
    """From a plain regression to one that leaves most of the mean to the recent counts."""
    constant = jnp.all((series.design == 1) | ~series.seen[:, None], axis=0)
    return constant * (-1.0 * structure.masks[0] - 0.4 * structure.share) + 0.3 * structure.decay


def _start(maximisation: Maximisation, progress: _Starts) -> Array:
    """Each turn's start: the guess, the pilot, then points scattered around the pilot and the best so far."""
    turn, pilot, best = progress.turn, progress.pilot, progress.best.x
    lags, zeros = _roles(maximisation.structure)
    normal, uniform = (jnp.asarray(table)[turn] for table in _scatter(len(pilot)))
    centre = jnp.where((turn % 2 == 0) & (progress.best.status <= BOUNDARY), best, pilot)
    counted = jnp.where(lags, best * (0.4 + 1.4 * uniform) + 0.1 * normal, centre + 0.3 * normal)
    # Shallow slopes first, then up to those that confine extra zeros to a corner of the covariates.
    steepness = jnp.where(turn == _PLAIN + 1, 0.5, 2.0 ** (turn % 4 - 1))
    extra = jnp.where(
        lags, 0.3 * normal, jnp.where(maximisation.intercept, pilot - (steepness - 0.5), steepness * normal)
    )
    scattered = jnp.where(zeros, jnp.where(turn == _WITHOUT_ZEROS, ABSENT * maximisation.intercept, extra), counted)
    return jnp.where(
        turn == _GUESS, maximisation.guess, jnp.where(turn == _PLAIN, pilot, scattered.at[-1].set(centre[-1]))
    )


def _scatter(width: int) -> tuple[np.ndarray, np.ndarray]:
    """Fixed, so that a fit depends on its data alone."""
    generator, shape = np.random.default_rng(0), (MAX_STARTS + 1, width)
    return generator.standard_normal(shape), generator.random(shape)


def _has_rivals(maximisation: Maximisation, best: Solution) -> Array:
    """Strong feedback and a vague zero part both make the likelihood rough."""
    structure = maximisation.structure
    strong = jnp.sum((structure.placement[1, :, 0] @ best.x) ** 2) > 0.3
    if len(structure.masks) == 1:
        return strong
    coefficients = (structure.masks.sum(axis=0) > 0) & (maximisation.lower < maximisation.upper)
    information = jnp.where(coefficients & coefficients[:, None], best.hessian, np.eye(len(best.x)))
    variances = jnp.diag(_solve_definite(information, jnp.eye(len(best.x))))
    return strong | jnp.any((structure.masks[1] > 0) & ~(variances < 0.5**2))
