"""Whether a time axis has the step that its labels were meant to have."""

import numpy as np
import pandas as pd

from countzoo.data.time.weeks import WEEK_OPTION, week_label, years_and_numbers
from countzoo.errors import listing, refuse_new, warn

_FEW = 0.15
_LEAST_REGULAR = 4


def check_numbered_weeks(numbers: np.ndarray, name: str) -> None:
    """Refuse 2020.52, 2021.01: as plain numbers they have 48 periods between them."""
    if np.allclose(numbers * 100, np.round(numbers * 100), rtol=0, atol=1e-6) and np.ptp(numbers // 1) > 0:
        pairs = years_and_numbers(f"{number:.2f}" for number in numbers)
        if pairs is not None and len({week for _, week in pairs}) > 2:
            refuse_new(
                f"Column {name!r} looks like a year and a week or month ({listing(np.sort(numbers), 3)}), which as "
                f"numbers would leave empty periods at each turn of the year. If they are weeks, {WEEK_OPTION}. "
                "Write months as 2020-03."
            )


def check_odd_labels(labels: pd.Index, ticks: np.ndarray, rows: np.ndarray, days: bool, name: str) -> None:
    """Refuse a few labels that lie off the spacing of all the others, and so set a much shorter step.

    Each distinct label has a tick, which is a day's ordinal if `days`, and occurs in so many `rows`.
    """
    common = np.unique(ticks[2 * rows >= np.median(np.repeat(rows, rows))])
    if len(common) <= _LEAST_REGULAR - 1:
        return
    gap = _commonest(np.diff(common))
    phases = [ticks % gap]
    if days and gap >= 28:
        dates = pd.PeriodIndex.from_ordinals(ticks, freq="D")
        phases += [dates.day.to_numpy(), np.where(dates.day == dates.days_in_month, 0, dates.day)]
    odd = min((phase != _commonest(phase, rows) for phase in phases), key=lambda mask: rows[mask].sum())
    if odd.any() and (~odd).sum() >= _LEAST_REGULAR and (odd.sum() == 1 or rows[odd].sum() <= _FEW * rows.sum()):
        regular = labels[~odd][np.argsort(ticks[~odd])]
        refuse_new(
            f"In column {name!r}, {listing(_shown(labels[odd]), 10)} is off the spacing of the other periods "
            f"({listing(_shown(regular[:3]))}, ...), and would make the step so short that most periods are empty. "
            "Move it to its period or, if the short step is meant, add rows with blank counts for the empty periods."
        )


def check_filled(labels: pd.Index, filled: int, length: int, name: str) -> None:
    """Warn of a step that leaves most periods empty. `labels` are the axis's first two."""
    if 2 * filled < length:
        warn(
            f"Column {name!r} has rows for only {filled:,} of its {length:,} periods, since its spacing makes a step "
            f"as short as {' to '.join(map(str, _shown(labels)))}. Lags and horizons count such steps. If that is not "
            "meant, look for a mistyped label, or round the labels to their period. If absent rows mean 0, add them."
        )


def check_week_53(ticks: np.ndarray, name: str) -> None:
    """Warn of US weeks read as ISO weeks, which shows where only the ISO year has a week 53."""
    ticks = np.unique(ticks)
    skipped = pd.PeriodIndex.from_ordinals(ticks[:-1][np.diff(ticks) == 2] + 1, freq="W-SUN")
    if absent := [label for label in map(week_label, skipped) if label.endswith("W53")]:
        warn(
            f"Column {name!r} lacks {listing(absent)}, which stays an empty week. If these are US epidemiological "
            "weeks, read the file with read_table(..., weeks='us') (--weeks us), or write them as 2015-EW52."
        )


def _commonest(values: np.ndarray, weights: np.ndarray | None = None) -> int:
    distinct, codes = np.unique(values, return_inverse=True)
    return int(distinct[np.bincount(codes, weights).argmax()])


def _shown(labels: pd.Index) -> list[str]:
    return [str(label).removesuffix(" 00:00:00") for label in labels]
