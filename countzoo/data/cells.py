"""Columns of text cells as numbers, dates or text, by the conventions that the file itself shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.calendar import parse_spans
from countzoo.errors import InputError, listing, warn

_ABSENT = ["", "na", "n/a", "nan", "null", "#n/a", "<na>"]
_WITHHELD = (
    r"(?i)\.{1,3}|:|\*+|\?|[xcs]|n\.?[ad]\.?|n/d|[\[(][a-z]{1,2}[\])]|none|missing|unknown|suppressed|confidential"
)
# These may stand for 0 or for a small count, so that leaving them out is not neutral.
_TELLING = r"[-–—]+|[<≤]=? ?\d+"
_SPACED = r"[-+]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d+)?"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_NUMBER = {
    ".": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:,\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}",
    ",": rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+){_EXPONENT}",
}
_CODE = r"0\d+|\d{16,}"
_DAY = (
    r"(?i)\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}.*|"
    r"\d\d?\w{0,2}[-. ]*[a-z]{3,9}[-., ]*\d{2,4}|[a-z]{3,9}\.? \d\d?\w{0,2},? \d{4}"
)


class Conventions(NamedTuple):
    """The reader's options, with the file's name and separator (None for a workbook)."""

    file: str
    separator: str | None
    decimal: str | None
    dayfirst: bool | None
    blank: list[str]
    text: list[str]
    strict: bool


class _Numerals(NamedTuple):
    """A mostly numeric column: its cells without blanks, and which of them each decimal mark can read."""

    cells: pd.Series
    readable: dict[str, pd.Series]

    @property
    def mark(self) -> str | None:
        """The decimal mark that reads more cells, if one does."""
        point, comma = (int(self.readable[mark].sum()) for mark in ".,")
        return None if point == comma else "." if point > comma else ","


def typed_columns(cells: pd.DataFrame, conventions: Conventions) -> pd.DataFrame:
    """`cells` is indexed by line, and so is the result."""
    lines, cells = cells.index, cells.reset_index(drop=True)
    numerals = {
        name: found
        for name, column in cells.items()
        if name not in conventions.text and (found := _numerals(column, conventions)) is not None
    }
    shown = {found.mark for found in numerals.values()} - {None}
    agreed = shown.pop() if len(shown) == 1 and conventions.separator is not None else None
    columns = {}
    for name, column in cells.items():
        if name in conventions.text:
            columns[name] = _ids(column, conventions)
        elif name in numerals:
            columns[name] = _numbers(column, numerals[name], agreed, lines, conventions)
        else:
            columns[name] = _words(
                column.mask(column.str.lower().isin(_ABSENT) | column.isin(conventions.blank)), conventions
            )
    return pd.DataFrame(columns).set_axis(lines)


def _numerals(column: pd.Series, conventions: Conventions) -> _Numerals | None:
    cells = column if column.str.isascii().all() else column.str.normalize("NFKC").str.replace("−", "-")
    absent = cells.str.lower().isin(_ABSENT) | cells.isin(conventions.blank)
    cells = cells[~(absent | cells.str.fullmatch(f"{_WITHHELD}|{_TELLING}"))]
    if cells.empty:
        return _Numerals(cells, dict.fromkeys(".,", cells == "")) if absent.all() else None
    cells = cells.mask(cells.str.fullmatch(_SPACED), cells.str.replace("[ '’]", "", regex=True))
    readable = {mark: cells.str.fullmatch(pattern) for mark, pattern in _NUMBER.items()}
    if (readable["."] | readable[","]).mean() < 0.5 or cells.str.fullmatch(_CODE).any():
        return None
    return _Numerals(cells, readable)


def _numbers(
    column: pd.Series, numerals: _Numerals, agreed: str | None, lines: pd.Index, conventions: Conventions
) -> pd.Series:
    cells, name = numerals.cells, column.name
    mark = conventions.decimal or numerals.mark or agreed or _customary_mark(numerals, name, lines, conventions)
    readable = numerals.readable[mark]
    plain = cells.mask(readable, cells.str.replace("," if mark == "." else ".", "").str.replace(",", "."))
    if not readable.all():
        strays = cells[~readable]
        # Letters among digits, as in the French department 2A, mark a column of codes.
        if conventions.strict and not strays.str.fullmatch(r"\d+[A-Z]\d*|[A-Z]+\d+").all():
            raise InputError(
                f"Column {name!r} of {conventions.file} holds numbers, but line {lines[strays.index[0]]} has "
                f"{strays.iloc[0]!r}. Correct the cell, list the mark in blank=, or keep the column with "
                f"text=[{name!r}]."
            )
        return plain.reindex(column.index)
    if (telling := column.str.fullmatch(_TELLING) & ~column.isin(conventions.blank)).any():
        warn(
            f"Column {name!r} has {listing(column[telling].unique())} in {telling.sum()} rows, read as unknown. "
            "If it means 0, write 0; if it hides small counts, estimates will be too high. List it in blank= "
            "(--blank) to accept this."
        )
    values = plain.astype(float).reindex(column.index)
    return values.astype(np.int64) if ((values % 1 == 0) & (values.abs() < 1e15)).all() else values


def _customary_mark(numerals: _Numerals, name: str, lines: pd.Index, conventions: Conventions) -> str:
    """The mark for a column that both read, like 1,234 or 1.234, in a file that shows nothing else."""
    cells = numerals.cells[numerals.readable["."] | numerals.readable[","]]
    marked = cells[cells.str.contains("[.,]")]
    if marked.empty:
        return "."
    # 487 beside 1.091 suggests thousands, and so does a separator chosen to leave the comma free.
    if marked.str.contains(",").any() or conventions.separator == ";" or cells.str.fullmatch(r"\d{3}").any():
        raise InputError(
            f"In column {name!r} of {conventions.file}, {marked.iloc[0]!r} (line {lines[marked.index[0]]}) could have "
            "decimals or thousands. Give the decimal mark: decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def _ids(column: pd.Series, conventions: Conventions) -> pd.Series:
    """As typed. For a model, plain whole numbers become integers, as they would be in any other frame."""
    if not conventions.strict and column.str.fullmatch(r"(0|[1-9]\d{0,14})([.,]0{1,2})?").all():
        return column.str.replace(r"[.,].*", "", regex=True).astype(np.int64)
    return column.mask(column == "")


def _words(column: pd.Series, conventions: Conventions) -> pd.Series:
    """Text as it is, except that days are rewritten as 2020-02-01 and TRUE and FALSE become booleans."""
    distinct = pd.Series(column.dropna().unique(), dtype="str")
    if column.notna().all() and distinct.str.lower().isin(["true", "false"]).all():
        return column.str.lower() == "true"
    if distinct.empty or not distinct.str.fullmatch(_DAY).all() or distinct.str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        return column
    try:
        days = parse_spans(distinct, str(column.name), conventions.dayfirst)
    except InputError:
        if conventions.strict:
            raise
        return column
    return column if days is None else column.map(dict(zip(distinct, map(str, days), strict=True))).astype("str")
