"""A Gaussian approximation to the posterior, with low-rank plus diagonal covariance, fitted by optax."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpyro.distributions import LowRankMultivariateNormal

from countzoo.compiling.kernels import compiled
from countzoo.errors import warn
from countzoo.inference.samplers.nuts import RUN, Run
from countzoo.inference.samplers.target import Program, log_density

_RANK = 10
_PARTICLES = 4
_STAGES = 20


class Approximation(NamedTuple):
    """The factor is relative to the scale, so that one learning rate suits every coordinate."""

    mean: Array
    log_scale: Array
    factor: Array

    def distribution(self) -> Any:
        scale = jnp.exp(self.log_scale)
        return LowRankMultivariateNormal(self.mean, self.factor * scale[:, None], scale**2)


def approximate(program: Program, position: Array, key: Array, steps: int, tick: Callable[[int], Any]) -> Approximation:
    """Maximise the evidence lower bound in `steps` steps of Adam, and warn if it was still rising."""
    size, stage = len(position), -(-steps // _STAGES)
    factor = 0.01 * np.cos(np.outer(np.arange(1, size + 1), np.arange(1, min(_RANK, size) + 1)))
    current = Approximation(position, jnp.asarray(np.full(size, -2.5)), jnp.asarray(factor))
    state, bounds = _optimiser(stage).init(current), []
    for number in range(_STAGES):
        current, state, bound = _improve(program, current, state, jax.random.fold_in(key, number), stage)
        bounds.append(np.asarray(bound))
        tick(steps * (number + 1) // _STAGES - steps * number // _STAGES)
    # The learning rate decays, so compare stages that both have little optimiser noise.
    before, last = np.concatenate(bounds[-6:-3]), np.concatenate(bounds[-3:])
    noise = np.hypot(before.std(), last.std()) / np.sqrt(len(last))
    if not last.mean() - before.mean() <= 4 * noise + 1 + 0.01 * size:
        warn(f"The variational fit had not settled after {steps} steps. Raise warmup, or use NUTS.")
    return current


def _optimiser(stage: int) -> optax.GradientTransformation:
    schedule = optax.cosine_decay_schedule(0.03, stage * _STAGES, alpha=0.01)
    return optax.apply_if_finite(optax.adam(schedule, b2=0.99), stage * _STAGES)


@compiled(static=["stage"])
def _improve(
    program: Program, current: Approximation, state: Any, key: Array, stage: int
) -> tuple[Approximation, Any, Array]:
    density, optimiser = log_density(program), _optimiser(stage)

    def loss(current: Approximation, key: Array) -> Array:
        draws = current.distribution().sample(key, (_PARTICLES,))
        # Holding the density's own parameters fixed removes a noisy term of mean zero.
        frozen = lax.stop_gradient(current).distribution()
        # Not `vmap`: a program may hold a factorisation, which `inference.lapack` explains.
        return jnp.mean(frozen.log_prob(draws) - lax.map(density, draws))

    def step(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Array]:
        current, state = carry
        value, gradient = jax.value_and_grad(loss)(current, key)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(current, updates), state), -value

    (current, state), bounds = lax.scan(step, (current, state), jax.random.split(key, stage))
    return current, state, bounds


def independent_draws(approximation: Approximation, key: Array) -> Iterator[Run]:
    while True:
        key, positions = _draw(approximation, key)
        yield positions, {}


@compiled()
def _draw(approximation: Approximation, key: Array) -> tuple[Array, Array]:
    key, draw_key = jax.random.split(key)
    return key, approximation.distribution().sample(draw_key, (RUN,))
