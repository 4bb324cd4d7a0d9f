"""The NumPyro program of every area model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.tree_util import Partial

from countzoo.inference.samplers.priors import Coefficients, Priors, check_support, scalar, whitened
from countzoo.inference.samplers.sampling import Hints
from countzoo.inference.samplers.target import OBSERVED
from countzoo.likelihoods.ar1 import AR1
from countzoo.likelihoods.poisson import LogPoisson
from countzoo.likelihoods.sar import SAR
from countzoo.models.area.field import Field
from countzoo.models.area.panel import Components, Grids, rough_effect
from countzoo.models.area.predict import Rows

if TYPE_CHECKING:
    from countzoo.models.area.model import AreaPoisson


class _Data(NamedTuple):
    """`weight` and `log_rate` are a normal stand-in for the likelihood. They only shape the sampler's coordinates."""

    panel: Grids
    rows: Rows
    counts: Any
    log_exposure: Any
    weight: Any
    log_rate: Any
    coefficients: Coefficients


def area_program(data: _Data, priors: Priors, observe: bool = True) -> None:
    panel, rows = data.panel, data.rows
    beta = data.coefficients.sample(priors)
    values = {
        parameter.name: scalar(
            parameter.name, dist.HalfNormal(1.0) if parameter.scale == "variance" else dist.Uniform(-1, 1), priors
        )
        for parameter in panel.structure.scalars
    }
    sd_area, sd_time = values.get("sd_area", 0.0), values.get("sd_time", 0.0)
    components = Components(sd_area**2, values.get("rho_space", 0.0), sd_time**2, values.get("rho_time", 0.0))
    weight, pull = panel.pooled(data.weight), panel.pooled(data.weight * (data.log_rate - panel.linear(beta)))
    field = Field.of(panel._replace(space=None), components, weight)
    periods, areas = weight.shape

    effect = jnp.zeros((1, areas))
    if panel.structure.area is not None:
        prior = dist.Normal(jnp.zeros(areas), sd_area).to_event(1)
        if panel.space is not None:
            prior = SAR(components.rho_space, sd_area, panel.space.neighbours)
        location = components.area_variance * field.solve(pull).area
        effect += whitened("area_effect", prior, location, sd_area / jnp.sqrt(field.areas))
    if panel.structure.time is not None:
        prior = dist.Normal(jnp.zeros((areas, periods)), sd_time).to_event(2)
        if panel.structure.time == "ar1":
            times = jnp.concatenate([jnp.zeros(1, int), jnp.cumsum(panel.gaps)])
            prior = AR1(jnp.full(areas, components.rho_time), sd_time, times).to_event(1)
        location = components.time_variance * field.time.solve(pull - weight * effect)
        effect += whitened("time_effect", prior, location.T, (sd_time / jnp.sqrt(field.time.pivots)).T).T
    log_mean = data.log_exposure + rows.covariates @ beta + effect[rows.period if periods > 1 else 0, rows.area]
    with numpyro.plate("row", len(data.counts)):
        numpyro.sample(OBSERVED, LogPoisson(log_mean), obs=data.counts if observe else None)


def bind(model: "AreaPoisson", priors: Priors) -> Callable[..., None]:
    own, seen = model._own, model._observed
    for parameter in own.panel.structure.scalars:
        check_support(priors, parameter.name, *((0.0, np.inf) if parameter.scale == "variance" else (-1.0, 1.0)))
    beta, components = own.panel.structure.split(model._start)
    linear = np.tensordot(beta, own.panel.covariates, 1)
    mean = own.panel.exposure * np.exp(linear)
    effect = rough_effect(own.counts.sum(axis=0), mean.sum(axis=0), components.area_variance, np)
    effect = effect + rough_effect(own.counts, mean * np.exp(effect), components.time_variance, np)
    weight = mean * np.exp(effect)
    log_rate = linear + effect + (own.counts - weight) / np.where(weight > 0, weight, 1.0)
    rows = Rows(*(part[seen] for part in own.rows))
    data = _Data(
        own.panel, rows, model._counts[seen], np.log(own.exposure[seen]), weight, log_rate, _coefficients(model)
    )
    return Partial(area_program, data, dict(priors))


def hints(model: "AreaPoisson") -> Hints:
    size = len(model._design.names)
    scalars = dict(zip(model._parameters.names[size:], model._parameters.to_user(model._start)[size:], strict=True))
    return Hints(_coefficients(model).start(model._start[:size]) | scalars)


def _coefficients(model: "AreaPoisson") -> Coefficients:
    return Coefficients.of(model._design, np.log(model._own.counts.sum() / model._own.panel.exposure.sum()))
