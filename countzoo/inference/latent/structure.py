"""A latent Gaussian model: a likelihood, covariates and a list of effects.

Rows that share all their effects form a cell. Rows add up into cells, and cells into each effect's levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from countzoo.algebra.sparse import Solver
from countzoo.effects.base import Effect, Own, SparseEffect
from countzoo.effects.independent import Independent
from countzoo.likelihoods.families.base import Extra, Likelihood
from countzoo.parameters import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels:
    """Which level, in an array of this `shape`, each member belongs to.

    `index` gives flat positions. Without it, the members form a grid whose last axes are the levels.
    """

    shape: tuple[int, ...] = field(metadata={"static": True})
    index: Any = None

    def sum(self, values: Array) -> Array:
        if self.index is not None:
            return jax.ops.segment_sum(values.ravel(), self.index.ravel(), math.prod(self.shape)).reshape(self.shape)
        return values if values.shape == self.shape else jnp.sum(values.reshape(-1, *self.shape), axis=0)

    def spread(self, values: Array) -> Array:
        """Each member's level's value, in a shape that broadcasts against the members'."""
        return values if self.index is None else jnp.ravel(values)[self.index]

    def positions(self, members: tuple[int, ...]) -> np.ndarray:
        grid = np.arange(math.prod(self.shape)).reshape(self.shape)
        return np.broadcast_to(grid if self.index is None else self.index, members).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Term:
    """An effect, with each cell's level in it unless the cells form a grid. `stream` numbers its random draws."""

    effect: Effect
    stream: int = field(metadata={"static": True})
    index: Any = None

    @property
    def levels(self) -> Levels:
        return Levels(self.effect.shape, self.index)


class Parts(NamedTuple):
    """The inner parameter vector in its order: coefficients, each effect's own parameters, the likelihood's."""

    beta: Any
    owns: Sequence[Own]
    extra: Extra


class Latent(NamedTuple):
    """`covariates` is [coefficient, *rows]. `solver` is that of all effects together, where no fast path applies."""

    likelihood: Likelihood
    covariates: Any
    cells: Levels
    terms: tuple[Term, ...]
    solver: Solver | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, covariates: Any, cells: Levels, terms: Sequence[Term]) -> "Latent":
        latent = cls(likelihood, covariates, cells, tuple(terms))
        return latent if latent.independent or latent.nested else latent._replace(solver=latent._joint_solver())

    @property
    def independent(self) -> bool:
        """Whether the likelihood is a product of integrals over one effect each."""
        return len(self.terms) < 2 and self.nested and all(isinstance(t.effect, Independent) for t in self.terms)

    @property
    def nested(self) -> bool:
        """Whether the cells are a grid with at most one effect down its columns, and one across them."""
        shapes = [term.effect.shape for term in self.terms]
        gridded = all(term.index is None for term in self.terms)
        if len(shapes) == 2:
            across, down = (term.effect for term in self.terms)
            usable = isinstance(across, Independent | SparseEffect) and not isinstance(down, SparseEffect)
            return gridded and usable and shapes == [self.cells.shape[1:], self.cells.shape]
        return gridded and shapes in ([], [self.cells.shape])

    @property
    def scalars(self) -> list[Scalar]:
        return [*(scalar for term in self.terms for scalar in term.effect.scalars), *self.likelihood.scalars]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(len(self.covariates), np.inf)
        return np.r_[-free, [s.lower for s in self.scalars]], np.r_[free, [s.upper for s in self.scalars]]

    def split(self, theta: Any) -> Parts:
        size = len(self.covariates)
        values = iter([theta[place] for place in range(size, size + len(self.scalars))])
        return Parts(theta[:size], [[next(values) for _ in term.effect.scalars] for term in self.terms], list(values))

    def linear(self, beta: Array) -> Array:
        return jnp.tensordot(beta, self.covariates, 1)

    def total(self, effects: Sequence[Array]) -> Array:
        """Each cell's sum of these values of the effects."""
        spread = (term.levels.spread(values) for term, values in zip(self.terms, effects, strict=True))
        return sum(spread, jnp.zeros(self.cells.shape))

    def idle(self, theta: Array) -> Array:
        """Marks the parameters, such as correlations, of effects that have no variance."""
        beta, owns, extra = self.split(theta)
        flags = [(place > 0) & (own[0] <= 0) for own in owns for place in range(len(own))]
        return jnp.array([*[False] * len(beta), *flags, *[False] * len(extra)])

    def _joint_solver(self) -> Solver:
        """Each effect's own entries, then for each pair of effects an entry per cell."""
        effects = [term.effect for term in self.terms]
        offsets = np.cumsum([0, *(effect.size for effect in effects)])
        places = [
            offset + term.levels.positions(self.cells.shape) for offset, term in zip(offsets, self.terms, strict=False)
        ]
        entries = [offset + np.array(effect.entries()) for offset, effect in zip(offsets, effects, strict=False)]
        rules = [getattr(effect, "constraints", None) for effect in effects]
        blocks = [
            np.zeros((0, effect.size)) if rule is None else rule for effect, rule in zip(effects, rules, strict=True)
        ]
        rows, columns = np.hstack([*entries, *map(np.array, combinations(places, 2))])
        return Solver.of(rows, columns, linalg.block_diag(*blocks) if any(map(len, blocks)) else None)
