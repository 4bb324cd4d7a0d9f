"""Dates, weeks, months, quarters and years as people write them."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from countzoo.data.ids import id_text
from countzoo.data.time.months import month_numbers, plain_letters
from countzoo.data.time.weeks import week_span
from countzoo.errors import InputError, listing

SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
"""Day 0 of a spreadsheet's serial dates."""

_SERIAL = re.compile(r"[1-7]\d{4}(\.\d+)?")
_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"(?: de |[-/.,_ ]*)"
_CLOCK = r"(?:[t ]+0?0:00(?::00(?:\.0+)?)?z?|\s+12:00(?::00)? am)?"
_NAME = r"(?P<name>[^-/.,_ \d]+(?:\.[^\x00-\x7f]+)?)\.?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|er)?"
_WEEK = r"(?:(?P<us>ew|epi ?week|mmwr(?: ?w(?:eek)?)?)|w|kw|wk|week|woche|semana|semaine|settimana|uge|uke|vecka)"
_QUARTER = r"(?:q|t|quarter|quartal|trimestre|kwartaal)"
_FORMS = [
    re.compile(form)
    for form in (
        _YEAR,
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}{_CLOCK}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}(?:[-/.]|[- ]?m)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR} ?[年년](?: ?(?P<month>\d\d?) ?[月월](?: ?(?P<day>\d\d?) ?[日일])?)?",
        rf"{_YEAR}{_GAP}{_QUARTER} ?(?P<quarter>[1-4])",
        rf"{_QUARTER} ?(?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"(?P<quarter>[1-4])(?:st|nd|rd|th|er|[.eo])? ?{_QUARTER}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_WEEK} ?(?P<week>\d\d?)",
        rf"{_WEEK} ?(?P<week>\d\d?)[-/., ]+{_YEAR}",
        rf"{_YEAR} ?[年년] ?[第제]?(?P<week>\d\d?) ?[週周주]",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}[-/](?P<year>\d\d)",
        rf"{_YEAR}{_GAP}{_NAME}",
    )
]
_EITHER_ORDER = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_CLOCK}")

_Parts = dict[str, str]


def parse_spans(
    values: Iterable[Any],
    name: str,
    dayfirst: bool | None = None,
    *,
    serial: bool = False,
    english_only: bool = False,
) -> list[pd.Period] | None:
    """Each value as the day, week, month, quarter or year that it names.

    None if most values are not calendar labels; an InputError if only some are, or if the order of
    day and month is open. A spreadsheet's serial dates count among other days or, with `serial`, alone.
    """
    values = list(values)
    if all(isinstance(value, pd.Period) for value in values):
        return values
    if all(isinstance(value, dt.date) for value in values):
        return [pd.Period(year=day.year, month=day.month, day=day.day, freq="D") for day in values]
    written = list(id_text(values))
    spans = each_span(written, name, dayfirst, english_only=english_only)
    if serial or any(span is not None and span.freqstr == "D" for span in spans):
        spans = [span or serial_day(text) for text, span in zip(written, spans, strict=True)]
    unread = [text for text, span in zip(written, spans, strict=True) if span is None]
    if 2 * len(unread) >= len(written):
        return None
    if unread and None not in each_span(unread, name, dayfirst, us_weeks=True):
        raise InputError(
            f"Column {name!r} has {listing(unread)}, but that year has 52 ISO weeks. For US epidemiological weeks, "
            "read the file with read_table(..., weeks='us') (--weeks us), or write them as 2014-EW53."
        )
    if unread:
        raise InputError(f"Column {name!r} holds dates or periods, but {listing(unread)} is not one. Correct it.")
    return spans


def each_span(
    labels: Sequence[str],
    name: str,
    dayfirst: bool | None = None,
    *,
    us_weeks: bool = False,
    english_only: bool = False,
) -> list[pd.Period | None]:
    """Each label's span, or None. The labels share a language, an order of day and month, and a kind of week."""
    texts = [" ".join(plain_letters(label).split()) for label in labels]
    pairs = [match for text in texts if (match := _EITHER_ORDER.fullmatch(text))]
    if pairs and dayfirst is None:
        dayfirst = _day_comes_first(pairs, name)
    readings = [_readings(text, bool(dayfirst)) for text in texts]
    words = {parts[0]["name"] for parts in readings if parts and "name" in parts[0]}
    months = month_numbers(words, name, english_only)
    us_weeks = us_weeks or any("us" in parts[0] for parts in readings if parts)
    return [_first_span(parts, months, us_weeks) for parts in readings]


def serial_day(text: str) -> pd.Period | None:
    """The day of a serial date from 1927 to 2119."""
    return SERIAL_ORIGIN.to_period("D") + int(float(text)) if _SERIAL.fullmatch(text) else None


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


def _readings(text: str, dayfirst: bool) -> list[_Parts]:
    if pair := _EITHER_ORDER.fullmatch(text):
        day, month = (pair[1], pair[2]) if dayfirst else (pair[2], pair[1])
        return [{"year": pair[3], "month": month, "day": day}]
    matches = (match for form in _FORMS if (match := form.fullmatch(text)))
    return [{part: value.replace(".", "") for part, value in match.groupdict().items() if value} for match in matches]


def _first_span(readings: list[_Parts], months: Mapping[str, int], us_weeks: bool) -> pd.Period | None:
    for parts in readings:
        try:
            return _span(parts, months, us_weeks)
        except (ValueError, KeyError):
            continue
    return None


def _span(parts: _Parts, months: Mapping[str, int], us_weeks: bool) -> pd.Period:
    year = int(parts["year"])
    if year < 100:
        year += 1900 if year > 68 else 2000
    if "week" in parts:
        return week_span(year, int(parts["week"]), us_weeks)
    if "quarter" in parts:
        return pd.Period(year=year, quarter=int(parts["quarter"]), freq="Q")
    if "name" not in parts and "month" not in parts:
        return pd.Period(year=year, freq="Y")
    month = months[parts["name"]] if "name" in parts else int(parts["month"])
    return pd.Period(dt.date(year, month, int(parts.get("day", 1))), "D" if "day" in parts else "M")
