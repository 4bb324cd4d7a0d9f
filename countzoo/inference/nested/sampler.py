"""Independent posterior draws of one or several latent models, with a verdict on the approximation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from countzoo.errors import InputError, check_whole, listing
from countzoo.inference.latent.estimation import Start
from countzoo.inference.latent.program import Regression, with_penalised
from countzoo.inference.nested.conditional import Conditional, Point, propagate_rows, skewed_draws
from countzoo.inference.nested.coordinates import Coordinates, normal_prior
from countzoo.inference.nested.integration import Weighted, integrate, laplace_mode, points_per_round
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.inference.running.tasks import ticking
from countzoo.inference.running.workers import Executor, map_tasks
from countzoo.inference.samplers import target
from countzoo.inference.samplers.priors import Coefficients, Priors
from countzoo.inference.samplers.sampling import Draws, Request, grouped, keeps_pointwise
from countzoo.memory import require_memory

_VALUES_AT_ONCE = 2_000_000
_LEAST_PERPLEXITY = 0.97
_TOLERATED_ROWS = 0.05
_LARGEST_JOINT_SKEW = 0.8


class Block(NamedTuple):
    """A latent model that shares no parameter with any other, and where its search starts."""

    regression: Regression
    start: Start


@float64
def draw_nested(
    blocks: Sequence[Block],
    bind: Callable[[Priors], target.Program],
    priors: Priors,
    request: Request,
    seed: int | None,
    executor: Executor | None,
    progress: bool | None,
) -> tuple[Draws, int, dict[str, Any]]:
    """The draws, their seed, and for the result's settings the numbers of `points` and any `doubts` in words."""
    shape = check_whole("chains", request.chains), check_whole("draws", request.draws)
    total, seed = shape[0] * shape[1], resolve_seed(seed)
    levels = sum(term.effect.size for block in blocks for term in block.regression.latent.terms)
    require_memory(24 * total * (levels + 20), "These draws", "Ask for fewer draws or chains.")
    for block in blocks:
        priors = with_penalised(block.regression.latent, priors)
    program = bind(priors)
    values, verdict = dict[str, np.ndarray](), dict[str, Any](points=0, effective_points=0, doubts=[])
    with ticking(total * len(blocks), "sampling", progress) as tick:
        for number, block in enumerate(blocks):
            drawn, found = _draw_block(block, priors, total, np.random.default_rng([seed, number]), executor, tick)
            values |= drawn
            verdict["points"] += len(found.points)
            verdict["effective_points"] += round(found.effective)
            verdict["doubts"] += _doubts(block.regression, found)
    flat = {f"posterior {name}": draws for name, draws in values.items()}
    observed = np.asarray(target.observations(program))
    if (pointwise := keeps_pointwise(request, observed.size)) or request.predictive:
        flat |= jax.device_get(
            target.replay(program, values, keys(seed, total, stream=1), pointwise, request.predictive)
        )
    by_chain = {name: draws.reshape(*shape, *draws.shape[1:]) for name, draws in flat.items()}
    return grouped(by_chain, program, observed, request, seed), seed, verdict


def _draw_block(
    block: Block, priors: Priors, total: int, generator: Any, executor: Executor | None, tick: Callable[[int], None]
) -> tuple[dict[str, np.ndarray], Weighted]:
    regression, latent = block.regression, block.regression.latent
    coordinates = Coordinates(regression, priors)
    kept = 48 * points_per_round(coordinates.size) * regression.data.size.size
    require_memory(kept, "Nested Laplace over so many rows", "Use NUTS, or fit regions apart.")
    model = Conditional(latent, regression.data, normal_prior(regression.coefficients, priors))
    mode, sites, proposal = laplace_mode(model, block.start, coordinates)
    model = jax.device_put(model)
    sites, size = propagate_rows(mode, model, sites).sites, len(latent.covariates)

    def thetas(scores: np.ndarray) -> np.ndarray:
        return np.c_[np.tile(mode[:size], (len(scores), 1)), coordinates.inner(scores)]

    def evaluate(scores: np.ndarray) -> list[Point]:
        return [_lean(point) for point in map_tasks(_propagate, thetas(scores), (model, sites), executor=executor)]

    found = integrate(proposal, evaluate, generator)
    counts, scores = found.resampled(total, generator)
    batch = int(np.clip(_VALUES_AT_ONCE // regression.data.size.size, 1, 64))
    calls = [(place, min(batch, count - done)) for place, count in enumerate(counts) for done in range(0, count, batch)]
    inner, call_keys = (
        thetas(found.scores),
        keys(int(generator.integers(2**31)), len(calls) * batch).reshape(-1, batch, 2),
    )
    tasks = (
        (key, inner[place], found.points[place].sites, found.points[place].skew)
        for key, (place, _) in zip(call_keys, calls, strict=True)
    )
    order, done = generator.permutation(total), 0
    stores = [np.empty((total, size)), *(np.empty((total, *term.effect.shape[::-1])) for term in latent.terms)]
    for (_, wanted), (beta, effects) in zip(calls, map_tasks(_draw, tasks, model, executor=executor), strict=True):
        for store, drawn in zip(stores, [beta, *effects], strict=True):
            store[order[done : done + wanted]] = drawn[:wanted].transpose(0, *range(drawn.ndim - 1, 0, -1))
        done += wanted
        tick(wanted)
    if not all(np.isfinite(store).all() for store in stores):
        raise InputError("The nested Laplace approximation broke down on these data. Use NUTS, or a simpler model.")
    return _named(regression, stores[0], coordinates.user(scores)[np.argsort(order)], stores[1:]), found


def _propagate(theta: np.ndarray, shared: tuple[Conditional, Any]) -> Point:
    return propagate_rows(theta, *shared)


def _lean(point: Point) -> Point:
    """Without what only a leave-one-out score needs, and with the rows' divergences as a count of the large ones."""
    return point._replace(divergence=np.sum(np.exp(-point.divergence) < _LEAST_PERPLEXITY), log_predictive=None)


def _draw(task: tuple[Any, ...], model: Conditional) -> Any:
    key, theta, *rest = task
    return skewed_draws(key, theta, model, *rest)


def _named(
    regression: Regression, beta: np.ndarray, others: np.ndarray, effects: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Under the program's site names."""

    def coefficients(own: Coefficients, inner: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(own.names, own.to_user @ inner.T, strict=True))

    latent = regression.latent
    values = coefficients(regression.coefficients, beta)
    values |= {scalar.name: column for scalar, column in zip(latent.scalars, others.T, strict=False)}
    if regression.side is not None:
        values |= coefficients(regression.side, others[:, len(latent.scalars) :])
    return (
        values
        | {term.effect.name: own for term, own in zip(latent.terms, effects, strict=True)}
        | latent.wholes(effects)
    )


def _doubts(regression: Regression, found: Weighted) -> list[str]:
    """Why the draws should not be trusted, from the importance weights of the points and of each row's quadrature."""

    def average(values: Any) -> Any:
        return found.weights @ np.nan_to_num(np.array(list(values), dtype=float))

    doubts = []
    if found.effective < 0.5 * points_per_round(found.scores.shape[1]):
        doubts.append(
            f"the hyperparameters' importance weights are worth only {found.effective:.0f} of {len(found.points)} "
            "points"
        )
    if average(point.converged for point in found.points) < 0.9:
        doubts.append("its iteration did not converge")
    share = average(point.divergence for point in found.points) / np.sum(regression.data.size > 0)
    if share > _TOLERATED_ROWS:
        doubts.append(f"the importance weights of {share:.0%} of the rows show a posterior that is far from normal")
    skewed = np.abs(average(point.joint_skew for point in found.points)) > _LARGEST_JOINT_SKEW
    if skewed.any():
        doubts.append(f"the data bound {listing(np.array(regression.coefficients.names)[skewed])} on one side only")
    return doubts
