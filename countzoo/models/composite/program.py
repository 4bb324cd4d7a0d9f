"""The NumPyro program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from countzoo.inference.sampling import Hints
from countzoo.inference.target import INNER, OBSERVED
from countzoo.likelihoods.pure.composite import range_log_density
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.models.composite.fit import starting_plan
from countzoo.models.composite.kernels import Counts, Problem
from countzoo.models.composite.whitening import PRIOR_SPREAD, Whitening, prior_scales
from countzoo.models.priors import Coefficients, Priors, check_support, scalar

if TYPE_CHECKING:
    from countzoo.models.composite.model import CompositeLink


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Terms:
    design: Coefficients
    scales: np.ndarray
    trends: tuple[str, ...] = field(metadata={"static": True})
    sds: tuple[str, ...] = field(metadata={"static": True})
    first_unit: int | None = field(metadata={"static": True})


def build_program(model: "CompositeLink", priors: Priors) -> Callable[..., None]:
    terms = _terms(model)
    for name in terms.sds:
        check_support(priors, name, 0.0)
    return Partial(_program, model._problem, model._whitening, terms, dict(priors))


def build_hints(model: "CompositeLink") -> Hints:
    terms, whitening = _terms(model), model._whitening
    design, trends = np.split(whitening.fixed, [len(terms.design.names)])
    start = terms.design.start(design) | dict(zip(terms.trends + terms.sds, [*trends, *whitening.sds], strict=True))
    return Hints(start, jitter=0.2)


def _terms(model: "CompositeLink") -> _Terms:
    basis, names = model._basis, tuple(model._parameters.names)
    design = Coefficients.of(basis.design, float(starting_plan(model, 1).coefficients[0]), PRIOR_SPREAD)
    trends, sds = names[len(design.names) : -len(basis.axes)], names[-len(basis.axes) :]
    return _Terms(design, prior_scales(model), trends, sds, basis.unit_effects.start if basis.unit_effect else None)


def _program(problem: Problem, whitening: Whitening, terms: _Terms, priors: Priors, observe: bool = True) -> None:
    design = terms.design.sample(priors)
    trends = [scalar(name, dist.Normal(0.0, PRIOR_SPREAD), priors) for name in terms.trends]
    fixed = jnp.concatenate([design, jnp.array(trends)])
    half_t = [dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale)) for scale in terms.scales]
    sds = jnp.stack([scalar(name, default, priors) for name, default in zip(terms.sds, half_t, strict=True)])

    precision = sds**-2 @ problem.penalty.diagonals[:, whitening.penalised] * whitening.deviation**2
    prior = _Rotated(precision, whitening.rotation, *whitening.conditional(fixed, sds))
    penalised = whitening.deviation * prior.unrotated(numpyro.sample("coefficients" + INNER, prior))
    coefficients = jnp.zeros(len(fixed) + len(penalised)).at[problem.penalty.fixed].set(fixed)
    coefficients = numpyro.deterministic("coefficients", coefficients.at[whitening.penalised].set(penalised))
    if terms.first_unit is not None:
        numpyro.deterministic("unit_effect", coefficients[terms.first_unit :])
    if len(problem.taper.counts):
        numpyro.factor("taper", problem.taper.log_density(coefficients))
    counts = problem.counts
    numpyro.sample(OBSERVED, _Reported(problem.means(coefficients), counts), obs=counts.least if observe else None)


class _Rotated(dist.Distribution):
    """The law of z when rotation · (location + scale z) has independent normal entries of this `precision`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("precision", "rotation", "location", "scale")

    def __init__(self, precision: Array, rotation: Array, location: Array, scale: Array) -> None:
        self.precision, self.rotation, self.location, self.scale = precision, rotation, location, scale
        super().__init__(event_shape=jnp.shape(location), validate_args=False)

    def unrotated(self, value: Array) -> Array:
        return (self.location + self.scale * value) @ self.rotation.T

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normal = jax.random.normal(key, sample_shape + self.event_shape) / jnp.sqrt(self.precision)
        return (normal @ self.rotation - self.location) / self.scale

    def log_prob(self, value: Array) -> Array:
        terms = jnp.log(self.precision / (2 * np.pi)) - self.precision * self.unrotated(value) ** 2
        return jnp.sum(terms / 2 + jnp.log(self.scale), axis=-1)


class _Reported(dist.Distribution):
    """Poisson counts as published: a suppressed one stands for its whole range. Draws are unsuppressed."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("rate", "counts")

    def __init__(self, rate: Array, counts: Counts) -> None:
        self.rate, self.counts = rate, counts
        super().__init__(jnp.shape(rate), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return poisson_draw(key, jnp.broadcast_to(self.rate, sample_shape + self.batch_shape))

    def log_prob(self, value: Array) -> Array:
        return range_log_density(value, self.counts.hidden, self.rate, self.counts.offsets)
