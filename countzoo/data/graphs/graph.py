"""A neighbour graph as sparse weights with ids, and the ways to build one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.ids import id_text, locate_ids
from countzoo.errors import InputError, listing

MAX_DENSE_AREAS = 2000


class Graph(NamedTuple):
    """`weights[i, j]` is what area j counts for as a neighbour of area i. Ids are text, in sorted order."""

    weights: sparse.csr_array
    ids: np.ndarray

    @property
    def islands(self) -> np.ndarray:
        return self.ids[self.weights.sum(axis=1) == 0]

    def __repr__(self) -> str:
        return f"<Graph of {len(self.ids)} areas with {self.weights.nnz} links and {len(self.islands)} islands>"


class OpenGraph(Graph):
    """A graph whose file counts more areas than it names, as GWT does for islands.

    `unnamed` is their number, and `guessed` the ids that stand in for them where the others are 1 to n.
    """

    unnamed: int
    guessed: Sequence[str]


def completed(graph: Graph, areas: Iterable[Any]) -> Graph:
    """The graph with the data's further `areas` as its unnamed islands, if they are no more than those."""
    if not isinstance(graph, OpenGraph):
        return graph
    named, known = ~np.isin(graph.ids, graph.guessed), pd.unique(id_text(areas))
    islands = known[locate_ids(known, graph.ids[named], "area") < 0]
    if len(islands) > graph.unnamed or (locate_ids(islands, graph.ids, "area") >= 0).all():
        return graph
    weights = sparse.block_diag([graph.weights[named][:, named], sparse.csr_array((len(islands),) * 2)])
    return from_matrix(weights, [*graph.ids[named], *islands])


def row_standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """Rows that sum to 1. An island keeps its row of zeros."""
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1.0)) @ weights)


def from_matrix(matrix: Any, ids: Any) -> Graph:
    names = id_text(ids)
    if np.shape(matrix) != (len(names), len(names)):
        raise InputError(
            f"The graph has {len(names)} ids but a matrix of shape {np.shape(matrix)}. Give one id per row."
        )
    if len(repeated := names[pd.Index(names).duplicated()]):
        raise InputError(f"The graph lists {listing(repeated)} more than once. Give each area one entry.")
    try:
        entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The graph's matrix must hold only numbers ({error}). Correct it.") from None
    if (bad := ~(np.isfinite(entries.data) & (entries.data >= 0))).any():
        raise InputError(
            f"The graph has a negative or missing weight for {listing(set(names[entries.row[bad]]))}. Correct it."
        )
    # No area is its own neighbour.
    kept, order = (entries.row != entries.col) & (entries.data > 0), np.argsort(names)
    rank = np.argsort(order)
    places = rank[entries.row[kept]], rank[entries.col[kept]]
    return Graph(sparse.csr_array((entries.data[kept], places), shape=entries.shape), names[order])


def from_links(links: pd.DataFrame, listed: Any = ()) -> Graph:
    """From columns (area, neighbour, weight). Ids that are only named as neighbours join the graph."""
    ids = id_text(listed)
    for end in (0, 1):
        names = id_text(links[end])
        ids = np.concatenate([ids, pd.unique(names[locate_ids(names, pd.unique(ids)) < 0])])
    if pd.Index(ids).has_duplicates:
        return from_matrix(sparse.eye_array(len(ids)), ids)
    placed = links.assign(row=locate_ids(links[0], ids), column=locate_ids(links[1], ids))
    placed = placed.drop_duplicates(["row", "column"])
    weights = placed[2].to_numpy(float), (placed["row"], placed["column"])
    return from_matrix(sparse.coo_array(weights, shape=(len(ids),) * 2), ids)


def from_mapping(neighbours: Mapping[Any, Any]) -> Graph:
    """From each area's neighbours, or their weights. A lone 0 that is no area means none, as in R's spdep."""
    zero_is_area = "0" in id_text(list(neighbours))
    links = []
    for area, others in neighbours.items():
        listed = [others] if np.isscalar(others) else [] if others is None else list(others)
        if zero_is_area or len(listed) != 1 or id_text(listed)[0] != "0":
            links += [(area, other, others[other] if isinstance(others, Mapping) else 1.0) for other in listed]
    return from_links(pd.DataFrame(links, columns=range(3), dtype=object), list(neighbours))


def named_in_order(graph: Graph, ids: Any) -> Graph:
    """A graph whose areas are numbered from 0 or 1, with the `ids` of those positions."""
    names, numbers = id_text(ids), pd.to_numeric(graph.ids, errors="coerce")
    places = numbers - (numbers.min() > 0)
    if not np.isin(places, np.arange(len(names))).all():
        raise InputError(
            f"ids names {len(names)} areas in order, but the graph's areas are {listing(graph.ids)}. Give one id for "
            "each number, or leave ids out if the graph has its own."
        )
    entries, places = graph.weights.tocoo(), places.astype(int)
    return from_matrix(
        sparse.coo_array((entries.data, (places[entries.row], places[entries.col])), (len(names),) * 2), names
    )
