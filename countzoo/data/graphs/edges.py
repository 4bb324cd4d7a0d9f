"""Tables that hold a graph: edge lists and matrices, with or without a header or row numbers."""

import re
from itertools import dropwhile
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.files.marks import Row, is_number
from countzoo.data.graphs.graph import Graph, from_links, from_matrix
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import Table
from countzoo.errors import InputError, listing, warn

_ROW_NUMBERS = re.compile(r"|column 1|unnamed: 0|index|level_0|rows?|row_?(name|number|id)|x|\.\.\.1")
_WEIGHT = re.compile(r"w|.*(weight|dist|length|value|flow|km|peso|gewicht|poids).*")
_END = re.compile(
    r"([abijuv]|v\d|.*(from|source|target|orig|dest|focal|neighbo|adj|node|area|region|county|fips|code|name).*"
    r"|(.*_)?(to|id|nid|nb|src|dst)([_\d].*)?)"
)


def table_in_file(rows: list[Row], name: str) -> pd.DataFrame:
    """The table of a graph's file, as text. Its columns are numbered if it has no header."""
    lines = [row.cells for row in rows if row.filled and not row.filled[0].startswith("#")]
    if all(len(cells) == 1 for cells in lines):
        lines = [cells[0].split() for cells in lines]
    # A title has one cell.
    lines = list(dropwhile(lambda cells: len(cells) - cells.count("") < 2, lines))
    if not lines:
        raise InputError(f"{name} holds no graph that is read. docs/area.md lists the formats.")
    frame = pd.DataFrame(lines, dtype=object).fillna("")
    frame = frame.loc[:, (frame != "").any()]
    first, body = list(frame.iloc[0]), frame.iloc[1:].reset_index(drop=True)
    if len(first) == len(frame) > 3 and all(map(is_number, first)) and len(set(first)) < len(first):
        return frame.set_axis(range(1, len(first) + 1)).set_axis(range(1, len(first) + 1), axis=1)
    if len(first) > 4 or _is_header(first, body.to_numpy().tolist(), name):
        return body.set_axis([cell or f"column {place}" for place, cell in enumerate(first, 1)], axis=1)
    return frame.set_axis(range(len(first)), axis=1)


def from_table(frame: pd.DataFrame) -> tuple[Graph, bool]:
    """The graph, and whether its weights are named as distances."""
    if (matrix := _as_matrix(frame)) is not None:
        return matrix, False
    frame = _with_first_edge(_without_row_numbers(frame))
    columns = list(frame.columns)
    if len(columns) not in (2, 3):
        raise InputError(
            f"An edge list has two columns of ids and optionally a weight, not {listing(columns)}. A matrix needs the "
            "same ids above its columns and beside its rows, or pass (matrix, ids)."
        )
    table = Table(frame)
    table.require(columns[:1])
    areas, others = (id_text(table.column(name)) for name in columns[:2])
    linked = ~table.blank(columns[1]) & ~_means_none(areas, others)
    weights = np.ones(len(table))
    if len(columns) == 3:
        table.refuse(table.blank(columns[2]) & linked, columns[2], "is blank", "Give every edge a weight.")
        weights = Table(_numbers(frame)).amounts(columns[2])
    ends = areas[linked], others[linked]
    links = pd.DataFrame({0: np.concatenate(ends), 1: np.concatenate(ends[::-1]), 2: np.tile(weights[linked], 2)})
    return from_links(links, pd.unique(areas[~linked])), len(columns) == 3 and "dist" in str(columns[2]).lower()


def _is_header(first: list[str], body: list[list[str]], name: str) -> bool:
    if not body or len(first) < 2:
        return False
    if "" in first or (len(body) > 1 and first[1:] == [row[0] for row in body]):
        return True
    if len(first) == len(body) > 2 and all(cell in ("0", "1") for row in body for cell in row):
        return True
    columns = [[row[place] for row in body if place < len(row) and row[place]] for place in range(len(first))]
    if any(all(map(is_number, column)) and not is_number(cell) for cell, column in zip(first, columns, strict=True)):
        return True
    if set(first[:2]) & {*columns[0], *columns[1]}:
        return False
    # pandas names unnamed columns 0, 1, 2.
    if first == [str(place) for place in range(len(first))]:
        return True
    if any(map(is_number, first)):
        return False
    if not any(_END.fullmatch(cell.lower()) for cell in first):
        warn(
            f"The first line of {name} ({listing(first)}) was taken for a header. If it is an edge, put the line "
            "from,to above it."
        )
    return True


def _as_matrix(frame: pd.DataFrame) -> Graph | None:
    """A square table whose columns are named by the ids in its index, in its first column, or nowhere else."""
    size, width = frame.shape
    if width == size + 1 and size > 1:
        frame = frame.set_index(frame.columns[0])
    elif width != size:
        return None
    elif frame.index.equals(pd.RangeIndex(size)) and not frame.columns.equals(frame.index):
        values = _numbers(frame).apply(pd.to_numeric, errors="coerce").to_numpy(float)
        square = size > 2 and not np.isnan(values).any() and not np.diag(values).any()
        return from_matrix(values, frame.columns) if square else None
    if frame.index.has_duplicates or frame.columns.has_duplicates:
        return None
    # R puts an X or a V before a column name that starts with a digit.
    for names in (frame.columns, [re.sub(r"^[XV](?=\d)", "", str(name)) for name in frame.columns]):
        if ((columns := locate_ids(frame.index, names)) >= 0).all():
            return from_matrix(_numbers(frame).to_numpy()[:, columns], frame.index)
    return None


def _numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Weights that are text, written as Python reads numbers."""
    spellings = {"": "0", "TRUE": "1", "FALSE": "0", "True": "1", "False": "0"}

    def respelt(cell: Any) -> Any:
        return spellings.get(cell, cell.replace(",", ".")) if isinstance(cell, str) else cell

    return frame if all(dtype.kind in "iufb" for dtype in frame.dtypes) else frame.map(respelt)


def _without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.shape[1] not in (3, 4):
        return frame
    names, first = [str(name).lower() for name in frame.columns], pd.to_numeric(frame.iloc[:, 0], errors="coerce")
    counting = len(frame) > 1 and first.iloc[0] in (0, 1) and (first.diff().iloc[1:] == 1).all()
    if frame.shape[1] == 3 and _WEIGHT.fullmatch(names[2]):
        return frame
    if _ROW_NUMBERS.fullmatch(names[0]) and first.is_unique:
        return frame.iloc[:, 1:]
    if not counting:
        return frame
    last = pd.to_numeric(frame.iloc[:, 2], errors="coerce")
    if frame.shape[1] == 4 or last.isna().all() or _END.fullmatch(names[2]):
        return frame.iloc[:, 1:]
    if (
        last.nunique() > 2
        and (last % 1 == 0).all()
        and last.isin(pd.to_numeric(frame.iloc[:, 1], errors="coerce")).mean() > 0.5
    ):
        warn(
            "The edge list's first column just counts the rows, but was taken for areas, and its third for weights. "
            "If the first holds row numbers, remove it; if not, name the third weight."
        )
    return frame


def _with_first_edge(frame: pd.DataFrame) -> pd.DataFrame:
    """An edge list whose first row became its column names, as `pd.read_csv` does without a header."""
    names = list(frame.columns)
    if len(names) not in (2, 3) or not all(isinstance(name, str) for name in names) or names[:2] == ["0", "1"]:
        return frame
    ids = {*id_text(frame.iloc[:, 0]), *id_text(frame.iloc[:, 1])}
    if not ids & set(names[:2]) or (len(names) == 3 and not is_number(names[2])):
        return frame
    warn(f"The edge list's column names {listing(names[:2])} are areas, so they count as its first edge.")
    return pd.DataFrame([names, *frame.to_numpy().tolist()])


def _means_none(areas: np.ndarray, others: np.ndarray) -> Any:
    """The rows in which a neighbour 0 stands for none, as in R's spdep: it is never an area, and never has company."""
    zero = others == "0"
    if not zero.any() or zero.all() or "0" in areas or set(areas[zero]) & {*areas[~zero], *others[~zero]}:
        return np.zeros(len(areas), bool)
    warn(
        f"The neighbour 0 of {listing(areas[zero])} was read as no neighbour, as R's spdep writes it. If 0 is an "
        "area, list its edges both ways."
    )
    return zero
