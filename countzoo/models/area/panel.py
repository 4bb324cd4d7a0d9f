"""The arrays that every area kernel takes: a grid of periods × areas, with exposure 0 where there are no data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.algebra.banded import Pattern
from countzoo.likelihoods.pure.autoregression import Neighbours
from countzoo.parameters import Scalar

LARGEST_RHO = 0.999


class Components(NamedTuple):
    """The effects' parameters, with variances in place of deviations. Those that a model lacks are 0."""

    area_variance: Any = 0.0
    rho_space: Any = 0.0
    time_variance: Any = 0.0
    rho_time: Any = 0.0


_SCALARS = (
    Scalar("sd_area", "variance", 0.0),
    Scalar("rho_space", "identity", -LARGEST_RHO, LARGEST_RHO),
    Scalar("sd_time", "variance", 0.0),
    Scalar("rho_time", "identity", -LARGEST_RHO, LARGEST_RHO),
)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Structure:
    """Which effects a model has. The inner parameter vector is the coefficients, then `scalars`."""

    area: str | None
    time: str | None

    @property
    def independent(self) -> bool:
        """Whether the likelihood is a product of integrals over one effect each."""
        return (self.area, self.time) in ((None, None), ("iid", None), (None, "iid"))

    @property
    def present(self) -> list[int]:
        """The places in `Components` that are parameters."""
        flags = self.area is not None, self.area == "sar", self.time is not None, self.time == "ar1"
        return [place for place, flag in enumerate(flags) if flag]

    @property
    def scalars(self) -> list[Scalar]:
        return [_SCALARS[place] for place in self.present]

    def split(self, theta: Any) -> tuple[Any, Components]:
        size = len(theta) - len(self.present)
        values = {Components._fields[place]: theta[size + number] for number, place in enumerate(self.present)}
        return theta[:size], Components(**values)

    def join(self, beta: Any, components: Components, module: Any = jnp) -> Any:
        return module.concatenate([beta, module.asarray([components[place] for place in self.present], dtype=float)])

    def bounds(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        free = [np.inf] * (size - len(self.present))
        return np.r_[np.negative(free), [s.lower for s in self.scalars]], np.r_[free, [s.upper for s in self.scalars]]


class Space(NamedTuple):
    """The SAR precision (I − ρW)'(I − ρW) at the entries of `pattern`: `terms` go with 1, ρ and ρ²."""

    neighbours: Neighbours
    pattern: Pattern
    terms: np.ndarray

    def precision(self, rho: Array) -> Array:
        return self.terms[0] + rho * self.terms[1] + rho**2 * self.terms[2]


class Grids(NamedTuple):
    """`covariates` is [coefficient, period, area]; `gaps` are the whole steps between consecutive periods."""

    structure: Structure
    covariates: Any
    exposure: Any
    gaps: Any
    space: Space | None

    def linear(self, beta: Array) -> Array:
        return jnp.tensordot(beta, self.covariates, 1)

    def mean(self, beta: Array) -> Array:
        """Expected counts without the effects."""
        return self.exposure * jnp.exp(self.linear(beta))

    def pooled(self, values: Array) -> Array:
        """Cells summed over periods where they share all their effects."""
        return jnp.sum(values, axis=0, keepdims=True) if self.structure.time is None else values


def rough_effect(counts: Any, mean: Any, variance: Any, module: Any = jnp) -> Any:
    """The effect that a Gamma prior of this variance would give: a start that suits any size of count."""
    return module.log((1 + variance * counts) / (1 + variance * mean))
