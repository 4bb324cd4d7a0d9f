"""A file's rows of text cells, and the table among them."""

import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from countzoo.data.table import find_column
from countzoo.errors import InputError, listing

Rows = list[tuple[int, list[str]]]
"""Each row's line number and stripped cells."""

_SAMPLE = 200
_NUMBER = re.compile(r"[-+−]?[\d.,\s']*\d[\d.,\s']*([eE][-+]?\d+)?")
_NOTE = re.compile(r"[*†©#`]|(sources?|notes?|footnotes?|quelle|fuente|fonte|generated|exported|last updated)\b", re.I)
_SENTENCE = re.compile(r":|\S+\s+\S+\s+\S+")


def csv_rows(text: str, name: str) -> tuple[Rows, str]:
    """The rows, and the separator: the declared one, or the one that gives the most rows of equal width."""

    def reader(separator: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=strict)

    def regularity(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(reader(separator, False), _SAMPLE) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    # A decimal comma in every row must not outvote the real separator, so the comma comes last.
    separator = declared[1] if declared else max("\t;|,", key=regularity)
    lines, rows, start = reader(separator, False), [], 1
    try:
        for row in lines:
            rows.append((start, [cell.strip() for cell in row]))
            if lines.line_num - start > 20:
                raise csv.Error
            start = lines.line_num + 1
    except csv.Error:
        raise InputError(f"A quotation mark in line {start} of {name} is never closed. Close or remove it.") from None
    if rows and any("\n" in cell for cell in rows[-1][1]) and text.count('"') % 2:
        raise InputError(f"A quotation mark in line {rows[-1][0]} of {name} is never closed. Close or remove it.")
    return rows[1:] if declared else rows, separator


def xlsx_rows(file: Path, sheet: str | None) -> Rows:
    """The rows of the named sheet, or of the only one that holds a table."""
    import openpyxl

    try:
        with warnings.catch_warnings(), file.open("rb") as stream:
            warnings.simplefilter("ignore", UserWarning)
            pages = {page.title: page for page in openpyxl.load_workbook(stream, read_only=True, data_only=True)}
            chosen = list(pages) if sheet is None else [find_column(pages, sheet)]
            if None in chosen:
                raise InputError(f"{file.name} has no sheet {sheet!r}. Its sheets are {listing(pages, 20)}.")
            for title in chosen:
                # Some programs record a wrong size, which would cut the table short.
                pages[title].reset_dimensions()
            if len(chosen) > 1:
                chosen = [title for title in chosen if _holds_table(_sheet_rows(pages[title], _SAMPLE))] or chosen[:1]
            if len(chosen) > 1:
                raise InputError(
                    f"{file.name} has tables in the sheets {listing(chosen, 20)}. Pick one with sheet= (--sheet)."
                )
            return _sheet_rows(pages[chosen[0]], None)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises many types.
        raise InputError(f"{file.name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None


def _sheet_rows(page: Any, most: int | None) -> Rows:
    return [(line, [_cell_text(cell) for cell in row]) for line, row in enumerate(islice(page.iter_rows(), most), 1)]


def _holds_table(rows: Rows) -> bool:
    return sum(_filled(cells) > 1 and _has_number(cells) for _, cells in rows) > 2


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        if float(value).is_integer() and abs(value) < 1e15:
            return str(int(value)).zfill(len(cell.number_format) if set(cell.number_format) == {"0"} else 0)
        # A fourth decimal shows that the point does not separate thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()


def locate_table(rows: Rows, name: str, header: int | None) -> pd.DataFrame:
    """The cells as text under their header, indexed by line, without titles, empty rows and closing notes."""
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip("-=_")]
    if not rows:
        raise InputError(f"{name} is empty. Export it again.")
    sample = [cells for _, cells in rows[:_SAMPLE] if _filled(cells) > 1 and _has_number(cells)]
    sample = sample or [cells for _, cells in rows[:_SAMPLE]]
    uses = Counter(place for cells in sample for place, cell in enumerate(cells) if cell)
    used = sorted(place for place, count in uses.items() if 2 * count > len(sample))
    top = (
        _header_place(rows, used)
        if header is None
        else next((n for n, row in enumerate(rows) if row[0] == header), None)
    )
    if top is None:
        raise InputError(
            f"{name} has no row of column names where one is expected. Give its line with header= (--header)."
        )
    names, body = [" ".join(cell.split()) for cell in rows[top][1]], _without_notes(rows[top + 1 :], len(used))
    if not body:
        raise InputError(f"{name} has column names but no rows. Export it again.")
    width = max(place for place, cell in enumerate(names) if cell) + 1
    for line, cells in body:
        if any(cells[len(names) :]) or (any(cells[width:]) and len(cells) > len(body[0][1])):
            raise InputError(
                f"Line {line} of {name} has more cells than the header in line {rows[top][0]}. Put quotes around "
                "values that contain the separator, name every column, or give the header's line with "
                "header= (--header)."
            )
    table = [
        cells + [""] * (len(names) - len(cells)) if len(cells) < len(names) else cells[: len(names)]
        for _, cells in body
    ]
    frame = pd.DataFrame(table, [line for line, _ in body], dtype="str")
    kept = [place for place, cell in enumerate(names) if cell or (frame[place] != "").any()]
    labels = pd.Index([names[place] or f"column {place + 1}" for place in kept])
    if labels.has_duplicates:
        raise InputError(
            f"Line {rows[top][0]} of {name} names {listing(labels[labels.duplicated()])} twice. Rename one, "
            "or give the header's line with header= (--header)."
        )
    return frame[kept].set_axis(labels, axis=1)


def _header_place(rows: Rows, used: list[int]) -> int | None:
    """The first row that names every used column, bar perhaps the first, unless it heads a better one."""
    needed = used[1:] if len(used) > 2 else used
    full = [n for n, (_, cells) in enumerate(rows[:_SAMPLE]) if all(p < len(cells) and cells[p] for p in needed)]
    first_numbers = next((n for n in full if _has_number(rows[n][1])), None)
    if first_numbers is None:
        return full[0] if full else None
    # Titles and export details may be as wide as a narrow table, but an empty line parts them from it.
    for n in full[1:]:
        if rows[n][0] - rows[n - 1][0] > 1 and not _has_number(rows[n][1]) and n + 1 < len(rows) and n < 20:
            full = full[full.index(n) :] if _has_number(rows[n + 1][1]) and 2 * n < len(rows) else full
    names = [cell for cell in rows[full[0]][1] if cell]
    overhead = len(set(names)) < len(names) or _NOTE.match(names[0]) or len(names) < len(used)
    return full[1] if overhead and len(full) > 2 and not _has_number(rows[full[1]][1]) else full[0]


def _without_notes(body: Rows, used: int) -> Rows:
    def is_data(cells: list[str]) -> bool:
        first = next(cell for cell in cells if cell)
        if _filled(cells) >= max(used, 3):
            return _has_number(cells) or not _NOTE.match(first)
        return (
            2 * _filled(cells) >= used
            and _filled(cells) >= min(2, used)
            and _has_number(cells)
            and not _NOTE.match(first)
        )

    end = len(body)
    while end and not is_data(body[end - 1][1]):
        end -= 1
    # A sparse row right under the data is data too, unless it reads like a note.
    while end < len(body) and (end == 0 or body[end][0] == body[end - 1][0] + 1):
        first = next(cell for cell in body[end][1] if cell)
        if _NOTE.match(first) or (_SENTENCE.search(first) and _filled(body[end][1]) < used):
            break
        end += 1
    return body[:end]


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _has_number(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells)
