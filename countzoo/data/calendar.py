"""Dates, weeks, months, quarters and years as people write them."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from countzoo.data.ids import id_text
from countzoo.errors import InputError, listing

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"[-/., ]*"
_CLOCK = r"(?:[t ]+0?0:00(?::00(?:\.0+)?)?z?|\s+12:00(?::00)? am)?"
_NAME = r"(?P<name>[a-z]{3,9})"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_FORMS = [
    re.compile(form)
    for form in (
        _YEAR,
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}{_CLOCK}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
        rf"{_YEAR}(?:[-/.]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}-(?P<year>\d\d)",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}(?:w|kw|wk|week) ?(?P<week>\d\d?)",
        rf"(?:w|kw|wk|week) ?(?P<week>\d\d?)[-/., ]+{_YEAR}",
    )
]
_EITHER_ORDER = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_CLOCK}")


def parse_spans(values: Iterable[Any], name: str, dayfirst: bool | None = None) -> list[pd.Period] | None:
    """Each value as the day, ISO week, month, quarter or year that it names.

    None if most values are not calendar labels; an InputError if only some are, or if the order of
    day and month is open.
    """
    values = list(values)
    if all(isinstance(value, pd.Period) for value in values):
        return values
    if all(isinstance(value, dt.date) for value in values):
        return [pd.Period(year=day.year, month=day.month, day=day.day, freq="D") for day in values]
    written = id_text(values)
    texts = [" ".join(text.lower().split()) for text in written]
    pairs = [match for text in texts if (match := _EITHER_ORDER.fullmatch(text))]
    if pairs and dayfirst is None:
        dayfirst = _day_comes_first(pairs, name)
    spans = [_parse(text, bool(dayfirst)) for text in texts]
    unread = [text for text, span in zip(written, spans, strict=True) if span is None]
    if 2 * len(unread) >= len(texts):
        return None
    if unread:
        raise InputError(f"Column {name!r} holds dates or periods, but {listing(unread)} is not one. Correct it.")
    return spans


def week_label(week: pd.Period) -> str:
    year, number, _ = week.start_time.isocalendar()
    return f"{year}-W{number:02d}"


def _day_comes_first(pairs: Sequence[re.Match[str]], name: str) -> bool:
    if any(int(pair[1]) > 12 for pair in pairs):
        return True
    if any(int(pair[2]) > 12 for pair in pairs):
        return False
    if open_order := [pair[0] for pair in pairs if int(pair[1]) != int(pair[2])]:
        raise InputError(
            f"In column {name!r}, {open_order[0]!r} could be day/month or month/day. Read the file with "
            "read_table(..., dayfirst=True) or False (--dayfirst or --no-dayfirst), or write 2020-02-01."
        )
    return True


def _parse(text: str, dayfirst: bool) -> pd.Period | None:
    candidates = [match.groupdict() for form in _FORMS if (match := form.fullmatch(text))]
    if pair := _EITHER_ORDER.fullmatch(text):
        day, month = (pair[1], pair[2]) if dayfirst else (pair[2], pair[1])
        candidates = [{"year": pair[3], "month": month, "day": day}]
    for parts in candidates:
        try:
            return _span(parts)
        except ValueError:
            continue
    return None


def _span(parts: dict[str, str]) -> pd.Period:
    year = int(parts["year"])
    if year < 100:
        year += 1900 if year > 68 else 2000
    if "week" in parts:
        return pd.Period(dt.date.fromisocalendar(year, int(parts["week"]), 1), "W")
    if "quarter" in parts:
        return pd.Period(year=year, quarter=int(parts["quarter"]), freq="Q")
    if "name" in parts:
        month = [full.startswith(parts["name"]) for full in _MONTHS].index(True) + 1
    elif "month" in parts:
        month = int(parts["month"])
    else:
        return pd.Period(year=year, freq="Y")
    return pd.Period(dt.date(year, month, int(parts.get("day", 1))), "D" if "day" in parts else "M")
