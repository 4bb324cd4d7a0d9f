"""Each row's distribution given the counts observed before it."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from countzoo.errors import InputError, check_choice
from countzoo.models.arma.layout import MAX_PERIODS, Layout, SeriesRows, padded_length
from countzoo.models.arma.recursion import Recursion, Series, follow, log_densities

KINDS = ("conditional", "regression")
_CELLS_PER_BLOCK = 500_000


class Followed(NamedTuple):
    """For each of several parameter vectors: the dynamic terms, the state after `periods`, the log-likelihood."""

    dynamic: Any
    state: Any
    loglik: Any


class SeriesTarget(NamedTuple):
    """Rows to predict, with the observed series long enough to reach them. `dynamic` is 0 where none applies."""

    history: Series
    design: Any
    places: Any
    dynamic: Any

    def predictors(self, structure: Recursion, x: Any, dynamic: Any) -> Any:
        """[..., part, row], without the offset."""
        return (structure.masks * x[..., None, :]) @ self.design.T + dynamic[..., self.places] * self.dynamic


class Conditional(NamedTuple):
    """The distribution of each row's count. `count_rate` is the count part's mean for an exposure of 1."""

    count_rate: np.ndarray
    logit: np.ndarray
    excess: float
    exposure: np.ndarray

    @property
    def count_mean(self) -> np.ndarray:
        return self.count_rate * self.exposure

    @property
    def extra(self) -> np.ndarray:
        return expit(self.logit)

    @property
    def rate(self) -> np.ndarray:
        return self.count_rate * expit(-self.logit)

    @property
    def mean(self) -> np.ndarray:
        return self.rate * self.exposure

    @property
    def variance(self) -> np.ndarray:
        return self.mean * (1 + self.count_mean * (self.extra + self.excess))

    @property
    def p_zero(self) -> np.ndarray:
        exponent = np.log1p(self.excess * self.count_mean) / self.excess if self.excess else self.count_mean
        return self.extra + expit(-self.logit) * np.exp(-exponent)


@jax.jit
def follow_block(structure: Recursion, xs: Array, series: Series, periods: Array) -> Followed:
    def one(x: Array) -> Followed:
        path = follow(structure, x, series, periods)
        return Followed(path.dynamic, path.state, log_densities(x, series, path.predictors).sum())

    return jax.vmap(one)(xs)


def in_blocks(values: np.ndarray, length: int) -> list[np.ndarray]:
    """Equal blocks of rows, the last one padded, that share a compilation and bound the memory."""
    size = 1 if len(values) == 1 else int(np.clip(_CELLS_PER_BLOCK // length, 1, 250))
    return np.split(values[np.arange(-(-len(values) // size) * size) % len(values)], -(-len(values) // size))


def target_of(layout: Layout, rows: SeriesRows, kind: str | None) -> SeriesTarget:
    check_choice("kind", kind or KINDS[0], KINDS)
    history, reach = layout.series, int(rows.positions.max()) + 1
    if reach > MAX_PERIODS:
        raise InputError(
            f"Column {layout.time!r} goes {reach:,} periods beyond the start of the data. Check its labels."
        )
    if reach > len(history.counts):
        history = layout.grid(layout.own, layout.observed, 0, padded_length(reach), layout.counts)
    return SeriesTarget(
        history, rows.design, rows.positions.clip(0), (rows.positions >= 0) * float(kind != "regression")
    )


def conditionals(layout: Layout, xs: np.ndarray, rows: SeriesRows, kind: str | None = None) -> Conditional:
    """With a leading axis over the parameter vectors `xs`, of which `excess` is the first one's."""
    target, pieces = target_of(layout, rows, kind), []
    length = len(target.history.counts)
    for block in in_blocks(xs, length):
        dynamic = np.asarray(follow_block(layout.structure, block, target.history, np.int64(length)).dynamic)
        pieces.append(target.predictors(layout.structure, block, dynamic))
    predictors = np.concatenate(pieces)[: len(xs)]
    logit = predictors[:, 1] if layout.inflated else np.full_like(predictors[:, 0], -np.inf)
    with np.errstate(over="ignore"):
        return Conditional(np.exp(predictors[:, 0]), logit, float(xs[0, -1]), rows.exposure)


def conditional(layout: Layout, x: np.ndarray, rows: SeriesRows, kind: str | None = None) -> Conditional:
    several = conditionals(layout, x[None], rows, kind)
    return several._replace(count_rate=several.count_rate[0], logit=several.logit[0])


def prediction_frame(layout: Layout, rows: SeriesRows, law: Conditional) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        columns = {"mean": law.mean} | ({"rate": law.rate} if layout.exposure_name else {})
        columns |= {"count_mean": law.count_mean, "p_extra_zero": law.extra, "p_zero": law.p_zero}
    return rows.table.key_frame().assign(**columns)
