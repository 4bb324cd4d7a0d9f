"""Chains of the No-U-Turn sampler, from NumPyro or BlackJAX, advanced in short jitted runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.inference.running.batches import stacked
from countzoo.inference.samplers.geometry import Shear, first_variances, fitted_shear
from countzoo.inference.samplers.target import Position, Program, log_density, position_at

RUN = 50
_SHEAR_AT = 250
"""A window of NumPyro's adaptation ends at this step, so none mixes draws in two sets of coordinates."""
Run = tuple[Array, dict[str, Array]]
"""The positions of `RUN` draws, and the sampler's statistics under ArviZ's names."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tuning:
    warmup: int
    target_accept: float
    dense_mass: bool


Apply = Callable[..., Any]
"""`apply(kernel, program, tuning, state)` runs a kernel for one chain, or for several stacked ones."""


def singly(kernel: Callable[..., Any], *arguments: Any) -> Any:
    return kernel(*arguments)


@compiled(static=["kernel"])
def vectorised(kernel: Callable[..., Any], program: Program, tuning: Tuning, state: Any) -> Any:
    return jax.vmap(lambda own: kernel(program, tuning, own))(state)


class Launch(NamedTuple):
    """Where a chain starts, with its raw key, and which coordinates are `scalar` sites."""

    start: Position
    key: Any
    scalar: Any


def numpyro_chain(
    apply: Apply, program: Program, tuning: Tuning, launch: Launch, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """Warm up, then yield runs of draws without end. `tick(n)` reports n finished warm-up steps."""

    def each(function: Callable[..., Any], *trees: Any) -> Any:
        trees = jax.device_get(trees)
        if launch.key.ndim == 1:
            return function(*trees)
        return stacked([function(*jax.tree.map(itemgetter(chain), trees)) for chain in range(len(launch.key))])

    def gradient(point: np.ndarray) -> np.ndarray:
        return position_at(program, point).gradient

    def sheared(chain: tuple[Any, Shear], own: Launch, *runs: np.ndarray) -> tuple[Any, Shear]:
        shear = fitted_shear(gradient, np.concatenate(runs), own.scalar, len(chain[1].leaders))
        return chain[0]._replace(z_grad=shear.pulled_back(chain[0].z_grad)), shear

    variances = each(lambda own: first_variances(gradient, own.start.point, own.key), launch)
    idle = each(lambda own: Shear.idle(own.scalar, not tuning.dense_mass), launch)
    chain, latest = (apply(_numpyro_start, None, tuning, (launch.start, launch.key, variances)), idle), None
    for done in range(0, tuning.warmup, RUN):
        earlier, (chain, (latest, _)) = latest, jax.block_until_ready(apply(_numpyro_run, program, tuning, chain))
        if idle.leaders.size and done + RUN == _SHEAR_AT <= tuning.warmup / 2:
            chain = each(sheared, chain, launch, earlier, latest)
        tick(min(RUN, tuning.warmup - done))
    while True:
        chain, run = apply(_numpyro_run, program, tuning, chain)
        yield run


def _numpyro_kernel(
    density: Callable[[Array], Array], tuning: Tuning, point: Array, key: Array, variances: Array
) -> tuple[Any, Any]:
    from numpyro.infer import NUTS

    kernel = NUTS(
        potential_fn=lambda point: -density(point),
        target_accept_prob=tuning.target_accept,
        dense_mass=tuning.dense_mass,
        inverse_mass_matrix=variances,
    )
    return kernel, kernel.init(key, tuning.warmup, point)


@compiled(quick_below=math.inf)
def _numpyro_start(_: None, tuning: Tuning, first: tuple[Position, Array, Array]) -> Any:
    """The first state needs only the density's tangent plane, which spares compiling the program again."""
    (start, height, slope), key, variances = first
    state = _numpyro_kernel(lambda point: height + slope @ (point - start), tuning, start, key, variances)[1]
    # Firm types, as a run returns them, or the second run would compile again.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jax.numpy.result_type(leaf)), state)


@compiled()
def _numpyro_run(program: Program, tuning: Tuning, chain: tuple[Any, Shear]) -> tuple[Any, Run]:
    (state, shear), density = chain, log_density(program)
    kernel = _numpyro_kernel(
        lambda point: density(shear.outward(point)), tuning, state.z, state.rng_key, jax.numpy.ones_like(state.z)
    )[0]

    def step(state: Any, _: None) -> tuple[Any, Run]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, (shear.outward(state.z), statistics)

    state, run = lax.scan(step, state, length=RUN)
    return (state, shear), run


def blackjax_chain(
    apply: Apply, program: Program, tuning: Tuning, launch: Launch, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """As `numpyro_chain`, with BlackJAX's window adaptation alone."""
    state = jax.block_until_ready(apply(_blackjax_warm_up, program, tuning, (launch.start.point, launch.key)))
    tick(tuning.warmup)
    while True:
        state, run = apply(_blackjax_run, program, None, state)
        yield run


@compiled()
def _blackjax_warm_up(program: Program, tuning: Tuning, first: tuple[Array, Array]) -> tuple[Any, Any, Array]:
    import blackjax

    key, warm_key = jax.random.split(first[1])
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density(program),
        is_mass_matrix_diagonal=not tuning.dense_mass,
        target_acceptance_rate=tuning.target_accept,
        adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
    )
    (state, tuned), _ = adaptation.run(warm_key, first[0], num_steps=tuning.warmup)
    return state, (tuned["step_size"], tuned["inverse_mass_matrix"]), key


@compiled()
def _blackjax_run(program: Program, _: None, chain: tuple[Any, Any, Array]) -> tuple[Any, Run]:
    import blackjax

    state, tuned, key = chain
    kernel = blackjax.nuts(log_density(program), *tuned)

    def step(state: Any, key: Array) -> tuple[Any, Run]:
        state, info = kernel.step(key, state)
        statistics = {
            "diverging": info.is_divergent,
            "energy": info.energy,
            "lp": state.logdensity,
            "n_steps": info.num_integration_steps,
            "acceptance_rate": info.acceptance_rate,
        }
        return state, (state.position, statistics)

    keys = jax.random.split(key, RUN + 1)
    state, run = lax.scan(step, state, keys[1:])
    return (state, tuned, keys[0]), run
