"""Tables for spreadsheets, in which users' text cannot become a formula."""

import os
import re
from typing import Any

import pandas as pd

from countzoo.data.files.atomic import atomic_file
from countzoo.errors import InputError, check_path
from countzoo.results.summary import index_as_columns

_LIVE = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_XLSX_ROWS = 1_048_575


def export_table(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `table` as .csv or .xlsx. A named index becomes the first columns.

    In CSV, text that a spreadsheet would evaluate gets a leading apostrophe. In xlsx it is stored
    as text, unchanged.

    >>> import countzoo as cz
    >>> cz.export_table(cz.load_example("nc_sids"), "sids.xlsx")
    >>> cz.read_table("sids.xlsx").shape
    (100, 5)
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"Only tables can be exported, not {type(table).__name__}. Pass its summary() or predict().")
    frame = index_as_columns(table)
    suffix = check_path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(f"Cannot export to {os.fspath(path)!r}. Use a name that ends in .csv or .xlsx.")
    if suffix == ".xlsx" and len(frame) > _XLSX_ROWS:
        raise InputError(f"A worksheet holds {_XLSX_ROWS:,} rows, and the table has {len(frame):,}. Use .csv.")
    with atomic_file(path) as file:
        if suffix == ".csv":
            _map_text(frame, _defused).to_csv(file, index=False, encoding="utf-8")
            return
        from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

        with pd.ExcelWriter(file, engine="openpyxl") as writer:
            _map_text(frame, lambda text: ILLEGAL_CHARACTERS_RE.sub("\ufffd", text)).to_excel(writer, index=False)
            for row in writer.book.active.iter_rows():
                for cell in row:
                    if cell.data_type in ("f", "e"):
                        cell.data_type = "s"


def _defused(text: str) -> str:
    return f"'{text}" if _LIVE.match(text) and not _PLAIN_NUMBER.fullmatch(text) else text


def _map_text(frame: pd.DataFrame, change: Any) -> pd.DataFrame:
    def cell(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    frame = frame.copy()
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufbM":
            frame.isetitem(place, frame.iloc[:, place].astype(object).map(cell))
    return frame.rename(columns=cell)
