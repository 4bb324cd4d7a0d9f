"""The NumPyro program."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from countzoo.inference.optimisers.status import BOUNDARY
from countzoo.inference.samplers.priors import Coefficients, check_support, scalar
from countzoo.inference.samplers.sampling import Hints
from countzoo.inference.samplers.target import OBSERVED
from countzoo.models.arma.derivatives import pointwise
from countzoo.models.arma.problem import ARMAProblem
from countzoo.models.arma.recursion import Recursion, Series
from countzoo.models.arma.simulate import walk
from countzoo.models.arma.solve import solve

_ARMA_SPREAD = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SeriesData:
    """`places` are the positions of the observed rows. `terms` has each ARMA coefficient's name, part and bound."""

    structure: Recursion
    series: Series
    places: Any
    coefficients: tuple[Coefficients, ...]
    terms: tuple[tuple[str, int, float], ...] = field(metadata={"static": True})
    dispersed: bool = field(metadata={"static": True})


class _Counts(dist.Distribution):
    """The observed counts of a series. Each one's log density is conditional on the earlier ones."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("x", "data")

    def __init__(self, x: Array, data: _SeriesData) -> None:
        self.x, self.data = x, data
        super().__init__(data.places.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array) -> Array:
            return walk(key, self.data.structure, self.x, self.data.series)[0][self.data.places]

        raw_keys = jax.random.bits(key, (*sample_shape, 2), jnp.uint32)
        return jnp.vectorize(one, signature="(k)->(n)")(raw_keys)

    def log_prob(self, value: Array) -> Array:
        structure, series, places = self.data.structure, self.data.series, self.data.places

        def one(counts: Array) -> Array:
            history = series._replace(counts=jnp.zeros_like(series.counts).at[places].set(counts))
            return pointwise(structure, self.x, history)[places]

        # An exploded recursion has no density.
        densities = jnp.vectorize(one, signature="(n)->(n)")(value)
        return jnp.where(jnp.isnan(densities), -jnp.inf, densities)


def _program(data: _SeriesData, priors: Mapping[str, Any], observe: bool = True) -> None:
    pieces = []
    for part, coefficients in enumerate(data.coefficients):
        pieces.append(coefficients.sample(priors))
        for name, _, reach in (term for term in data.terms if term[1] == part):
            default = dist.Normal(0.0, _ARMA_SPREAD)
            if np.isfinite(reach):
                default = dist.TruncatedNormal(0.0, _ARMA_SPREAD, low=-reach, high=reach)
            pieces.append(scalar(name, default, priors)[None])
    excess = 1 / scalar("dispersion", dist.LogNormal(1.0, 1.5), priors) if data.dispersed else 0.0
    x = jnp.concatenate([*pieces, jnp.full(1, excess)])
    counts = jnp.asarray(data.series.counts)[data.places]
    numpyro.sample(OBSERVED, _Counts(x, data), obs=counts if observe else None)


def build_program(problem: ARMAProblem, priors: Mapping[str, Any]) -> Partial:
    check_support(priors, "dispersion", 0.0)
    for term in problem.terms:
        check_support(priors, term.scalar.name, term.scalar.lower, term.scalar.upper)
    # A program compiles for its own parameters in any case, so padding would only slow it.
    structure, columns = problem.structure, np.unique([*problem.slots, problem.width - 1])
    memory = max((term.lag for term in problem.terms), default=1)
    structure = structure._replace(
        masks=structure.masks[:, columns], placement=structure.placement[:, :memory][..., columns]
    )
    series = Series(
        *(values[: problem.end] for values in problem.series._replace(design=problem.series.design[:, columns]))
    )
    terms = tuple((term.scalar.name, term.part, float(term.scalar.upper)) for term in problem.terms)
    data = _SeriesData(
        structure, series, problem.own.positions[problem.observed], _coefficients(problem), terms, problem.dispersed
    )
    return Partial(_program, data, dict(priors))


def hints(problem: ARMAProblem) -> Hints:
    """Chains start around the maximum likelihood estimate: further off, the recursion may explode."""
    found, start = jax.device_get(solve(problem.maximisation("newton"))), dict[str, float]()
    inner = dict(zip(problem.parameters.names, found.x[problem.slots] * (found.status <= BOUNDARY), strict=True))
    for part, coefficients in enumerate(_coefficients(problem)):
        values = np.array([inner[name] for name in coefficients.names])
        start |= coefficients.start(values / max(1, part * np.abs(values).max() / 5))
    for term in problem.terms:
        start[term.scalar.name] = float(np.clip(inner[term.scalar.name], -0.95, 0.95))
    if problem.dispersed:
        start["dispersion"] = 1 / max(float(found.x[-1]), 0.01)
    return Hints(start, jitter=0.1, target_accept=0.9, dense_mass=True)


def _coefficients(problem: ARMAProblem) -> tuple[Coefficients, ...]:
    level = np.log(problem.values[problem.observed].sum() / problem.own.exposure[problem.observed].sum())
    return tuple(Coefficients.of(design, centre) for design, centre in zip(problem.designs, (level, 0.0), strict=False))
