"""Nested dissection: a graph is halved again and again by small separators, which form a binary tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_LEAF_SIZE = 64


class Tree(NamedTuple):
    """Nodes are numbered from 1 at the root, and node k has the children 2k and 2k + 1.

    Each variable belongs to one `node`, and is linked only to variables of that node's ancestors and descendants.
    """

    node: np.ndarray
    depth: int

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Tree":
        import pymetis

        size, links = matrix.shape[0], sparse.csr_array(sparse.triu(matrix, 1) + sparse.tril(matrix, -1))
        depth = max(int(np.ceil(np.log2(size / _LEAF_SIZE))), 1)
        # Recursive bisection numbers its parts so that their bits are the halves chosen.
        parts = pymetis.part_graph(2**depth, pymetis.CSRAdjacency(links.indptr, links.indices), recursive=True)
        leaf = 2**depth + np.asarray(parts.vertex_part, np.int64)
        node, (one, other) = leaf.copy(), links.nonzero()
        for below in range(depth - 1, -1, -1):
            half = leaf >> below
            ends = np.unique(one[(half[one] != half[other]) & (node[one] == leaf[one]) & (node[other] == leaf[other])])
            # Either half's ends of the cut links separate the two. The fewer are taken.
            counts = np.bincount(half[ends], minlength=2 ** (depth - below + 1)).reshape(-1, 2)
            chosen = ends[half[ends] % 2 == counts.argmin(axis=1)[half[ends] // 2]]
            node[chosen] = half[chosen] // 2
        return cls(node, depth)

    def boundaries(self, rows: np.ndarray, columns: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """By level from the root, sorted pairs of a node and an ancestor's variable that its subtree is linked to.

        Each link is listed with its variable that is nearer to the root among the `rows`.
        """
        size, levels = len(self.node), list[tuple[np.ndarray, np.ndarray]]()
        nodes, variables = np.zeros((2, 0), np.int64)
        for level in range(self.depth, -1, -1):
            here = self.node[columns] >> level == 1
            nodes, variables = np.r_[nodes // 2, self.node[columns[here]]], np.r_[variables, rows[here]]
            nodes, variables = np.divmod(np.unique((nodes * size + variables)[self.node[variables] != nodes]), size)
            levels.append((nodes, variables))
        return levels[::-1]
