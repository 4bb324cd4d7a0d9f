"""What the engine asks of an effect, and all that follows from a sparse precision matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from countzoo.algebra.sparse import Factorised, Solver, log_determinant
from countzoo.parameters import Scalar

Own = Sequence[Any]
"""An effect's inner parameters: its variance, then those that shape its precision, such as a correlation."""


class Diagonal(NamedTuple):
    """A factorised diagonal system, in the form that `Effect.conditioned` gives."""

    pivots: Array

    def solve(self, values: Array) -> Array:
        return values / self.pivots


@dataclass(frozen=True)
class Effect(ABC):
    """Values of this `shape`, normal with covariance variance × Q⁻¹ for a unit precision Q.

    `name` is their site in a program. The first of the `scalars` is their deviation.
    """

    name: str = field(metadata={"static": True})
    scalars: tuple[Scalar, ...] = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abstractmethod
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of Q's entries over the flattened values: the diagonal, then each pair once."""

    @abstractmethod
    def precision(self, own: Own) -> Array:
        """Q at the `entries`."""

    @abstractmethod
    def log_determinant(self, own: Own) -> Any:
        """Of Q, within any constraints."""

    @abstractmethod
    def form(self, own: Own, left: Array, right: Array) -> Array:
        """left'Q right."""

    @abstractmethod
    def draw(self, key: Array, own: Own) -> Array:
        """Values with a variance parameter of 1."""

    @abstractmethod
    def prior(self, deviation: Array, own: Own) -> Any:
        """The NumPyro distribution of the values, with their axes reversed."""

    def relaxed_prior(self, deviation: Array, own: Own) -> Any:
        """A distribution without constraints, whose `constrained` values have the `prior`."""
        return self.prior(deviation, own)

    def penalised_priors(self) -> dict[str, Any]:
        """NumPyro priors that depend on the effect's structure, to replace its scalars' own defaults."""
        return {}

    def typical_variance(self, own: Own) -> Any:
        """Roughly that of one value. It only sets where searches start."""
        return own[0]

    def conditioned(self, own: Own, weight: Array) -> tuple[Any, Array, Array]:
        """Q + variance·diag(weight) factorised, its log-determinant relative to Q, and its solution for Q·1.

        This default takes Q for the identity. For a `SparseEffect` that only shapes a sampler's coordinates.
        """
        pivots = 1 + own[0] * weight
        return Diagonal(pivots), jnp.sum(jnp.log(pivots)), 1 / pivots

    def constrained(self, values: Array) -> Array:
        """The nearest values that meet the constraints."""
        return values


@dataclass(frozen=True)
class SparseEffect(Effect):
    """An effect that needs only its `precision`. Where Q is singular, orthonormal `constraints` span its null space."""

    rows: Any
    columns: Any
    constraints: Any
    solver: Solver

    @classmethod
    def over(
        cls, name: str, scalars: Sequence[Scalar], pairs: Any, size: int, constraints: Any = None, **own: Any
    ) -> Self:
        """With entries on the diagonal and at these `pairs` of places. `own` are the subclass's fields."""
        rows, columns = (np.r_[np.arange(size), ends] for ends in pairs)
        solver = Solver.of(rows, columns, constraints, dense=False)
        return cls(name, tuple(scalars), (size,), rows, columns, constraints, solver, **own)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rows, self.columns

    def factorised(self, own: Own) -> Factorised:
        return self.solver.factorise(self.precision(own))

    def log_determinant(self, own: Own) -> Any:
        return log_determinant(self.factorised(own), self.precision(own))

    def form(self, own: Own, left: Array, right: Array) -> Array:
        values, (rows, columns) = self.precision(own), (ends[self.size :] for ends in self.entries())
        same, left, right = left is right, jnp.ravel(left), jnp.ravel(right)
        across = left[rows] * right[columns]
        across += across if same else left[columns] * right[rows]
        # XLA's CPU library takes ten times as long for these as dot products.
        return jnp.sum(values[: self.size] * left * right) + jnp.sum(values[self.size :] * across)

    def draw(self, key: Array, own: Own) -> Array:
        return self.constrained(self.factorised(own).draw(key))

    def variances(self, own: Own) -> Array:
        """Of each value, with a variance parameter of 1."""
        return self.factorised(own).inverse_entries()[: self.size]

    def prior(self, deviation: Array, own: Own) -> Any:
        from countzoo.effects.markov import MarkovField

        return MarkovField(self, deviation, own)

    def relaxed_prior(self, deviation: Array, own: Own) -> Any:
        from countzoo.effects.markov import MarkovField

        return self.prior(deviation, own) if self.constraints is None else MarkovField(self, deviation, own, True)

    def constrained(self, values: Array) -> Array:
        return values if self.constraints is None else values - self.constraints @ values @ self.constraints
