"""The EM algorithm with Newton M-steps, safe under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.inference.optimisers.newton import Evaluation, Solution, minimize
from countzoo.inference.optimisers.status import NON_FINITE

_FIRST_E_STEP, _M_STEP, _FINISH, _DONE = range(4)
_NEWTON_STEPS_PER_M_STEP = 10


class Expectation(NamedTuple):
    """The E-step at one point: the observed negative log-likelihood, and the latent variables' expectations."""

    objective: Array
    latent: Any


def minimize_by_em(
    evaluate: Callable[[Array, Any, Array], Evaluation],
    start: Array,
    lower: Array,
    upper: Array,
    latent: Any,
    *,
    rounds: Array,
    tolerance: Array,
    max_steps: Array,
) -> tuple[Solution, Array]:
    """Run EM until a round gains less than `tolerance` or `rounds` are done, then Newton for up to `max_steps`.

    `evaluate(x, latent, complete)` gives the expected complete-data objective if `complete`, else the observed one,
    with the `Expectation` at `x` as its carry. It is traced once; the argument `latent` only gives shapes.
    The Newton steps yield the observed information, and cover the last stretch where EM crawls. With no `rounds`
    they are the whole method. Returns the solution, whose `steps` count all evaluations, and the rounds run.
    """

    def solve(x: Array, expectation: Expectation, phase: Array) -> Solution:
        return minimize(
            lambda x, _: evaluate(x, expectation.latent, phase == _M_STEP),
            x,
            lower,
            upper,
            carry=expectation,
            tolerance=tolerance,
            max_steps=jnp.where(phase == _FINISH, max_steps, jnp.where(phase == _M_STEP, _NEWTON_STEPS_PER_M_STEP, 1)),
        )

    def advance(state: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        before, phase, done = state
        after = solve(before.x, before.carry, phase)
        done += phase == _M_STEP
        gaining = (before.carry.objective - after.carry.objective > tolerance) & (done < rounds)
        ended = (phase == _FINISH) | (after.status == NON_FINITE)
        phase = jnp.where(ended, _DONE, jnp.where(gaining, _M_STEP, _FINISH)).astype(phase.dtype)
        return after._replace(steps=before.steps + after.steps), phase, done

    unknown = Expectation(jnp.array(jnp.inf, start.dtype), jax.tree.map(jnp.zeros_like, latent))
    phase = jnp.where(rounds > 0, _FIRST_E_STEP, _FINISH).astype(jnp.int32)
    first = unsolved(start, unknown), phase, jnp.int32(0)
    solution, _, done = lax.while_loop(lambda state: state[1] != _DONE, advance, first)
    return solution, done


def unsolved(x: Array, carry: Any) -> Solution:
    """A placeholder with the types of a solution, worse than any real one."""
    worst, flat = jnp.array(jnp.inf, x.dtype), jnp.zeros((x.size, x.size), x.dtype)
    return Solution(x, worst, flat, jnp.zeros(x.size, bool), jnp.int32(NON_FINITE), jnp.int32(0), carry, flat[0])
