"""Quantiles of many columns from a stream of rows, in memory that does not grow with the rows."""

from collections.abc import Mapping

import numpy as np

PILOT = 64
_BINS = 96
_REACH = 3.5

Arrays = Mapping[str, np.ndarray]


def absorb(sketch: Arrays, rows: np.ndarray, keep: bool = False) -> Arrays:
    """The sketch with more rows; start from an empty dict.

    The first `PILOT` rows, or all with `keep`, are held as they are. Beyond that, each column is a
    histogram of asinh((value - centre) / scale), with centre and scale from those first rows, so the
    result does not depend on how the stream was cut into batches.
    """
    if "bins" not in sketch:
        rows = np.concatenate([sketch["rows"], rows]) if sketch else rows
        if keep or len(rows) <= PILOT:
            return {"rows": rows}
        low, centre, high = np.quantile(rows[:PILOT], [0.1, 0.5, 0.9], axis=0)
        scale = np.where(high > low, (high - low) / 2.56, rows[:PILOT].std(axis=0) + 1e-12)
        bins = np.zeros((rows.shape[1], _BINS), np.int32)
        sketch = {"bins": bins, "centre": centre, "scale": scale, "least": centre, "most": centre}
    if not len(rows):
        return sketch
    places = _place(sketch, rows).astype(np.intp).clip(0, _BINS - 1) + _BINS * np.arange(rows.shape[1])
    bins = sketch["bins"].copy()
    np.add.at(bins.reshape(-1), places.reshape(-1), np.int32(1))
    least, most = np.minimum(sketch["least"], rows.min(axis=0)), np.maximum(sketch["most"], rows.max(axis=0))
    return {**sketch, "bins": bins, "least": least, "most": most}


def quantile(sketch: Arrays, share: float) -> np.ndarray:
    """Each column's quantile, with the k-th of n values at share k / (n + 1)."""
    if "rows" in sketch:
        return np.quantile(sketch["rows"], share, axis=0, method="weibull")
    bins = sketch["bins"]
    below, columns = np.cumsum(bins, axis=1), np.arange(len(bins))
    rank = np.clip(share * (below[:, -1] + 1) - 0.5, 1e-9, below[:, -1])
    index = np.sum(below < rank[:, None], axis=1)
    edges = _edges(sketch)
    start, end = edges[columns, index], edges[columns, index + 1]
    place = end - (end - start) * (below[columns, index] - rank) / bins[columns, index]
    value = sketch["centre"] + sketch["scale"] * np.sinh((2 * place / _BINS - 1) * _REACH)
    return np.clip(value, sketch["least"], sketch["most"])


def tails(sketch: Arrays, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many rows of each column are at most, and at least, its value."""
    if "rows" in sketch:
        return np.sum(sketch["rows"] <= values, axis=0), np.sum(sketch["rows"] >= values, axis=0)
    total = sketch["bins"].sum(axis=1)
    edges = _edges(sketch)
    covered = np.clip((_place(sketch, values)[:, None] - edges[:, :-1]) / np.maximum(np.diff(edges), 1e-12), 0, 1)
    below = np.sum(covered * sketch["bins"], axis=1)
    least, most = sketch["least"], sketch["most"]
    at_most = np.select([values >= most, values < least], [total, 0], np.maximum(below, 1))
    at_least = np.select([values <= least, values > most], [total, 0], np.maximum(total - below, 1))
    return at_most, at_least


def _place(sketch: Arrays, values: np.ndarray) -> np.ndarray:
    return (np.arcsinh((values - sketch["centre"]) / sketch["scale"]) / _REACH + 1) * (_BINS / 2)


def _edges(sketch: Arrays) -> np.ndarray:
    """The bins' edges[column, edge], drawn in or out to the least and the largest value seen."""
    edges = np.r_[-np.inf, 1:_BINS, np.inf]
    return np.clip(edges, _place(sketch, sketch["least"])[:, None], _place(sketch, sketch["most"])[:, None])
