"""From places on a grid to the engine's cells and terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.effects.base import Effect
from countzoo.effects.independent import Independent
from countzoo.effects.leroux import LerouxAutoregression
from countzoo.effects.random_walk import RandomWalk
from countzoo.effects.temporal import Autoregression
from countzoo.errors import InputError
from countzoo.inference.latent.structure import Term
from countzoo.models.mixed.grid import Grid, GridPlaces
from countzoo.models.mixed.kinds import WALKS

_AREA, _TIME, _TREND, _SPATIAL, _GROUPS, _SECOND_PART = 0, 1, 4, 5, 6, 1000
"""The terms' random streams. Those of a model's second part follow far behind."""


class Arranged(NamedTuple):
    """The cells' `shape`, the terms over them, and for each set of rows their flat `cells`."""

    shape: tuple[int, ...]
    terms: list[Term]
    cells: list[np.ndarray]


def arrange(grid: Grid, rows: Sequence[GridPlaces]) -> Arranged:
    """The cells are the whole grid, which the fast solvers need, unless groups cut across it. Then they are a list."""
    kinds, width = grid.kinds, len(grid.areas)
    if not kinds.groups:
        shape = grid.shape if kinds.timed else grid.shape[1:]
        period = np.repeat(np.arange(len(grid.periods)), width).reshape(grid.shape) if kinds.trend else None
        cells = [kinds.timed * places.period * width + places.area for places in rows]
        return Arranged(shape, _terms(grid, period, None, None, []), cells)
    located = bool(kinds.area or kinds.time)
    keys = [np.c_[kinds.timed * places.period, located * places.area, *places.groups] for places in rows]
    joined, cell = np.concatenate(keys), np.zeros(1, int)
    for column in joined.T:
        cell = pd.factorize(cell * (column.max() + 1) + column, sort=True)[0]
    distinct = np.empty((cell.max() + 1, joined.shape[1]), int)
    distinct[cell] = joined
    period, area, *groups = distinct.T
    terms = _terms(grid, period, area, period * width + area, groups)
    # An effect with exactly one value for each cell can be eliminated at once.
    terms = [replace(term, index=None) if _one_each(term, len(distinct)) else term for term in terms]
    return Arranged((len(distinct),), terms, np.split(cell, np.cumsum([len(own) for own in keys])[:-1]))


def require_identified(grid: Grid, places: GridPlaces, seen: np.ndarray) -> None:
    """Refuse effects that the `seen` rows cannot tell from the intercept or from each other."""
    kinds, width = grid.kinds, len(grid.areas)
    period, area = places.period[seen], places.area[seen]
    if kinds.area is not None and len(pd.unique(area)) < 2:
        raise InputError("An area effect needs counts from at least two areas. Use area_effect=None.")
    needs_repeats = kinds.time in ("ar1", "ar1_space") or (kinds.time and kinds.area in ("iid", "bym2"))
    if needs_repeats and len(pd.unique(period * width + area)) == len(pd.unique(area)):
        raise InputError(
            "No area has counts for two periods, so the time effect cannot be told apart. Use time_effect=None."
        )
    least = 3 if kinds.trend in ("rw2", "ar1") else 2
    if kinds.trend is not None and len(pd.unique(period)) < least:
        raise InputError(f"trend_effect={kinds.trend!r} needs data from at least {least} periods. Leave it out.")
    independent = {
        "the area effect": area if kinds.area in ("iid", "bym2") else None,
        "the time effect": period * width + area if kinds.time == "iid" else None,
        "the trend": period if kinds.trend == "iid" else None,
    }
    for name, group in zip(kinds.group_names, places.groups, strict=True):
        if len(pd.unique(group[seen])) < 2:
            raise InputError(f"(1 | {name}) has a single group, so it has no variance. Remove it from the formula.")
        for other, level in independent.items():
            if level is not None and _same_groups(group[seen], level):
                raise InputError(
                    f"(1 | {name}) has the same groups as {other}, so the two cannot be told apart. Remove one."
                )
        independent[f"(1 | {name})"] = group[seen]


def _same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    return len(pd.unique(one)) == len(pd.unique(other)) == len(pd.unique(one * (other.max() + 1) + other))


def _one_each(term: Term, cells: int) -> bool:
    return term.effect.shape == (cells,) and np.array_equal(term.index, np.arange(cells))


def _terms(grid: Grid, period: Any, area: Any, both: Any, groups: Sequence[np.ndarray]) -> list[Term]:
    """From coarse to fine, with each cell's level in the effects, or None on a grid."""
    kinds, space = grid.kinds, grid.space
    terms = [] if kinds.trend is None else [Term(_trend(grid), _TREND, period)]
    for number, (name, count, index) in enumerate(zip(kinds.group_names, grid.group_counts, groups, strict=True)):
        terms.append(Term(Independent(kinds.name(name), kinds.group_scalars(name), (count,)), _GROUPS + number, index))
    if kinds.area == "iid":
        terms.append(Term(Independent(kinds.name("area"), kinds.scalars("area"), grid.shape[1:]), _AREA, area))
    elif kinds.area == "bym2" and space is not None:
        noise, whole = Independent(kinds.name("unstructured"), space.area.scalars, grid.shape[1:]), kinds.name("area")
        terms += [Term(space.area, _SPATIAL, area, 1, whole), Term(noise, _AREA, area, -1, whole)]
    elif kinds.area is not None and space is not None:
        terms.append(Term(space.area, _AREA, area))
    terms += [] if kinds.time is None else [Term(_time_effect(grid), _TIME, both)]
    return [replace(term, stream=term.stream + _SECOND_PART) for term in terms] if kinds.prefix else terms


def _gaps(grid: Grid) -> np.ndarray:
    return np.diff(grid.periods).astype(np.int32)


def _trend(grid: Grid) -> Effect:
    kind, name = grid.kinds.trend, grid.kinds.name("trend")
    scalars = grid.kinds.scalars("trend", max(int(np.ptp(grid.fitted)) + 1, 3))
    if kind in WALKS:
        return RandomWalk.of(name, scalars[0], _gaps(grid), WALKS[kind], np.isin(grid.periods, grid.fitted))
    if kind == "ar1":
        return Autoregression(name, scalars, grid.shape[:1], _gaps(grid), penalised=True)
    return Independent(name, scalars, grid.shape[:1])


def _time_effect(grid: Grid) -> Effect:
    kind, name, scalars = grid.kinds.time, grid.kinds.name("time"), grid.kinds.scalars("time")
    if kind == "ar1_space" and grid.space is not None:
        return LerouxAutoregression.of(name, scalars, grid.space.innovations, _gaps(grid))
    return (
        Autoregression(name, scalars, grid.shape, _gaps(grid))
        if kind == "ar1"
        else Independent(name, scalars, grid.shape)
    )
