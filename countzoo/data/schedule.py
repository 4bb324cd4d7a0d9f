"""Reporting periods laid over finer steps of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text
from countzoo.data.table import Table
from countzoo.data.time.calendar import parse_spans
from countzoo.data.time.periods import Timeline
from countzoo.errors import InputError, check_choice, listing

STEPS = {"day": "D", "week": "W-SUN", "sunday_week": "W-SAT", "month": "M", "quarter": "Q", "year": "Y"}
_MEAN_DAYS = {"M": 365.25 / 12, "Q": 365.25 / 4}


class Spans(NamedTuple):
    """Labelled stretches of time, from tick `start` up to but not including tick `stop`."""

    labels: pd.Index
    start: np.ndarray
    stop: np.ndarray

    def overlap(self, other: "Spans") -> np.ndarray:
        """The ticks that each of these shares with each of the others."""
        return np.maximum(np.minimum.outer(self.stop, other.stop) - np.maximum.outer(self.start, other.start), 0)

    def shares(self, other: "Spans") -> np.ndarray:
        """The share of each of the others that lies in each of these."""
        return self.overlap(other) / (other.stop - other.start)


class Schedule:
    """The distinct `periods` of a table, each row's `period` among them, and the `steps` that cover them.

    With a `step`, ticks are days, the first and last step are cut to the periods' range, and `lengths`
    are the steps' days. Without one, the steps are the periods themselves, gaps included, and have length
    1; months and quarters have their days over the average number.
    """

    def __init__(self, table: Table, columns: Sequence[str], step: str | None) -> None:
        check_choice("step", step, (None, *STEPS))
        table.require(columns)
        self._timeline, self._by_day = None, step is not None
        if step is not None:
            if not columns:
                raise InputError(f"step={step!r} needs period=, the column that says when each count was made.")
            labels, start, stop = _days(table, columns)
            self.steps = _calendar(start.min(), stop.max(), step)
            self.lengths = (self.steps.stop - self.steps.start).astype(float)
        elif len(columns) > 1:
            raise InputError(f"Periods given by first and last day need a step. Choose from {listing(STEPS)}.")
        elif columns:
            self._timeline = Timeline(table.column(columns[0]), columns[0])
            start, ticks = self._timeline.positions, np.arange(self._timeline.length)
            self.steps = Spans(self._timeline.labels(ticks), ticks, ticks + 1)
            labels, stop = self.steps.labels[start], start + 1
            self.lengths = np.ones(len(ticks)) * _relative_lengths(self._own_periods())
        else:
            start, stop = np.zeros(len(table), int), np.ones(len(table), int)
            self.steps, self.lengths = Spans(pd.Index([0]), start[:1], stop[:1]), np.ones(1)
            labels = pd.Index(start)
        _, first, self.period = np.unique(np.stack([start, stop], 1), axis=0, return_index=True, return_inverse=True)
        self.periods = Spans(labels[first], start[first], stop[first])

    def first_ticks(self, labels: pd.Series, name: str) -> np.ndarray:
        """The tick at which each label of another column begins."""
        if self._timeline is not None:
            return self._timeline.locate(labels)
        codes, spans = _parsed(labels, name)
        return _bounds(spans)[0][codes]

    def regrouped(self, time: str | None) -> Spans:
        """The whole range as one span, or cut by "step", by "period" or by the calendar."""
        check_choice("time", time, (None, "step", "period", *STEPS))
        steps = self.steps
        if time is None:
            return Spans(pd.Index([0]), steps.start[:1], steps.stop[-1:])
        if time in ("step", "period"):
            return steps if time == "step" else self.periods
        if self._by_day:
            return _calendar(steps.start[0], steps.stop[-1], time)
        own = self._own_periods()
        if own is None or (own.asfreq(STEPS[time], "start") != own.asfreq(STEPS[time], "end")).any():
            raise InputError(f'The periods do not nest in {time}s. Use time="period", or give the model a step.')
        groups = own.asfreq(STEPS[time])
        start = np.flatnonzero(~groups.duplicated())
        return Spans(groups[start].start_time, start, np.append(start[1:], len(own)))

    def _own_periods(self) -> pd.PeriodIndex | None:
        try:
            spans = parse_spans(self.steps.labels, "")
            return None if spans is None else pd.PeriodIndex(_widened(spans, ""))
        except InputError:
            return None


def _relative_lengths(periods: pd.PeriodIndex | None) -> np.ndarray:
    if periods is None or periods.freqstr[0] not in _MEAN_DAYS:
        return np.ones(1)
    start, stop = _bounds(list(periods))
    return (stop - start) / _MEAN_DAYS[periods.freqstr[0]]


def _calendar(start: int, stop: int, step: str) -> Spans:
    first, last = (pd.Period(ordinal=int(day), freq="D").asfreq(STEPS[step]) for day in (start, stop - 1))
    steps = pd.period_range(first, last)
    begins, ends = steps.asfreq("D", "start").asi8.clip(start), (steps.asfreq("D", "end").asi8 + 1).clip(None, stop)
    return Spans(pd.DatetimeIndex(begins.astype("datetime64[D]")), begins, ends)


def _days(table: Table, columns: Sequence[str]) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """Each row's label, first day, and the day after its last."""
    if len(columns) == 1:
        codes, spans = _parsed(table.column(columns[0]), columns[0])
        spans = _widened(spans, columns[0])
        start, stop = _bounds(spans)
        if (stop - start == 1).all():
            # Two dates a day apart make every period a day, which one late report must not do.
            Timeline(pd.Series(pd.PeriodIndex(spans)[codes]), columns[0])
        return pd.Index(table.column(columns[0])), start[codes], stop[codes]
    (early, firsts), (late, lasts) = (_parsed(table.column(name), name) for name in columns)
    start, stop = _bounds(firsts)[0][early], _bounds(lasts)[1][late]
    table.refuse(stop <= start, columns[1], f"lies before {columns[0]!r}", "Give the first day, then the last.")
    first, last = (days.astype("datetime64[D]").astype(str) for days in (start, stop - 1))
    return pd.Index(first) + " to " + pd.Index(last), start, stop


def _parsed(labels: pd.Series, name: str) -> tuple[np.ndarray, list[pd.Period]]:
    codes, distinct = pd.factorize(labels)
    spans = parse_spans(distinct, name, serial=True)
    if spans is None:
        raise InputError(
            f"Column {name!r} needs calendar periods such as 2020, 2020Q1, 2020-03 or 2020-W09 to be split into "
            f"steps, not {listing(id_text(distinct), 3)}. Rewrite them, or leave step out."
        )
    return codes, spans


def _widened(spans: list[pd.Period], name: str) -> list[pd.Period]:
    """Dates that stand for years, quarters, months or ISO weeks, as those periods."""
    if any(span.freqstr != "D" for span in spans):
        return spans
    days = pd.PeriodIndex(spans)
    if (np.diff(np.sort(days.asi8)) == 1).any():
        return spans
    for frequency, ends in (("Y", "SE"), ("Q", "SE"), ("M", "SE"), ("W-SUN", "S")):
        wide = days.asfreq(frequency)
        if any((wide.asfreq("D", end) == days).all() for end in ends) and (np.diff(np.sort(wide.asi8)) == 1).any():
            return list(wide)
    raise InputError(
        f"The dates in column {name!r} ({listing(days, 3)}) do not say how long each period is. Write periods such "
        'as 2020-03, or give two columns with the first and last day: period=("start", "end").'
    )


def _bounds(spans: Sequence[pd.Period]) -> tuple[np.ndarray, np.ndarray]:
    start = np.array([span.asfreq("D", "start").ordinal for span in spans])
    return start, np.array([span.asfreq("D", "end").ordinal + 1 for span in spans])
