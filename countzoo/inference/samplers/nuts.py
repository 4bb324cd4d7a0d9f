"""One chain of the No-U-Turn sampler, from NumPyro or BlackJAX, advanced in short jitted runs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax

from countzoo.inference.samplers.target import Program, log_density

RUN = 50
Run = tuple[Array, dict[str, Array]]
"""The positions of `RUN` draws, and the sampler's statistics under ArviZ's names."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Tuning:
    warmup: int
    target_accept: float
    dense_mass: bool


def numpyro_chain(
    program: Program, position: Array, key: Array, tuning: Tuning, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """Warm up, then yield runs of draws without end. `tick(n)` reports n finished warm-up steps."""
    state = _numpyro_start(program, position, key, tuning)
    for done in range(0, tuning.warmup, RUN):
        state = jax.block_until_ready(_numpyro_run(program, state, tuning)[0])
        tick(min(RUN, tuning.warmup - done))
    while True:
        state, run = _numpyro_run(program, state, tuning)
        yield run


def _numpyro_kernel(program: Program, position: Array, key: Array, tuning: Tuning) -> tuple[Any, Any]:
    from numpyro.infer import NUTS

    density = log_density(program)
    kernel = NUTS(
        potential_fn=lambda position: -density(position),
        target_accept_prob=tuning.target_accept,
        dense_mass=tuning.dense_mass,
    )
    return kernel, kernel.init(key, tuning.warmup, position)


@jax.jit
def _numpyro_start(program: Program, position: Array, key: Array, tuning: Tuning) -> Any:
    state = _numpyro_kernel(program, position, key, tuning)[1]
    # Firm types, as a run returns them, or the second run would compile again.
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, jax.numpy.result_type(leaf)), state)


@jax.jit
def _numpyro_run(program: Program, state: Any, tuning: Tuning) -> tuple[Any, Run]:
    kernel = _numpyro_kernel(program, state.z, state.rng_key, tuning)[0]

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
    program: Program, position: Array, key: Array, tuning: Tuning, tick: Callable[[int], Any]
) -> Iterator[Run]:
    """As `numpyro_chain`, with BlackJAX's window adaptation."""
    state, tuned, key = jax.block_until_ready(_blackjax_warm_up(program, position, key, tuning))
    tick(tuning.warmup)
    while True:
        state, key, run = _blackjax_run(program, state, tuned, key)
        yield run


@jax.jit
def _blackjax_warm_up(program: Program, position: Array, key: Array, tuning: Tuning) -> tuple[Any, Any, Array]:
    import blackjax

    key, warm_key = jax.random.split(key)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        log_density(program),
        is_mass_matrix_diagonal=not tuning.dense_mass,
        target_acceptance_rate=tuning.target_accept,
        adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
    )
    (state, tuned), _ = adaptation.run(warm_key, position, num_steps=tuning.warmup)
    return state, (tuned["step_size"], tuned["inverse_mass_matrix"]), key


@jax.jit
def _blackjax_run(program: Program, state: Any, tuned: tuple[Array, Array], key: Array) -> tuple[Any, Array, Run]:
    import blackjax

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
    return state, keys[0], run
