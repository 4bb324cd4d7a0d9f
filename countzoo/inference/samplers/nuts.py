"""Chains of the No-U-Turn sampler, from NumPyro or BlackJAX, advanced in short jitted runs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax

from countzoo.compiling.kernels import compiled
from countzoo.inference.samplers.target import Position, Program, log_density

RUN = 50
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


def numpyro_chain(
    apply: Apply, program: Program, tuning: Tuning, start: Position, key: Any, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """Warm up, then yield runs of draws without end. `tick(n)` reports n finished warm-up steps."""
    state = apply(_numpyro_start, None, tuning, (start, key))
    for done in range(0, tuning.warmup, RUN):
        state = jax.block_until_ready(apply(_numpyro_run, program, tuning, state)[0])
        tick(min(RUN, tuning.warmup - done))
    while True:
        state, run = apply(_numpyro_run, program, tuning, state)
        yield run


def _numpyro_kernel(density: Callable[[Array], Array], tuning: Tuning, point: Array, key: Array) -> tuple[Any, Any]:
    from numpyro.infer import NUTS

    kernel = NUTS(
        potential_fn=lambda point: -density(point),
        target_accept_prob=tuning.target_accept,
        dense_mass=tuning.dense_mass,
    )
    return kernel, kernel.init(key, tuning.warmup, point)


@compiled(quick_below=math.inf)
def _numpyro_start(_: None, tuning: Tuning, first: tuple[Position, Array]) -> Any:
    """The first state needs only the density's tangent plane, which spares compiling the program again."""
    (start, height, slope), key = first
    state = _numpyro_kernel(lambda point: height + slope @ (point - start), tuning, start, key)[1]
    # Firm types, as a run returns them, or the second run would compile again.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jax.numpy.result_type(leaf)), state)


@compiled()
def _numpyro_run(program: Program, tuning: Tuning, state: Any) -> tuple[Any, Run]:
    kernel = _numpyro_kernel(log_density(program), tuning, state.z, state.rng_key)[0]

    def step(state: Any, _: None) -> tuple[Any, Run]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }
        return state, (state.z, statistics)

    return lax.scan(step, state, length=RUN)


def blackjax_chain(
    apply: Apply, program: Program, tuning: Tuning, start: Position, key: Any, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """As `numpyro_chain`, with BlackJAX's window adaptation."""
    state = jax.block_until_ready(apply(_blackjax_warm_up, program, tuning, (start.point, key)))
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
