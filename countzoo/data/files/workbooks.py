"""Spreadsheets as rows of text cells.

openpyxl reads xlsx, because only it shows number formats and formulas. Calamine reads xls and ods.
"""

import datetime as dt
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from countzoo.data.files.containers import require_expandable
from countzoo.data.files.marks import UNCOMPUTED, Row
from countzoo.data.names import find_column
from countzoo.errors import InputError, listing, warn
from countzoo.memory import require_memory

_SAMPLE = 200
_FORMULA_OR_FAR_COLUMN = re.compile(rb'<(?:\w+:)?f[ >/]| r="[A-Z]{3}')
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"

_Sheets = dict[str, Callable[[int | None], list[Row]]]
"""Each sheet's name, with a function that gives its first so many rows, or all for None."""


def workbook_rows(file: Path, sheet: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only one that holds a table."""
    try:
        with _opened(file) as sheets:
            chosen = list(sheets) if sheet is None else [find_column(sheets, sheet)]
            if None in chosen:
                raise InputError(f"{file.name} has no sheet {sheet!r}. Its sheets are {listing(sheets, 20)}.")
            if len(chosen) > 1:
                chosen = [title for title in chosen if _holds_table(sheets[title](_SAMPLE))] or chosen[:1]
            if len(chosen) > 1:
                raise InputError(
                    f"{file.name} has tables in the sheets {listing(chosen, 20)}. Pick one with sheet= (--sheet)."
                )
            return sheets[chosen[0]](None)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # A damaged workbook raises many types.
        raise InputError(f"{file.name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None


@contextmanager
def _opened(file: Path) -> Iterator[_Sheets]:
    with file.open("rb") as stream:
        if stream.read(2) == b"PK":
            archive = zipfile.ZipFile(stream)
            # XML takes several times the room of the table that it holds.
            require_expandable(sum(entry.file_size for entry in archive.filelist) // 4, file.name)
            if "content.xml" not in archive.namelist():
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
                    yield _xlsx_sheets(stream, archive, file.name)
                return
            _require_room(_ods_cells(archive), file.name)
        from python_calamine import CalamineWorkbook

        stream.seek(0)
        book = CalamineWorkbook.from_filelike(stream)

        def rows(title: str) -> Callable[[int | None], list[Row]]:
            def read(most: int | None) -> list[Row]:
                page = book.get_sheet_by_name(title)
                _require_room((page.total_height + 1) * (page.total_width + 1), file.name)
                values = page.to_python(skip_empty_area=False, nrows=most)
                return [Row(line, [_cell_text(value) for value in row]) for line, row in enumerate(values, 1)]

            return read

        yield {title: rows(title) for title in book.sheet_names}


def _xlsx_sheets(stream: Any, archive: zipfile.ZipFile, name: str) -> _Sheets:
    from openpyxl import load_workbook

    values = load_workbook(stream, read_only=True, data_only=True)
    parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
    # Only these call for a second pass over the cells.
    written = load_workbook(stream, read_only=True) if any(map(_FORMULA_OR_FAR_COLUMN.search, parts)) else None

    def rows(page: Any) -> Callable[[int | None], list[Row]]:
        return lambda most: _xlsx_rows(page, None if written is None else written[page.title], most, name)

    return {page.title: rows(page) for page in values}


def _xlsx_rows(page: Any, written: Any, most: int | None, name: str) -> list[Row]:
    # Some programs record a wrong size, which would cut the table short.
    page.reset_dimensions()
    widths, formulas = ({}, set()) if written is None else _survey(written, most)
    if written is not None and not widths:
        return []
    _require_room(sum(widths.values()), name)
    lines = page.iter_rows(max_row=max(widths, default=most), max_col=max(widths.values(), default=None))
    rows, results = [], []
    for line, cells in enumerate(lines, 1):
        texts = [
            _cell_text(cell.value, cell.number_format) for cell in cells[: widths.get(line, 0) if widths else None]
        ]
        for place in range(len(texts)) if formulas else ():
            if (line, place) in formulas:
                results.append(texts[place])
                if cells[place].value is None and cells[place].data_type != "str":
                    texts[place] = UNCOMPUTED + cells[place].coordinate
        if texts:
            rows.append(Row(line, texts))
    if most is None and len(results) > 1 and set(results) == {"0"}:
        warn(
            f"Every formula in {name} has the stored value 0, as if it was never calculated. Open the file in a "
            "spreadsheet program, recalculate and save it."
        )
    return rows


def _survey(page: Any, most: int | None) -> tuple[dict[int, int], set[tuple[int, int]]]:
    """Each line's width up to its last filled cell, and the lines and places of the formulas."""
    page.reset_dimensions()
    widths, formulas = {}, set()
    for line, values in enumerate(page.iter_rows(max_row=most, values_only=True), 1):
        # Counting is quick, so that thousands of coloured but empty cells are not looked at one by one.
        places = (place for place, value in enumerate(values) if value is not None)
        for place in islice(places, len(values) - values.count(None)):
            widths[line], value = place + 1, values[place]
            if hasattr(value, "ref") or (isinstance(value, str) and value.startswith("=")):
                formulas.add((line, place))
    return widths, formulas


def _ods_cells(archive: zipfile.ZipFile) -> int:
    """The size of the sheets' filled rectangles, which a few bytes of repeat counts can make huge."""
    total = rows = columns = height = width = 0
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if element.tag in (f"{_ODS}table-cell", f"{_ODS}covered-table-cell"):
            columns += int(element.get(f"{_ODS}number-columns-repeated", 1))
            if len(element) or any(key.endswith("value-type") for key in element.attrib):
                width, height = max(width, columns), -1
        elif element.tag == f"{_ODS}table-row":
            rows, columns = rows + int(element.get(f"{_ODS}number-rows-repeated", 1)), 0
            height = rows if height < 0 else height
            element.clear()
        elif element.tag == f"{_ODS}table":
            total, rows, height, width = total + height * width, 0, 0, 0
    return total


def _require_room(cells: int, name: str) -> None:
    require_memory(150 * cells, f"The {cells:,} cells of {name}", "Delete stray cells far from the table.")


def _holds_table(rows: list[Row]) -> bool:
    return sum(len(row.filled) > 1 and row.has_number for row in rows) > 2


def _cell_text(value: Any, number_format: str | None = None) -> str:
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int | float) and not isinstance(value, bool):
        if float(value).is_integer() and abs(value) < 1e15:
            return str(int(value)).zfill(len(number_format) if number_format and set(number_format) == {"0"} else 0)
        # A fourth decimal shows that the point does not separate thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
