"""Files to frames: one reader behind every model, `read_table` and the command line."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from countzoo.data.calendar import parse_spans
from countzoo.data.cells import Conventions, typed_columns
from countzoo.data.sheets import csv_rows, locate_table, xlsx_rows
from countzoo.data.table import column_names, find_column
from countzoo.data.text import check_file, read_text
from countzoo.errors import InputError, check_choice, check_path, listing

_NUMBERED = re.compile(r"(\D*)(\d+)")
_UNREAD = (".xls", ".ods", ".sav", ".sas7bdat", ".rds", ".rdata", ".pdf", ".gz", ".zip")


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
    wide: tuple[str, str] | None = None,
    strict: bool = True,
) -> pd.DataFrame:
    """The table in a CSV, TSV, xlsx, Parquet or Stata file, without any title above it or notes below.

    What the file leaves open is an InputError that names the option to give: the `sheet`, the line of the
    `header`, the `encoding`, the `decimal` mark, or `dayfirst`. Columns in `text` stay as typed, and `blank` adds
    marks for missing values. `wide=(time, value)` turns a column per period into those two columns.

    Without `strict`, a column that cannot be read stays text, to be refused only if a model uses it.
    """
    check_choice("decimal", decimal, (".", ",", None))
    file = check_path(path)
    check_file(file)
    text, blank = column_names("text", text), [blank] if isinstance(blank, str) else list(blank)
    with file.open("rb") as stream:
        signature = stream.read(4)
    suffix = file.suffix.lower()
    if signature == b"PAR1" or suffix in (".parquet", ".dta"):
        frame = _typed_file(file, stata=suffix == ".dta")
        return frame if wide is None else _lengthened(frame, wide, dayfirst).reset_index(drop=True)
    if suffix in _UNREAD:
        raise InputError(f"{file.name} is in a format that is not read. Save it as CSV, xlsx, Parquet or Stata.")
    if signature == b"PK\3\4" or suffix in (".xlsx", ".xlsm"):
        rows, separator = xlsx_rows(file, sheet), None
    else:
        rows, separator = csv_rows(read_text(file, encoding), file.name)
    cells = locate_table(rows, file.name, header)
    if wide is not None:
        cells = _lengthened(cells, wide, dayfirst)
    kept = [name for name in (find_column(cells.columns, wanted) for wanted in text) if name is not None]
    frame = typed_columns(cells, Conventions(file.name, separator, decimal, dayfirst, blank, kept, strict))
    lines = frame.index
    frame = frame.reset_index(drop=True)
    if not strict and wide is None and lines[-1] - lines[0] + 1 == len(lines):
        frame.attrs["first_line"] = int(lines[0])
    return frame


def _typed_file(file: Path, stata: bool) -> pd.DataFrame:
    try:
        frame = pd.read_stata(file) if stata else pd.read_parquet(file)
    except Exception as error:  # Both readers raise many types for a damaged file.
        raise InputError(f"{file.name} cannot be read as {'Stata' if stata else 'Parquet'}: {error}") from None
    frame = frame.reset_index(drop=frame.index.names == [None])
    return frame.rename(columns=lambda name: str(name).strip())


def _lengthened(frame: pd.DataFrame, wide: tuple[str, str], dayfirst: bool | None) -> pd.DataFrame:
    """A row per period. The periods are the columns named as dates or, failing that, as one stem and a number."""
    if isinstance(wide, str) or len(wide) != 2 or any(name in frame.columns for name in wide):
        raise InputError(
            f"wide needs two new names, for the periods and the values, such as ('year', 'cases'); not {wide!r}."
        )
    periods = {name: name for name in frame.columns if parse_spans([name], "header", bool(dayfirst))}
    if len(periods) < 2:
        numbered = [match for name in frame.columns if (match := _NUMBERED.fullmatch(name))]
        stems = [stem for stem, uses in Counter(match[1] for match in numbered).items() if uses > 1]
        if len(stems) != 1:
            raise InputError(
                f"There is no single set of period columns among {listing(frame.columns, 12)}. Name them "
                "2019, 2020, ..."
            )
        periods = {match[0]: match[2] for match in numbered if match[1] == stems[0]}
    others = [name for name in frame.columns if name not in periods]
    long = frame.rename(columns=periods).melt(others, var_name=wide[0], value_name=wide[1], ignore_index=False)
    return long.astype({wide[0]: "str"}).sort_index(kind="stable")
