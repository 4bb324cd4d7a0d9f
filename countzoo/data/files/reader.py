"""Files to frames: one reader behind every model, `read_table` and the command line."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from countzoo.data.files import recode
from countzoo.data.files.cells import Conventions, remarked_columns, suppression_marks, typed_columns
from countzoo.data.files.containers import unpacked
from countzoo.data.files.delimited import delimited_rows
from countzoo.data.files.layout import locate_table, require_computed
from countzoo.data.files.marks import Row
from countzoo.data.files.text import first_bytes, read_text
from countzoo.data.files.total_rows import without_total_rows
from countzoo.data.files.typed import typed_format, typed_frame
from countzoo.data.files.wide import lengthened
from countzoo.data.files.workbooks import workbook_rows
from countzoo.data.ids import id_text
from countzoo.data.names import column_names, find_column
from countzoo.data.time.weeks import WEEKS
from countzoo.errors import InputError, check_choice, check_path, check_whole, listing

_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    *,
    text: Sequence[str] = (),
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    blank: Sequence[str] = (),
    as_zero: Sequence[str] = (),
    blank_negative: Sequence[str] = (),
    wide: tuple[str, str] | None = None,
    weeks: str | None = None,
    serial_dates: Sequence[str] = (),
    total_rows: str | None = None,
    strict: bool = True,
) -> pd.DataFrame:
    """The table in a text file, workbook, or Parquet, Stata, SPSS, SAS or R file, without titles and notes.

    The file may be compressed or zipped. What it leaves open is an InputError that names the option to give:
    the `sheet` (or zip member, or R object), the line of the `header` (0 for none), the `encoding`, the `decimal`
    mark, `dayfirst`, or whether `weeks` are "iso" or "us" epidemiological ones.

    Columns in `text` stay as typed. `blank` adds marks for missing values, and `as_zero` lists marks that mean 0,
    with "" for the empty cell. In the columns `blank_negative`, negative values become blank; in `serial_dates`, a
    spreadsheet's day numbers become dates. `wide=(time, value)` turns a column per period into those two columns.
    `total_rows` is "keep" or "drop"; by default only a cross table's margin and flagged totals go, with a warning.

    Without `strict`, a column that cannot be read stays text, to be refused only if a model uses it.

    >>> import countzoo as cz
    >>> from pathlib import Path
    >>> _ = Path("towns.csv").write_text("town;rate\\nAlby;1,5\\nBorg;2,25\\n")
    >>> cz.read_table("towns.csv")["rate"].tolist()
    [1.5, 2.25]
    """
    check_choice("decimal", decimal, (".", ",", None))
    check_choice("weeks", weeks, (*WEEKS, None))
    check_choice("total_rows", total_rows, ("keep", "drop", None))
    if header is not None:
        check_whole("header", header, least=0)
    blank, as_zero = _marks(blank), _marks(as_zero)
    if both := set(blank) & set(as_zero):
        raise InputError(f"{listing(both)} is in both blank and as_zero. List it in one.")
    try:
        with unpacked(check_path(path), sheet) as (file, sheet):
            kind, separator, crossed = typed_format(file), None, False
            if kind is not None:
                cells = typed_frame(file, kind, sheet, encoding)
            else:
                rows, separator = file_rows(file, sheet, encoding)
                cells, crossed = locate_table(rows, file.name, header)
                if separator is None:
                    require_computed(cells, file.name)
        cells = without_total_rows(cells, total_rows, crossed or wide is not None, file.name)
        if wide is not None:
            cells = lengthened(cells, wide, dayfirst, _present(cells, text))
        if weeks is not None:
            cells = recode.with_week_labels(cells, weeks, file.name)
        conventions = Conventions(
            file.name, separator, decimal, dayfirst, blank, as_zero, _present(cells, text), strict
        )
        frame = typed_columns(cells, conventions) if kind is None else remarked_columns(cells, conventions)
        suppressed = suppression_marks(cells, frame, conventions)
    except MemoryError:
        raise InputError(f"{os.fspath(path)!r} needs more memory than is free. Keep only the rows in use.") from None
    frame = recode.with_serial_dates(frame, column_names("serial_dates", serial_dates))
    frame = recode.without_negatives(frame, column_names("blank_negative", blank_negative))
    lines, frame = frame.index, frame.reset_index(drop=True)
    if not strict and kind is None and wide is None and lines[-1] - lines[0] + 1 == len(lines):
        frame.attrs["first_line"] = int(lines[0])
    if suppressed:
        frame.attrs["suppression_marks"] = suppressed
    if "" in blank:
        frame.attrs["blanks_are_unknown"] = True
    return frame


def file_rows(file: Path, sheet: str | None = None, encoding: str | None = None) -> tuple[list[Row], str | None]:
    """The rows of a text file with its separator, or of a workbook with None. Content decides, not the name."""
    signature = first_bytes(file)
    if signature.startswith(b"%PDF"):
        raise InputError(f"{file.name} is a PDF, which is not read. Save its table as CSV or xlsx.")
    if signature.startswith(_WORKBOOKS):
        return workbook_rows(file, sheet), None
    return delimited_rows(read_text(file, encoding), file.name)


def _marks(marks: Any) -> list[str]:
    return list(id_text([marks] if isinstance(marks, str | int | float) else list(marks)))


def _present(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    found = (find_column(frame.columns, wanted) for wanted in column_names("text", names))
    return [name for name in found if name is not None]
