"""The exact gradient and Hessian of the log-likelihood, in three light passes over the series.

Differentiating the whole recursion twice would repeat its exponentials for every parameter. But a
period depends on the parameters only through its predictors and the dispersion, so its derivatives
are taken in those, for all periods at once. Two linear recursions join the pieces: one forwards for
the predictors' Jacobian, and one backwards for each residual's effect on the later counts.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.compiling.kernels import compiled
from countzoo.inference.optimisers.em import Expectation
from countzoo.inference.optimisers.newton import Evaluation
from countzoo.likelihoods.pure.zero_inflated_nb import peak_change, poisson_peak
from countzoo.models.arma.local import EXCESS, PAIRS, Local, LocalMixture, feedback, masked, mixture
from countzoo.models.arma.recursion import (
    Endemic,
    Recursion,
    Series,
    Structure,
    advance,
    follow,
    log_densities,
    shifted,
    sweep,
)


def evaluate(structure: Structure, x: Array, series: Series, given: Array, complete: Array) -> tuple[Evaluation, Array]:
    """The negative log-likelihood without its constant, `poisson_peak`. The carry is the `Expectation` at `x`.

    If `complete`, the objective is that of EM's M-step, for the chances of an extra zero `given`. Also returns the
    mean square of the dynamic terms' derivatives in the regression coefficients, which is huge for a chaotic recursion.
    """
    if isinstance(structure, Endemic):
        return _evaluate_endemic(structure, x, series, given, complete), jnp.zeros(())
    if not structure.placement.shape[1]:
        return _evaluate_static(structure, x, series, given, complete), jnp.zeros(())
    path, weights, last = follow(structure, x, series), structure.weights(x), np.eye(x.size)[-1]
    parts = range(len(path.predictors))
    mixed = mixture(series.counts, path.predictors, x[-1], given, complete)
    density, fed = masked(mixed.objective, series.seen), feedback(structure, series, path.predictors, x[-1])
    peak = [jnp.sum(values) for values in peak_change(series.counts, x[-1])]

    moved = _sensitivities(structure, weights, series, path.dynamic, fed)
    jacobian = [moved[:, part] + structure.masks[part] * series.design for part in parts]
    worth, residual_worth = _adjoints(weights, density, fed)
    bend = {pair: density.second[pair] + residual_worth * fed.second[pair] for pair in PAIRS}
    gradient = sum(density.first[i] @ jacobian[i] for i in parts) + last * (jnp.sum(density.first[EXCESS]) + peak[1])

    # Half of the Hessian, to which its transpose is added.
    half = last[:, None] * last * (jnp.sum(bend[EXCESS, EXCESS]) + peak[2]) / 2
    for i in parts:
        bent = sum(bend[i, j][:, None] * jacobian[j] * (0.5 if i == j else 1.0) for j in parts[i:])
        half += jacobian[i].T @ (bent + bend[i, EXCESS][:, None] * last)
    # An ARMA coefficient multiplies earlier values, which themselves move with every parameter.
    moved_residual = sum(fed.first[i][:, None] * jacobian[i] for i in parts) + fed.first[EXCESS][:, None] * last
    memory, length = weights.shape[1], len(series.counts)
    for i in parts:
        padded = jnp.pad(worth[i], (0, memory))
        later = padded[jnp.arange(1, memory + 1)[:, None] + jnp.arange(length)]
        half += structure.placement[0, :, i].T @ (later @ moved[:, i])
        half += structure.placement[1, :, i].T @ (later @ moved_residual)

    expectation = _expectation(mixed, series, peak[0])
    amplified = jnp.sum(series.seen[:, None, None] * structure.masks.sum(axis=0) * moved**2) / jnp.sum(series.seen)
    return Evaluation(-jnp.sum(density.value) - peak[0], -gradient, -half - half.T, expectation), amplified


def _evaluate_static(structure: Recursion, x: Array, series: Series, given: Array, complete: Array) -> Evaluation:
    """Without any lag there is no recursion, and each local derivative only weights the design."""
    mixed = mixture(series.counts, structure.linear(x, series.design, series.offset), x[-1], given, complete)
    density, peak = masked(mixed.objective, series.seen), [jnp.sum(part) for part in peak_change(series.counts, x[-1])]
    last = np.eye(x.size)[-1]
    roles = dict(enumerate(structure.masks)) | {EXCESS: last}
    pairs, design = [(i, j) for i, j in PAIRS if i in roles and j in roles], series.design + last
    gradient = jnp.sum(jnp.stack([density.first[i] for i in roles]) @ design * jnp.stack(list(roles.values())), axis=0)
    products = jnp.stack([density.second[pair] for pair in pairs]) @ (design[:, :, None] * design[:, None]).reshape(
        len(design), -1
    )
    half = sum(
        product.reshape(x.size, -1) * jnp.outer(roles[i], roles[j]) * (0.5 if i == j else 1.0)
        for (i, j), product in zip(pairs, products, strict=True)
    )
    hessian = half + jnp.transpose(half) + np.outer(last, last) * peak[2]
    value, expectation = -jnp.sum(density.value) - peak[0], _expectation(mixed, series, peak[0])
    return Evaluation(value, -gradient - last * peak[1], -hessian, expectation)


def _evaluate_endemic(structure: Endemic, x: Array, series: Series, given: Array, complete: Array) -> Evaluation:
    """No predictor feeds back, so the recursion is linear and light enough for automatic derivatives."""

    def inputs(x: Array) -> Array:
        predictors = follow(structure, x, series).predictors
        return jnp.vstack([predictors, jnp.zeros((EXCESS - len(predictors), len(given))), jnp.full(len(given), x[-1])])

    predictors, last = follow(structure, x, series).predictors, np.eye(x.size)[-1]
    mixed = mixture(series.counts, predictors, x[-1], given, complete)
    density, peak = masked(mixed.objective, series.seen), [jnp.sum(part) for part in peak_change(series.counts, x[-1])]

    def pulled_back(x: Array) -> tuple[tuple[Array, Array], Array]:
        values, pull = jax.vjp(inputs, x)
        gradient = pull(jnp.stack(density.first))[0]
        return (gradient, values), gradient

    (hessian, jacobian), gradient = jax.jacfwd(pulled_back, has_aux=True)(x)
    bends = jnp.array([[density.second[min(i, j), max(i, j)] for j in range(3)] for i in range(3)])
    hessian += jnp.einsum("itp,itq->pq", jacobian, jnp.sum(bends[..., None] * jacobian, axis=1))
    value, expectation = -jnp.sum(density.value) - peak[0], _expectation(mixed, series, peak[0])
    return Evaluation(value, -gradient - last * peak[1], -hessian - last[:, None] * last * peak[2], expectation)


def _expectation(mixed: LocalMixture, series: Series, peak: Array) -> Expectation:
    observed = -jnp.sum(jnp.where(series.seen, mixed.observed, 0.0)) - peak
    return Expectation(observed, jnp.where(series.seen, mixed.extra, 0.0))


def pointwise(structure: Structure, x: Array, series: Series) -> Array:
    """Each count's log probability given the earlier ones, with a fast derivative in `x` alone."""
    if isinstance(structure, Endemic):
        return log_densities(x, series, follow(structure, x, series).predictors)
    return _pointwise(structure, x, series)


@jax.custom_jvp
def _pointwise(structure: Recursion, x: Array, series: Series) -> Array:
    return _scores(structure, x, series)[0]


@_pointwise.defjvp
def _pointwise_jvp(point: tuple[Recursion, Array, Series], change: tuple[Any, Array, Any]) -> tuple[Array, Array]:
    values, scores = _scores(*point)
    return values, scores @ change[1]


@compiled()
def _scores(structure: Recursion, x: Array, series: Series) -> tuple[Array, Array]:
    path, counts = follow(structure, x, series), series.counts
    safe = jnp.where(series.seen, path.predictors, 0.0)
    value, slopes, _ = masked(mixture(counts, safe, x[-1], counts, jnp.array(False)).objective, series.seen)
    fed, peak = feedback(structure, series, path.predictors, x[-1]), peak_change(counts, x[-1])
    moved = _sensitivities(structure, structure.weights(x), series, path.dynamic, fed)
    scores = sum(slopes[i][:, None] * (moved[:, i] + mask * series.design) for i, mask in enumerate(structure.masks))
    return value + peak[0] + poisson_peak(counts), scores + (slopes[EXCESS] + peak[1])[:, None] * np.eye(x.size)[-1]


def _sensitivities(structure: Recursion, weights: Array, series: Series, dynamic: Array, fed: Local) -> Array:
    """The Jacobian of the dynamic terms: [period, part, parameter]."""
    placement, parts = structure.placement, range(len(dynamic))
    last = np.eye(placement.shape[-1])[-1]

    def step(state: Array, row: tuple[Array, ...]) -> Array:
        design, dynamic, residual, slopes = row
        moved = sum(slopes[i] * (state[0, i] + structure.masks[i] * design) for i in parts) + slopes[EXCESS] * last
        return advance(state, weights[..., None], moved) + placement[0] * dynamic[:, None] + placement[1] * residual

    return sweep(step, jnp.zeros_like(placement[0]), (series.design, dynamic.T, fed.value, fed.first))[1]


def _adjoints(weights: Array, density: Local, fed: Local) -> tuple[Array, Array]:
    """The objective's total derivatives in each period's dynamic terms, and in its residual."""
    parts = weights.shape[-1]
    slopes, responses = jnp.stack(density.first[:parts], axis=1), jnp.stack(fed.first[:parts], axis=1)
    by_lag = weights.swapaxes(0, 1)

    def step(state: Array, row: tuple[Array, Array]) -> Array:
        return shifted(state) + by_lag * (row[0] + state[0, 0] + row[1] * sum(state[0, 1]))

    met = sweep(step, jnp.zeros_like(by_lag), (slopes, responses), reverse=True)[1]
    residual_worth = met[:, 1].sum(axis=1)
    return (slopes + met[:, 0] + responses * residual_worth[:, None]).T, residual_worth
