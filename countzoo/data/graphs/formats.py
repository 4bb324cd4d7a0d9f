"""Neighbour files and lists, with ids kept as text: libpysal's readers turn 01001 into 1001."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.files.text import read_text
from countzoo.data.graphs.graph import Graph, OpenGraph, from_mapping
from countzoo.data.ids import id_text
from countzoo.errors import InputError, listing

_MOST_AREAS = 10_000_000


def is_inla(text: str) -> bool:
    """Whether it is a count of areas, then each one's id, number of neighbours and neighbours."""
    return re.match(r"\s*(#.*\s+)*\d+[ \t]*[\r\n]+\s*\w+\s+\d+\s", text) is not None and "," not in text[:2000]


def is_winbugs(text: str) -> bool:
    return re.search(r"\badj\s*=\s*c\s*\(", text) is not None


def read_gal(path: Path) -> dict[str, list[str]]:
    """GAL or INLA, which differ only in where their lines break."""
    size, lines = _body(path)
    words = iter(word for _, line in lines for word in line)
    neighbours: dict[str, list[str]] = {}
    for area in words:
        count = next(words, "")
        others = [word for _, word in zip(range(int(count) if count.isdecimal() else 0), words, strict=False)]
        if not count.isdecimal() or len(others) < int(count) or area in neighbours:
            raise InputError(
                f"{path.name} breaks off or repeats itself at area {area!r}. Each area needs 'id count', then "
                "its neighbours."
            )
        neighbours[area] = others
    if len(neighbours) != size:
        raise InputError(f"{path.name} announces {size} areas but lists {len(neighbours)}. Export it again.")
    if unknown := {other for others in neighbours.values() for other in others if others != ["0"]} - neighbours.keys():
        raise InputError(
            f"{path.name} names the neighbours {listing(sorted(unknown))} but has no entry for them. Add one."
        )
    return neighbours


def read_gwt(path: Path) -> Graph:
    size, lines = _body(path)
    neighbours: dict[str, dict[str, float]] = {}
    for number, line in lines:
        try:
            area, other, weight = line
            neighbours.setdefault(area, {})[other] = float(weight)
        except ValueError:
            raise InputError(
                f"Line {number} of {path.name} should hold two ids and a weight, not {' '.join(line)!r}."
            ) from None
    graph = from_mapping(neighbours)
    if size <= len(graph.ids):
        return graph
    if size > _MOST_AREAS:
        raise InputError(f"{path.name} announces {size:,} areas but names {len(graph.ids):,}. Correct its first line.")
    first = 0 if "0" in graph.ids else 1
    numbers = {str(number) for number in range(first, first + size)}
    guessed = sorted(numbers - set(graph.ids)) if numbers >= set(graph.ids) else []
    opened = OpenGraph(*from_mapping(neighbours | {area: {} for area in guessed}))
    opened.unnamed, opened.guessed = size - len(graph.ids), guessed
    return opened


def read_winbugs(text: str, name: str) -> dict[int, dict[int, float]]:
    """`num`, `adj` and perhaps `weights`, as GeoBUGS and spdep's nb2WB write them. Areas are numbered from 1."""
    vectors = {}
    for key, content in re.findall(r"\b(num|adj|weights)\s*=\s*c\s*\(([^)]*)\)", text):
        vectors[key] = pd.to_numeric(
            pd.Series(re.findall(r"[^\s,L]+", content), dtype=object), errors="coerce"
        ).to_numpy()
    counts, others = vectors.get("num", np.array([np.nan])), vectors.get("adj", np.array([]))
    weights = vectors.get("weights", np.ones(len(others)))
    whole = (counts >= 0).all() and (counts % 1 == 0).all() and np.isin(others, np.arange(1, len(counts) + 1)).all()
    if not whole or not counts.sum() == len(others) == len(weights):
        raise InputError(
            f"In {name}, num must count each area's neighbours, and adj must list that many, numbered from 1. It lists "
            f"{len(others)} for {len(counts)} areas. Export it again."
        )
    parts = np.split(np.arange(len(others)), np.cumsum(counts.astype(int))[:-1])
    return {area: dict(zip(others[part].astype(int), weights[part], strict=True)) for area, part in enumerate(parts, 1)}


def read_neighbour_lists(lists: Sequence[Any], ids: Any) -> dict[Any, list[Any]]:
    """Each area's neighbours in turn, as positions from 0 or 1 or, with `ids`, as those."""
    lists = [list(np.atleast_1d(others)) for others in lists]
    names = None if ids is None else list(ids)
    if names is not None and len(names) != len(lists):
        raise InputError(f"The graph has {len(lists)} lists of neighbours but {len(names)} ids. Give one id for each.")
    readings = numbered_readings(lists)
    if names is not None and not readings:
        if unknown := {other for others in lists for other in id_text(others)} - {*id_text(names), "0"}:
            raise InputError(f"The neighbours {listing(sorted(unknown))} are neither ids nor positions. Correct them.")
        return dict(zip(names, lists, strict=True))
    if len(readings) != 1:
        raise InputError(
            "The graph is neither an edge list nor clearly each area's neighbours, numbered from 0 or from 1. Give a "
            "mapping from each id to its neighbours."
        )
    if names is None:
        return readings[0]
    first = min(readings[0])
    return {names[area - first]: [names[other - first] for other in others] for area, others in readings[0].items()}


def numbered_readings(lists: Sequence[Sequence[Any]]) -> list[dict[int, list[int]]]:
    """The ways to read the lists as positions: from 0, or from 1 with a lone 0 for none. A symmetric one wins."""
    if not all(isinstance(other, Real) and float(other).is_integer() for others in lists for other in others):
        return []
    readings = []
    for first in (0, 1):
        reading = {
            area: [] if first and list(others) == [0] else [int(other) for other in others]
            for area, others in enumerate(lists, first)
        }
        if all(other in reading and other != area for area, others in reading.items() for other in others):
            readings.append(reading)
    return [reading for reading in readings if is_symmetric(reading)] or readings


def is_symmetric(neighbours: Mapping[int, list[int]]) -> bool:
    return all(area in neighbours[other] for area, others in neighbours.items() for other in others)


def _body(path: Path) -> tuple[int, list[tuple[int, list[str]]]]:
    """The number of areas from either header form, `n` or `0 n layer key`, and the numbered lines after it."""
    lines = [
        (number, line.split())
        for number, line in enumerate(read_text(path).splitlines(), 1)
        if line.strip() and line[0] != "#"
    ]
    header = lines[0][1] if lines else [""]
    size = header[min(1, len(header) - 1)]
    if not size.isdecimal() or (len(header) > 1 and header[0] != "0"):
        raise InputError(
            f"{path.name} should start with the number of areas, as 'n' or '0 n layer key'. Add that line."
        )
    return int(size), lines[1:]
