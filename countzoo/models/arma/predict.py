"""Each row's distribution given the counts observed before it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from countzoo.compiling.kernels import compiled
from countzoo.compiling.padding import padded_length
from countzoo.errors import InputError, check_choice
from countzoo.models.arma.problem import MAX_PERIODS, PERIOD_STEP, ARMAProblem, SeriesRows
from countzoo.models.arma.recursion import Series, Structure, follow, log_densities
from countzoo.results.laws import CountLaw
from countzoo.results.responses import row_blocks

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

    def predictors(self, structure: Structure, x: Any, dynamic: Any) -> Any:
        """[part, row], without the offset."""
        return structure.joined(structure.linear(x, self.design), dynamic[:, self.places] * self.dynamic)


@compiled()
def follow_block(structure: Structure, xs: Array, series: Series, periods: Array) -> Followed:
    def one(x: Array) -> Followed:
        path = follow(structure, x, series, periods)
        return Followed(path.dynamic, path.state, log_densities(x, series, path.predictors).sum())

    return jax.vmap(one)(xs)


def in_blocks(values: np.ndarray, length: int) -> list[np.ndarray]:
    """Equal blocks of rows, the last one padded, that share a compilation and bound the memory."""
    size = 1 if len(values) == 1 else int(np.clip(_CELLS_PER_BLOCK // length, 1, 250))
    return np.split(values[np.arange(-(-len(values) // size) * size) % len(values)], -(-len(values) // size))


def target_of(problem: ARMAProblem, rows: SeriesRows, kind: str | None) -> SeriesTarget:
    check_choice("kind", kind or KINDS[0], KINDS)
    history, reach = problem.series, int(rows.positions.max()) + 1
    if reach > MAX_PERIODS:
        raise InputError(
            f"Column {problem.time!r} goes {reach:,} periods beyond the start of the data. Check its labels."
        )
    if reach > len(history.counts):
        history = problem.grid(problem.own, problem.observed, 0, padded_length(reach, PERIOD_STEP), problem.values)
    return SeriesTarget(
        history, rows.design, rows.positions.clip(0), (rows.positions >= 0) * float(kind != "regression")
    )


def conditionals(problem: ARMAProblem, xs: np.ndarray, rows: SeriesRows, kind: str | None = None) -> CountLaw:
    """With a leading axis over the parameter vectors `xs`."""
    target, pieces = target_of(problem, rows, kind), []
    length = len(target.history.counts)
    for block in in_blocks(xs, length):
        dynamic = np.asarray(follow_block(problem.structure, block, target.history, np.int64(length)).dynamic)
        pieces.append([target.predictors(problem.structure, *pair) for pair in zip(block, dynamic, strict=True)])
    predictors = np.concatenate(pieces)[: len(xs)]
    logit = predictors[:, 1] if problem.inflated else np.full_like(predictors[:, 0], -np.inf)
    with np.errstate(over="ignore"):
        return CountLaw(np.exp(predictors[:, 0]), rows.exposure, xs[:, -1:], logit)


def conditional(problem: ARMAProblem, x: np.ndarray, rows: SeriesRows, kind: str | None = None) -> CountLaw:
    several = conditionals(problem, x[None], rows, kind)
    return several._replace(count_rate=several.count_rate[0], excess=float(x[-1]), logit=several.logit[0])


def of_rows(law: CountLaw, rows: Any) -> CountLaw:
    return CountLaw(law.count_rate[..., rows], law.exposure[rows], law.excess, law.logit[..., rows])


def law_blocks(problem: ARMAProblem, xs: np.ndarray, rows: SeriesRows, kind: str | None) -> Iterator[CountLaw]:
    law = conditionals(problem, xs, rows, kind)
    return (of_rows(law, block) for block in row_blocks(len(rows.table)))


def prediction_frame(problem: ARMAProblem, rows: SeriesRows, law: CountLaw) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        columns = {"mean": law.mean} | ({"rate": law.rate} if problem.exposure_name else {})
        columns |= {"count_mean": law.count_mean, "p_extra_zero": law.extra, "p_zero": law.p_zero}
    return rows.table.key_frame().assign(**columns)
