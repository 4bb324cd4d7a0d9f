"""A NumPyro program as a log density over one unconstrained vector.

A program is a `jax.tree_util.Partial` with its data as arguments, so samplers compile once per shape.
It takes `observe=True`, and calls its observed site `response`. The sites that `reparameterised` adds are left out
of results.
"""

import math
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_feasible
from numpyro.infer.util import constrain_fn, potential_energy

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.errors import InputError
from countzoo.inference.samplers.sites import INNER
from countzoo.parameters import site_name

Program = Callable[..., None]
OBSERVED = "response"
_TRIES = 20
_HANDLERS = threading.RLock()


def sample_response(distribution: Any, values: Any, weights: Any = None) -> None:
    """The observed site, over a plate of rows. It is drawn if the `values` are None."""
    with numpyro.plate("row", distribution.batch_shape[-1]):
        weighted = nullcontext() if weights is None else handlers.scale(scale=weights)
        with weighted:
            numpyro.sample(OBSERVED, distribution, obs=values)


def _rebind_submodules() -> None:
    """ArviZ 1.x imports NumPyro lazily. Python then runs the next subpackage that is imported twice, and the second
    copy lacks its submodules, which breaks `numpyro.factor`.
    """
    for name, module in list(sys.modules.items()):
        parent, _, child = name.rpartition(".")
        if name.startswith("numpyro.") and parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, module)


_rebind_submodules()


def _alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPyro keeps one stack of handlers for all threads, so chains must take turns to trace a program."""

    @wraps(function)
    def locked(*arguments: Any, **named: Any) -> Any:
        # A handler that the user has open must not leak into code that is kept.
        with _HANDLERS, handlers.block():
            return function(*arguments, **named)

    return locked


@jax.jit
@_alone
def _unconstrained(program: Program, values: Mapping[str, Any]) -> dict[str, Array]:
    """Each latent site at its given value, or at 0 where there is none or its prior excludes it."""

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        neutral = init_to_feasible(site)
        value = jnp.broadcast_to(values.get(site["name"], neutral), jnp.shape(neutral))
        return jnp.where(jnp.all(jnp.isfinite(biject_to(site["fn"].support).inv(value))), value, neutral)

    sites = handlers.trace(handlers.substitute(handlers.seed(program, 0), substitute_fn=choose)).get_trace()
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in sites.items()
        if site["type"] == "sample" and not site["is_observed"]
    }


def _unravel(program: Program) -> Callable[[Array], Any]:
    shapes = jax.eval_shape(_unconstrained, program, {})
    return ravel_pytree(jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes))[1]


def log_density(program: Program) -> Callable[[Array], Array]:
    return partial(_log_density, program)


@jax.jit
@_alone
def _log_density(program: Program, position: Array) -> Array:
    """Jitted, so that all of a sampler's kernels share one trace of the program and of its gradient."""
    return -potential_energy(program, (), {}, _unravel(program)(position))


class Position(NamedTuple):
    """A point with its log density and that density's gradient."""

    point: Any
    density: Any
    gradient: Any


@compiled(quick_below=math.inf)
def _position(program: Program, point: Array) -> Position:
    return Position(point, *jax.value_and_grad(log_density(program))(point))


def position_at(program: Program, point: np.ndarray) -> Position:
    """In NumPy."""
    return jax.device_get(_position(program, point))


@compiled(quick_below=math.inf)
def layout(program: Program, values: Mapping[str, Any]) -> tuple[Array, Array]:
    """The point for these `values` by site, and which of its coordinates are sites of their own."""
    sites = _unconstrained(program, values)
    scalar = {name: jnp.full(value.shape, value.size == 1) for name, value in sites.items()}
    return ravel_pytree(sites)[0], ravel_pytree(scalar)[0]


def starting_point(program: Program, centre: np.ndarray, jitter: float, key: np.ndarray) -> Position:
    """A random point near `centre`, moved nearer until its density is finite."""
    offset = np.random.default_rng(key).uniform(-jitter, jitter, len(centre))
    for halvings in range(_TRIES):
        if np.isfinite((found := position_at(program, centre + offset * 0.5**halvings)).density):
            return found
    raise InputError("The posterior density is 0 wherever the sampler starts. Check that the priors suit the data.")


@compiled(static=["pointwise", "predictive"], quick_below=3 * SMALL)
def record(program: Program, positions: Array, key: Array, *, pointwise: bool, predictive: bool) -> dict[str, Array]:
    """The named values at each position, under keys of the form `<ArviZ group> <site>`."""
    unravel = _unravel(program)

    @_alone
    def one(position: Array, key: Array) -> dict[str, Array]:
        fixed = handlers.substitute(program, constrain_fn(program, (), {}, unravel(position)))
        values = {f"posterior {name}": value for name, value in _reported(handlers.trace(fixed).get_trace()).items()}
        return values | _of_the_response(fixed, key, pointwise, predictive)

    return lax.map(lambda pair: one(*pair), (positions, jax.random.split(key, len(positions))))


@compiled(static=["pointwise", "predictive"])
def replay(
    program: Program, draws: Mapping[str, Array], keys: Array, pointwise: bool, predictive: bool
) -> dict[str, Array]:
    """What `record` gives of the response, for draws by name of every site that affects it."""

    @_alone
    def one(values: Mapping[str, Array], key: Array) -> dict[str, Array]:
        fixed = handlers.substitute(program, {site_name(name): value for name, value in values.items()})
        return _of_the_response(fixed, key, pointwise, predictive)

    return lax.map(lambda pair: one(*pair), (draws, keys))


def _of_the_response(fixed: Program, key: Array, pointwise: bool, predictive: bool) -> dict[str, Array]:
    values, traced = {}, handlers.trace(handlers.seed(fixed, key))
    if pointwise:
        site = traced.get_trace()[OBSERVED]
        values[f"log_likelihood {OBSERVED}"] = site["fn"].log_prob(site["value"])
    if predictive:
        values[f"posterior_predictive {OBSERVED}"] = traced.get_trace(observe=False)[OBSERVED]["value"]
    return values


@compiled()
def prior_draws(program: Program, keys: Array) -> dict[str, Array]:
    """Draws from the prior and the prior predictive, keyed as by `record`."""

    @_alone
    def one(key: Array) -> dict[str, Array]:
        sites = handlers.trace(handlers.seed(program, key)).get_trace(observe=False)
        values = {f"prior {name}": value for name, value in _reported(sites).items()}
        return values | {f"prior_predictive {OBSERVED}": sites[OBSERVED]["value"]}

    return lax.map(one, keys)


@compiled(quick_below=math.inf)
@_alone
def observations(program: Program) -> Array:
    return handlers.trace(handlers.seed(program, 0)).get_trace()[OBSERVED]["value"]


def _reported(sites: Mapping[str, Any]) -> dict[str, Array]:
    aliases = {site_name(name) for name in sites if site_name(name) != name}
    return {
        name: site["value"]
        for name, site in sites.items()
        if site["type"] in ("sample", "deterministic")
        and not (name == OBSERVED or name in aliases or name.endswith(INNER) or site.get("is_observed"))
    }
