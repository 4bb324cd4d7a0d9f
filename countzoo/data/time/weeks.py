"""Numbered weeks: ISO weeks, which start on Monday, and US epidemiological (MMWR) weeks, which start on Sunday."""

import datetime as dt
import re
from collections.abc import Iterable

import pandas as pd

WEEKS = {"iso": "W", "us": "EW"}
"""What stands between the year and the week in a label."""
WEEK_OPTION = (
    "read the file with read_table(..., weeks='iso') or weeks='us' for US epidemiological weeks (--weeks), or write "
    "them as 2020-W09 or 2020-EW09"
)
_YEAR_AND_NUMBER = re.compile(r"((?:18|19|20|21)\d\d)(?:[-/.,_ ](\d\d?)|(\d\d))")


def week_span(year: int, number: int, us: bool) -> pd.Period:
    """In both systems, week 1 holds 4 January. A week that the year lacks is a ValueError."""
    week = pd.Period(dt.date(year, 1, 4), "W-SAT" if us else "W-SUN") + (number - 1)
    if _middle(week).year != year:
        raise ValueError(f"{year} has no week {number}")
    return week


def week_label(week: pd.Period) -> str:
    middle = _middle(week)
    return f"{middle.year}-{WEEKS['us' if week.freqstr == 'W-SAT' else 'iso']}{(middle.day_of_year + 6) // 7:02d}"


def years_and_numbers(texts: Iterable[str]) -> list[tuple[int, int]] | None:
    """Labels such as 2020.09, 2020-09 or 202009 as a year and a number from 1 to 53, if all are such."""
    matches = [_YEAR_AND_NUMBER.fullmatch(text) for text in texts]
    parts = [(match[1], match[2] or match[3], "." in match[0]) for match in matches if match]
    # Beside 2020.01, the number 2020.1 is week 10 without its last zero.
    padded = any(number.startswith("0") for _, number, _ in parts)
    pairs = [(int(year), int(number.ljust(2, "0") if padded and point else number)) for year, number, point in parts]
    return pairs if pairs and len(pairs) == len(matches) and all(1 <= number <= 53 for _, number in pairs) else None


def _middle(week: pd.Period) -> pd.Period:
    return week.asfreq("D", "start") + 3
