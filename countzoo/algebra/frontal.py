"""Large sparse positive definite systems in pure JAX: the multifrontal method over a nested dissection.

A node's front is a dense matrix over its own variables and then its boundary. The fronts of one level of the tree are
padded to one size and factorised as a batch. For a planar graph the work grows as size^1.5, and a band's as size².
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from countzoo.algebra.banded import Factor
from countzoo.algebra.dissection import Tree
from countzoo.algebra.lapack import inverse_root


class Layer(NamedTuple):
    """One level of the tree. The last place of every boundary is padding, whose rows stay 0.

    `idle`[node, own] is 1 for padding. For each place of a boundary, `boundary` gives its variable's rank and
    `in_parent` its place in the parent's front. `in_children`[node, child, place of the front] is the reverse.
    """

    idle: Any
    boundary: Any
    in_parent: Any
    in_children: Any

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of nodes, of own places and of all places of a front."""
        nodes, own = self.idle.shape
        return nodes, own, own + self.boundary.shape[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fronts:
    """As `Band`. From the root on, `slots` run through the fronts' own columns, and `rank` through their places."""

    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    rank: np.ndarray
    layers: tuple[Layer, ...]
    noise_shape: tuple[int] = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Fronts":
        tree, size = Tree.of(matrix), matrix.shape[0]
        order, rank = np.argsort(tree.node, kind="stable"), np.zeros(size, int)
        within = _places(tree.node[order])[np.argsort(order)]
        rows, columns = sparse.csr_array(matrix + sparse.eye_array(size)).nonzero()
        kept = np.where(tree.node[rows] == tree.node[columns], rows >= columns, tree.node[rows] < tree.node[columns])
        rows, columns = rows[kept], columns[kept]
        slots, layers, ranked, filled = np.zeros(len(rows), int), list[Layer](), 0, 0
        boundaries = [*tree.boundaries(rows, columns), tuple(np.zeros((2, 0), int))]
        widths = [_places(nodes).max(initial=-1) + 2 for nodes, _ in boundaries]
        in_parent = np.zeros((1, 1), np.int32)
        for level, (nodes, variables) in enumerate(boundaries[:-1]):
            count, members = 2**level, np.flatnonzero(tree.node >> level == 1)
            own = within[members].max(initial=0) + 1
            front = _Front(tree.node, within, nodes * size + variables, own)
            rank[members] = ranked + (tree.node[members] - count) * own + within[members]
            idle, boundary = np.ones((count, own)), np.zeros((count, widths[level]), np.int32)
            idle[tree.node[members] - count, within[members]] = 0
            boundary[nodes - count, _places(nodes)] = rank[variables]

            here, height = tree.node[columns] >> level == 1, own + widths[level]
            holder = tree.node[columns[here]]
            row = (holder - count) * height + front.place(holder, rows[here])
            slots[here] = filled + row * own + within[columns[here]]

            children, passed = boundaries[level + 1]
            places = front.place(children // 2, passed)
            in_children = np.full((count, 2, height), widths[level + 1] - 1, np.int32)
            in_children[children // 2 - count, children % 2, places] = _places(children)
            layers.append(Layer(idle, boundary, in_parent, in_children))
            in_parent = np.zeros((2 * count, widths[level + 1]), np.int32)
            in_parent[children - 2 * count, _places(children)] = places
            ranked, filled = ranked + count * own, filled + count * height * own
        return cls(rows, columns, slots, rank, tuple(layers), (int(ranked),))

    @property
    def stored(self) -> int:
        """Roughly how many values each of a factorisation's arrays holds."""
        sizes = [layer.sizes for layer in self.layers]
        return (
            sum(nodes * own * height for nodes, own, height in sizes) + max(n * height**2 for n, _, height in sizes)
        ) // 2

    @property
    def work(self) -> float:
        return sum(float(nodes) * own * height**2 for nodes, own, height in (layer.sizes for layer in self.layers)) / 2

    def factorise(self, values: Array) -> list[Factor]:
        ends = np.cumsum([np.prod(layer.sizes) for layer in self.layers])
        pieces = jnp.split(jnp.zeros(ends[-1]).at[self.slots].set(values, unique_indices=True), ends[:-1])
        factors: list[Factor] = []
        update: Any = None
        for layer, piece in zip(self.layers[::-1], pieces[::-1], strict=True):
            nodes, own, height = layer.sizes
            front, places = piece.reshape(nodes, height, own), layer.in_children
            rest: Any = 0.0
            if update is not None:
                front += _added(update, places, places[..., :own])
                rest = _added(update, places[..., own:], places[..., own:])
            inverse = jax.vmap(inverse_root)(front[:, :own] + layer.idle[:, None] * jnp.eye(own))
            left = front[:, own:] @ inverse.mT
            update = rest - left @ left.mT
            factors.append(Factor(inverse, left))
        return factors[::-1]

    def solve(self, factor: list[Factor], vector: Array) -> Array:
        waiting, halfway = jnp.zeros(self.noise_shape).at[self.rank].set(vector, unique_indices=True), []
        for layer, (inverse, left) in zip(self.layers[::-1], factor[::-1], strict=True):
            waiting, own = jnp.split(waiting, [len(waiting) - layer.idle.size])
            halfway.append(jnp.matvec(inverse, own.reshape(layer.idle.shape)))
            if len(waiting):
                waiting = waiting.at[layer.boundary].add(-jnp.matvec(left, halfway[-1]), mode="promise_in_bounds")
        return self.colour(factor, jnp.concatenate([part.ravel() for part in halfway[::-1]]))

    def colour(self, factor: list[Factor], noise: Array) -> Array:
        """Back-substitution. From standard normal noise it gives a draw with the matrix as precision."""
        known = jnp.zeros(0)
        for layer, (inverse, left) in zip(self.layers, factor, strict=True):
            own = noise[len(known) : len(known) + layer.idle.size].reshape(layer.idle.shape)
            if len(known):
                own -= jnp.vecmat(_taken(known, layer.boundary), left)
            known = jnp.concatenate([known, jnp.vecmat(own, inverse).ravel()])
        return known[self.rank]

    def inverse_entries(self, factor: list[Factor]) -> Array:
        """The inverse at the listed entries, by Takahashi's recursion."""
        front, columns = jnp.zeros((1, 1, 1)), []
        for layer, (inverse, left) in zip(self.layers, factor, strict=True):
            outer = _blocks(front, np.arange(len(left)) // 2, layer.in_parent, layer.in_parent)
            gain = left @ inverse
            below = -outer @ gain
            inner = inverse.mT @ inverse - gain.mT @ below
            front = jnp.block([[inner, below.mT], [below, outer]])
            columns += [jnp.concatenate([inner, below], axis=1).ravel()]
        return jnp.concatenate(columns)[self.slots]

    def log_determinant(self, factor: list[Factor]) -> Array:
        diagonals = [jnp.diagonal(inverse, axis1=1, axis2=2).ravel() for inverse, _ in factor]
        return -2 * jnp.sum(jnp.log(jnp.concatenate(diagonals)))


class _Front(NamedTuple):
    """Finds variables in one level's fronts. `pairs` code its sorted boundaries."""

    node: np.ndarray
    within: np.ndarray
    pairs: np.ndarray
    own: int

    def place(self, nodes: np.ndarray, variables: np.ndarray) -> np.ndarray:
        first = nodes * len(self.node)
        beyond = np.searchsorted(self.pairs, first + variables) - np.searchsorted(self.pairs, first)
        return np.where(self.node[variables] == nodes, self.within[variables], self.own + beyond)


def _places(groups: np.ndarray) -> np.ndarray:
    """Each member's place within its group, for sorted groups."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _taken(values: Array, places: Any) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _blocks(matrices: Array, which: np.ndarray, rows: Any, columns: Any) -> Array:
    """For each of `which` of the matrices, its block of these rows and columns."""
    width = matrices.shape[1]
    return _taken(matrices.ravel(), (which[:, None] * width + rows)[:, :, None] * width + columns[:, None])


def _added(updates: Array, rows: Any, columns: Any) -> Array:
    """The sum of what each node's two children pass to it."""
    first = 2 * np.arange(len(rows))
    return _blocks(updates, first, rows[:, 0], columns[:, 0]) + _blocks(updates, first + 1, rows[:, 1], columns[:, 1])
