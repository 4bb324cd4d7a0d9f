"""Time labels as whole steps on a regular axis, so that gaps keep their length."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text
from countzoo.data.time import spacing
from countzoo.data.time.calendar import SERIAL_ORIGIN, parse_spans
from countzoo.data.time.weeks import WEEK_OPTION, week_label
from countzoo.errors import InputError, listing

MAX_STEPS = 10_000_000
_NUMBERED = re.compile(r"(\D*?)(\d+)(\D*)")
_MICRO = 10**6


class _Scale(NamedTuple):
    """Labels as integers (`ticks`), with the way back. `unit` says what one tick is."""

    unit: str
    ticks: np.ndarray
    write: Callable[[np.ndarray], Any]


class Timeline:
    """The regular axis through a time column; position 0 is its earliest label.

    Labels are numbers, dates, calendar periods, numbered text such as t1 to t12, or an ordered
    Categorical. One step is the largest spacing that divides every gap.
    """

    def __init__(self, labels: pd.Series, name: str) -> None:
        self.name = name
        codes, self._distinct = pd.factorize(labels)
        self._scale = _read(self._distinct, name)
        ticks = self._scale.ticks
        self._origin = int(ticks.min())
        self._step = int(np.gcd.reduce(ticks - self._origin)) or (_MICRO if self._scale.unit == "number" else 1)
        if self._scale.unit == "category":
            self._step = 1
        self.positions: np.ndarray = ((ticks - self._origin) // self._step)[codes]
        self.length = int(self.positions.max()) + 1
        self._check_labels(np.bincount(codes))
        if self.length > min(MAX_STEPS, 200 * len(ticks)):
            raise InputError(
                f"Column {name!r} is not on a regular grid: its {len(ticks)} labels ({listing(self._distinct, 4)}) "
                f"would span {self.length:,} equal steps. Round them to the period, or number the periods."
            )
        if self.length > len(ticks) and self._scale.unit != "category":
            spacing.check_filled(self.labels(np.arange(2)), len(np.unique(ticks)), self.length, name)

    def locate(self, labels: Iterable[Any]) -> np.ndarray:
        """Positions of other labels, which may lie before or after the data."""
        codes, distinct = pd.factorize(pd.Series(labels))
        scale = self._scale
        if scale.unit == "category":
            ticks = self._distinct.categories.get_indexer(list(distinct))
            fits = ticks >= 0
        else:
            # Read together with the known labels, which settle the order of day and month.
            joint = _read(pd.Index([*self._distinct, *distinct]), self.name)
            ticks = joint.ticks[len(self._distinct) :]
            fits = (joint.unit == scale.unit) & ((ticks - self._origin) % self._step == 0)
        if not fits.all():
            raise InputError(
                f"{listing(distinct[~fits])} is not on the time axis of column {self.name!r}, which starts "
                f"{listing(self.labels(np.arange(min(3, self.length))))}. Use labels of that form and spacing."
            )
        return ((ticks - self._origin) // self._step)[codes]

    def labels(self, positions: np.ndarray) -> pd.Index:
        """Labels for any positions, future ones included, in the standard form of the column's kind."""
        return pd.Index(self._scale.write(self._origin + self._step * np.asarray(positions, dtype=np.int64)))

    def _check_labels(self, rows: np.ndarray) -> None:
        unit, ticks = self._scale.unit, self._scale.ticks
        if self.length <= len(ticks) or unit == "category":
            return
        if unit == "number":
            spacing.check_numbered_weeks(ticks / _MICRO, self.name)
        if unit == "W-SUN":
            spacing.check_week_53(ticks, self.name)
        # Censuses and surveys come at uneven years, and a year is then the right step.
        years = (
            unit == "number" and self._step == _MICRO and 1500 <= ticks.min() / _MICRO <= ticks.max() / _MICRO < 2200
        )
        if not (years or unit.startswith("Y") or (unit.startswith("M") and self._step % 12 == 0)):
            spacing.check_odd_labels(self._distinct, ticks, rows, unit == "D", self.name)


def period_order(labels: Iterable[Any], name: str) -> np.ndarray:
    """The positions that put labels in order of time, or leave them as they are if they have none."""
    codes, distinct = pd.factorize(pd.Series(labels))
    try:
        return np.argsort(_read(distinct, name).ticks[codes], kind="stable")
    except InputError:
        return np.arange(len(codes))


def _read(labels: pd.Index, name: str, english_only: bool = False) -> _Scale:
    if isinstance(labels, pd.CategoricalIndex) and labels.ordered:
        try:
            # Labels in other languages keep the order and spacing that their categories declare.
            _read(pd.Index(list(labels)), name, english_only=True)
        except InputError:
            return _categories(labels, name)
    values = list(labels)
    if all(isinstance(value, dt.datetime) for value in values):
        moments = pd.DatetimeIndex(values).tz_localize(None).as_unit("s")
        if (moments != moments.normalize()).any() and moments.normalize().has_duplicates:
            return _Scale("second", moments.asi8, lambda ticks: pd.to_datetime(ticks, unit="s"))
    texts = id_text(values)
    numbers = pd.to_numeric(texts, errors="coerce")
    if np.isfinite(numbers).all():
        return _numbers(numbers, name)
    spans = parse_spans(values, name, english_only=english_only)
    if spans is not None:
        return _calendar(spans, values[0], name)
    parts = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(parts) == len(texts) and len({(part[1], part[3]) for part in parts}) == 1:
        before, after, width = parts[0][1], parts[0][3], min(len(part[2]) for part in parts)
        ticks = np.array([int(part[2]) for part in parts])
        return _Scale(f"{before}#{after}", ticks, lambda ticks: [f"{before}{t:0{width}d}{after}" for t in ticks])
    odd = texts[~np.isfinite(numbers)]
    raise InputError(
        f"The labels in column {name!r} have no clear order: {listing(odd)}. Use numbers, dates, "
        "periods such as 2020-03, 2020Q1 or 2020-W09, numbered labels, or an ordered Categorical."
    )


def _categories(labels: pd.CategoricalIndex, name: str) -> _Scale:
    def write(ticks: np.ndarray) -> pd.Index:
        if (ticks >= len(labels.categories)).any():
            raise InputError(f"Column {name!r} has no category for later periods. Add them to its categories.")
        return labels.categories[ticks]

    return _Scale("category", labels.codes.astype(np.int64), write)


def _numbers(numbers: np.ndarray, name: str) -> _Scale:
    whole = bool((numbers == np.round(numbers)).all())
    if whole and ((numbers > 180000) & (numbers < 220000) & (numbers % 100 >= 1) & (numbers % 100 <= 53)).all():
        if (numbers % 100 > 12).any() and np.ptp(numbers // 100) > 0:
            raise InputError(
                f"Column {name!r} looks like year and week run together. To say which weeks, {WEEK_OPTION}."
            )
        if (numbers % 100 <= 12).all():
            months = (numbers // 100 * 12 + numbers % 100 - 1).astype(np.int64)
            return _Scale("yyyymm", months, lambda ticks: ticks // 12 * 100 + ticks % 12 + 1)
    if whole and ((numbers > 18000000) & (numbers < 22000000)).all():
        days = pd.to_datetime(numbers.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        if days.notna().all():
            scale = _calendar(list(days.to_period("D")), days[0], name)
            return scale._replace(write=lambda ticks: scale.write(ticks).strftime("%Y%m%d").astype(int))
    if whole and len(numbers) > 2 and ((numbers > 10000) & (numbers < 80000)).all():
        # A spreadsheet's serial dates. Only months need care, since their lengths differ.
        days = SERIAL_ORIGIN + pd.to_timedelta(numbers, unit="D")
        months = _calendar(list(days.to_period("D")), days[0], name)
        if months.unit != "D":
            return months._replace(write=lambda ticks: (months.write(ticks) - SERIAL_ORIGIN).days)
    # Decimal years, as R's time() gives them: a twelfth is not exact in decimals.
    twelfths = np.round(numbers * 12)
    if (np.abs(numbers * 12 - twelfths) < 0.01).all() and (twelfths % 3).any():
        return _Scale("twelfth", twelfths.astype(np.int64), lambda ticks: ticks / 12)
    if np.abs(numbers).max() > 1e12:
        raise InputError(f"The numbers in column {name!r} are too large for periods. Convert them to dates.")
    ticks = numbers.astype(np.int64) * _MICRO if whole else np.round(numbers * _MICRO).astype(np.int64)
    return _Scale("number", ticks, lambda ticks: ticks // _MICRO if whole else ticks / _MICRO)


def _calendar(spans: list[pd.Period], example: Any, name: str) -> _Scale:
    kinds = {span.freqstr: str(span) for span in spans}
    if len(kinds) > 1:
        raise InputError(f"Column {name!r} mixes kinds of period: {listing(kinds.values())}. Use one kind.")
    index = pd.PeriodIndex(spans)
    unit, ticks = index.freqstr, index.asi8

    def periods(ticks: np.ndarray) -> pd.PeriodIndex:
        return pd.PeriodIndex.from_ordinals(ticks, freq=index.freq)

    if unit == "D" and (index.day.nunique() == 1 or (index.day == index.days_in_month).all()):
        # The same day of each month: months are the steps, although their lengths differ.
        day = 31 if (index.day == index.days_in_month).all() else index.day[0]
        unit, ticks = f"M{day}", index.asfreq("M").asi8

        def periods(ticks: np.ndarray) -> pd.PeriodIndex:
            months = pd.PeriodIndex.from_ordinals(ticks, freq="M")
            return months.asfreq("D", "start") + (np.minimum(day, months.days_in_month.to_numpy()) - 1)

    def write(ticks: np.ndarray) -> Any:
        if isinstance(example, pd.Period):
            return periods(ticks)
        if isinstance(example, dt.date):
            return periods(ticks).to_timestamp()
        return [week_label(span) if unit.startswith("W") else str(span) for span in periods(ticks)]

    return _Scale(unit, ticks, write)
