"""The NumPyro program of the zero-inflated Gamma model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from countzoo.inference.samplers.priors import Coefficients, Priors, check_support, scalar, whitened
from countzoo.inference.samplers.sampling import Hints
from countzoo.inference.samplers.target import OBSERVED
from countzoo.likelihoods.zero_inflated_gamma import ZeroInflatedGamma
from countzoo.models.gamma.parts import Pair, Tallies

if TYPE_CHECKING:
    from countzoo.models.gamma import model as public


class _Data(NamedTuple):
    cells: Pair
    tallies: Tallies
    amounts: Any
    coefficients: Pair


def gamma_program(data: _Data, priors: Priors, observe: bool = True) -> None:
    cells, tallies = data.cells, data.tallies
    log_mean = cells.positive.covariates @ data.coefficients.positive.sample(priors)
    logit = cells.zero.covariates @ data.coefficients.zero.sample(priors)
    shape = scalar("shape", dist.LogNormal(0.0, 2.0), priors)
    if (groups := cells.positive.groups) is not None:
        size = groups.sum(tallies.positives)
        level = jnp.log(jnp.where(size > 0, groups.sum(tallies.total * jnp.exp(-log_mean)) / jnp.maximum(size, 1), 1.0))
        log_mean += groups.spread(_effects("", priors, shape * size, level))
    if (groups := cells.zero.groups) is not None:
        size, zeros = groups.sum(tallies.size), groups.sum(tallies.zeros)
        chance = groups.sum(tallies.size * jax.nn.sigmoid(logit)) / size
        # Halfway between the regression's chance and the group's own share, a normal fits the likelihood best.
        near = (zeros + 4 * chance) / (size + 4)
        weight = size * near * (1 - near)
        level = jax.scipy.special.logit(near) - jax.scipy.special.logit(chance) + (zeros - size * near) / weight
        logit += groups.spread(_effects("zero.", priors, weight, jnp.where(jnp.isfinite(level), level, 0.0)))
    likelihood = ZeroInflatedGamma(log_mean[cells.positive.of_row], shape, logit[cells.zero.of_row])
    with numpyro.plate("row", len(data.amounts)):
        numpyro.sample(OBSERVED, likelihood, obs=data.amounts if observe else None)


def _effects(prefix: str, priors: Priors, weight: Array, level: Array) -> Array:
    """`level` and `weight` are each group's rough estimate and its precision. They only shape the coordinates."""
    deviation = scalar(f"{prefix}sd_group", dist.HalfNormal(1.5), priors)
    variance = deviation**2 / (1 + deviation**2 * weight)
    prior = dist.Normal(jnp.zeros(len(weight)), deviation).to_event(1)
    return whitened(f"{prefix}effect", prior, variance * weight * level, jnp.sqrt(variance))


def bind(model: "public.ZeroInflatedGamma", priors: Priors) -> Callable[..., None]:
    for name in ("sd_group", "zero.sd_group", "shape"):
        check_support(priors, name, 0.0)
    return Partial(
        gamma_program, _Data(model._cells, model._tallies, model._response(), _coefficients(model)), dict(priors)
    )


def hints(model: "public.ZeroInflatedGamma") -> Hints:
    start = {"shape": np.exp(model._start.positive[-1])}
    for coefficients, values in zip(_coefficients(model), model._start, strict=True):
        start |= coefficients.start(values[: len(coefficients.names)])
    return Hints(start, target_accept=0.8)


def _coefficients(model: "public.ZeroInflatedGamma") -> Pair:
    level = model._tallies.log_total.sum() / model._tallies.positives.sum()
    return Pair(Coefficients.of(model._parts.positive.design, level), Coefficients.of(model._parts.zero.design))
