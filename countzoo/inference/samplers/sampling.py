"""Draws from any program: chains side by side, by the chosen sampler."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from countzoo.errors import check_choice, check_share, check_whole
from countzoo.inference.running.batches import stacked
from countzoo.inference.running.checkpoint import Checkpoint, PathLike, resumable_map
from countzoo.inference.running.runtime import float64, keys
from countzoo.inference.running.tasks import ticking
from countzoo.inference.running.workers import Executor, accelerated
from countzoo.inference.samplers import nuts, target
from countzoo.inference.samplers.sites import reparameterised
from countzoo.memory import require_memory

SAMPLERS = ("numpyro", "blackjax", "variational", "laplace")
_POINTWISE_LIMIT = 50_000_000

Draws = dict[str, dict[str, np.ndarray]]
"""ArviZ group → variable → array that starts with chain and draw."""


@dataclass(frozen=True)
class Hints:
    """A family's advice to the sampler. `start` gives latent sites their first values."""

    start: Mapping[str, Any] = field(default_factory=dict)
    jitter: float = 0.5
    target_accept: float = 0.9
    dense_mass: bool = False
    variational_steps: int = 6000


@jax.tree_util.register_static
@dataclass(frozen=True)
class Request:
    """What the user asked for; None leaves the choice to the engine."""

    draws: int
    warmup: int | None
    chains: int
    sampler: str
    target_accept: float | None
    log_likelihood: bool | None
    predictive: bool


class _Shared(NamedTuple):
    program: target.Program
    start: Mapping[str, Any]
    jitter: float
    tuning: nuts.Tuning
    request: Request
    pointwise: bool
    approximation: Any = None
    tick: Callable[[int], Any] = int


@float64
def draw_posterior(
    program: target.Program,
    hints: Hints,
    request: Request,
    seed: int | None,
    *,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> tuple[Draws, int]:
    """The draws, and the seed that gave them. Chain c depends on the seed and c alone."""
    check_choice("sampler", request.sampler, SAMPLERS)
    variational = request.sampler == "variational"
    warmup = check_whole(
        "warmup", (hints.variational_steps if variational else 1000) if request.warmup is None else request.warmup
    )
    draws, chains = check_whole("draws", request.draws), check_whole("chains", request.chains)
    accept = hints.target_accept if request.target_accept is None else request.target_accept
    tuning = nuts.Tuning(warmup, check_share("target_accept", accept), hints.dense_mass)
    observed = np.asarray(target.observations(program))
    pointwise = keeps_pointwise(request, observed.size)
    shared = _Shared(reparameterised(program), dict(hints.start), hints.jitter, tuning, request, pointwise)
    # An accelerator is idle under one chain, so each takes its share of them as one vector.
    together = accelerated() and executor is None and not variational
    parts = np.array_split(range(chains), min(jax.local_device_count(), chains) if together else chains)
    store = Checkpoint(checkpoint, (shared[:-2], len(parts)) if len(parts) < chains else shared[:-2], seed)
    _require_room(shared)

    steps = chains * draws + warmup * (1 if variational else chains)
    with ticking(steps, "sampling", progress) as tick:
        if variational:
            from countzoo.inference.samplers.variational import approximate

            first, second = keys(store.seed, 2, stream=1)
            start = _launch(shared._replace(jitter=0.0), first, second).start
            fitted = approximate(shared.program, start.point, second, warmup, tick)
            shared = shared._replace(approximation=jax.device_get(fitted))
        tasks = [(store.seed, part.tolist()) for part in parts]
        if executor is None:
            results = resumable_map(_chains, tasks, shared._replace(tick=tick), store)
        else:
            results = resumable_map(
                _chains, tasks, shared, store, executor=executor, done=lambda n: tick(n * steps // chains)
            )
    flat = {name: np.concatenate([result[name] for result in results]) for name in results[0]}
    return grouped(flat, program, observed, request, store.seed), store.seed


def keeps_pointwise(request: Request, rows: int) -> bool:
    small = rows * request.draws * request.chains <= _POINTWISE_LIMIT
    return small if request.log_likelihood is None else request.log_likelihood


def grouped(
    flat: dict[str, np.ndarray], program: target.Program, observed: np.ndarray, request: Request, seed: int
) -> Draws:
    """Draws keyed `<group> <variable>` in their groups, with the data and any draws from the prior."""
    if request.predictive:
        prior = target.prior_draws(program, keys(seed, request.draws, stream=0))
        flat |= {name: np.asarray(values)[None] for name, values in prior.items()}
    groups: Draws = {"observed_data": {target.OBSERVED: observed}}
    for name, values in flat.items():
        group, variable = name.split(" ", 1)
        groups.setdefault(group, {})[variable] = values
    return groups


def _launch(shared: _Shared, start_key: np.ndarray, chain_key: np.ndarray) -> nuts.Launch:
    centre, scalar = jax.device_get(target.layout(shared.program, shared.start))
    return nuts.Launch(target.starting_point(shared.program, centre, shared.jitter, start_key), chain_key, scalar)


def _record(shared: _Shared, positions: Any, key: Any) -> dict[str, jax.Array]:
    return target.record(
        shared.program, positions, key, pointwise=shared.pointwise, predictive=shared.request.predictive
    )


def _require_room(shared: _Shared) -> None:
    """The draws gather on the host, whatever the device."""
    key, request = keys(0, 1)[0], shared.request
    point = np.asarray(target.layout(shared.program, shared.start)[0])
    run = _record(shared, np.tile(point, (nuts.RUN, 1)), key)
    needed = 16 * request.draws * request.chains * sum(values.size // nuts.RUN for values in run.values())
    require_memory(needed, "These draws", "Ask for fewer draws or chains, or use fit() and its bootstrap.")


def _chains(task: tuple[int, list[int]], shared: _Shared) -> dict[str, np.ndarray]:
    """Draws[chain, draw] of the chains with these numbers."""
    (seed, chains), wanted = task, shared.request.draws
    own_keys = np.stack([keys(seed, 2 + -(-wanted // nuts.RUN), stream=2 + chain) for chain in chains], axis=1)
    pieces = []
    for run_keys, (positions, statistics) in zip(own_keys[2:], _runs(shared, *own_keys[:2]), strict=False):
        recorded = stacked([_record(shared, *pair) for pair in zip(positions, run_keys, strict=True)])
        pieces.append(recorded | {f"sample_stats {name}": values for name, values in statistics.items()})
        shared.tick(len(chains) * min(nuts.RUN, wanted - nuts.RUN * (len(pieces) - 1)))
    return {name: np.concatenate([piece[name] for piece in pieces], axis=1)[:, :wanted] for name in pieces[0]}


def _runs(shared: _Shared, start_keys: np.ndarray, chain_keys: np.ndarray) -> Iterator[nuts.Run]:
    """In NumPy, with the chains first."""
    if shared.approximation is not None:
        from countzoo.inference.samplers.variational import independent_draws

        return (stacked([run]) for run in independent_draws(shared.approximation, chain_keys[0]))
    sampler = nuts.numpyro_chain if shared.request.sampler == "numpyro" else nuts.blackjax_chain
    launches = [_launch(shared, *pair) for pair in zip(start_keys, chain_keys, strict=True)]
    program = jax.device_put(shared.program)

    def tick(steps: int) -> None:
        shared.tick(steps * len(launches))

    if len(launches) > 1:
        return map(jax.device_get, sampler(nuts.vectorised, program, shared.tuning, stacked(launches), tick))
    return (stacked([run]) for run in sampler(nuts.singly, program, shared.tuning, launches[0], tick))
