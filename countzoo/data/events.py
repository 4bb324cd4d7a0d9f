"""From a table of events to the table that a model needs: clusters of events, and totals by area and period."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text, locate_ids
from countzoo.data.names import check_names, check_optional_names, column_names
from countzoo.data.table import Table, TableLike
from countzoo.data.time.calendar import parse_spans
from countzoo.data.time.weeks import week_label
from countzoo.errors import InputError, check_choice, check_whole, listing

_FREQUENCIES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_MAX_ROWS = 50_000_000
_SILHOUETTE_SAMPLE = 5000


def cluster_events(
    events: TableLike, features: Sequence[str], k: int = 2, *, log: Sequence[str] = (), seed: int = 0
) -> pd.Series:
    """Each event's k-means cluster on the standardised `features`, those in `log` as log(1 + x).

    Clusters are numbered from 0 in order of the first feature, so the last holds the extreme events.

    >>> import countzoo as cz
    >>> burns = cz.load_example("fires_burned").query("burned_ha > 0")
    >>> cz.cluster_events(burns, ["burned_ha"], 2, log=["burned_ha"]).nunique()
    2
    """
    table = Table(events)
    return pd.Series(_clusters(_standardised(table, features, log), k, seed)[0], table.frame.index, name="cluster")


def choose_clusters(
    events: TableLike, features: Sequence[str], most: int = 8, *, log: Sequence[str] = (), seed: int = 0
) -> pd.DataFrame:
    """For k from 2 to `most`: the share of variance `explained`, the `silhouette` and the `smallest` cluster's size.

    `suggested` marks the highest silhouette, which is measured on at most 5,000 events.

    >>> import countzoo as cz
    >>> burns = cz.load_example("fires_burned").query("burned_ha > 0")
    >>> list(cz.choose_clusters(burns, ["burned_ha"], 3, log=["burned_ha"]))
    ['explained', 'silhouette', 'smallest', 'suggested']
    """
    from sklearn.metrics import silhouette_score

    points, rows = _standardised(Table(events), features, log), {}
    order = np.random.default_rng(seed).permutation(len(points))
    for k in range(2, check_whole("most", most, least=2) + 1):
        labels, inertia = _clusters(points, k, seed)
        # A member of each cluster joins the sample, or a rare extreme one could be missed.
        sample = np.union1d(order[:_SILHOUETTE_SAMPLE], np.unique(labels, return_index=True)[1])
        rows[k] = 1 - inertia / points.size, silhouette_score(points[sample], labels[sample]), np.bincount(labels).min()
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["explained", "silhouette", "smallest"]).rename_axis(
        "k"
    )
    return table.assign(suggested=table.index == table["silhouette"].idxmax())


def _standardised(table: Table, features: Sequence[str], log: Sequence[str]) -> np.ndarray:
    features, log = column_names("features", features), column_names("log", log)
    if not features or not set(log) <= set(features):
        raise InputError(f"Name at least one feature, and only features in log; got {features} and {log}.")
    table.require(features)
    points = np.column_stack(
        [np.log1p(table.amounts(name)) if name in log else table.numbers(name) for name in features]
    )
    if (flat := np.ptp(points, axis=0) == 0).any():
        raise InputError(f"The feature {listing(np.array(features)[flat])} does not vary. Leave it out.")
    return (points - points.mean(axis=0)) / points.std(axis=0)


def _clusters(points: np.ndarray, k: int, seed: int) -> tuple[np.ndarray, float]:
    from sklearn.cluster import KMeans

    distinct = len(np.unique(points, axis=0))
    if check_whole("k", k) >= len(points) or k > distinct:
        raise InputError(
            f"{len(points)} events with {distinct} different values cannot form {k} clusters. Ask for fewer."
        )
    found = KMeans(k, n_init=10, random_state=seed).fit(points)
    return np.argsort(np.argsort(found.cluster_centers_[:, 0]))[found.labels_], float(found.inertia_)


def aggregate_events(
    events: TableLike,
    *,
    amount: str,
    area: str,
    date: str,
    period: str = "week",
    statistic: str = "sum",
    by: str | None = None,
    areas: Iterable[Any] | None = None,
    start: Any = None,
    end: Any = None,
) -> pd.DataFrame:
    """A row for every area and period, with the "sum" or "mean" `amount`, 0 where nothing happened, and `events`.

    `period` is "day", "week" (ISO), "month", "quarter" or "year"; the table has its label, its `year` and its
    number within the year. `by` crosses a further column, such as the cluster. Give `areas`, `start` and `end`
    to include areas and periods beyond those with events.

    >>> import countzoo as cz
    >>> import pandas as pd
    >>> events = pd.DataFrame({"area": ["a", "b"], "day": ["2024-01-05", "2024-02-09"], "ha": [2.0, 5.0]})
    >>> cz.aggregate_events(events, amount="ha", area="area", date="day", period="month")["ha"].tolist()
    [2.0, 0.0, 0.0, 5.0]
    """
    check_names(amount=amount, area=area, date=date)
    check_optional_names(by=by)
    check_choice("period", period, _FREQUENCIES)
    check_choice("statistic", statistic, ("sum", "mean"))
    if clashes := {amount, area, by} & {"period", "year", "events", period}:
        raise InputError(f"The result has its own column {listing(clashes)}. Rename that column of the events.")
    table = Table(events, [area, date])
    table.require([amount, area, date, by])
    amounts, ids = table.amounts(amount), table.ids(area)
    known = pd.Index(table.column(area) if areas is None else list(areas))
    known = known[~pd.Index(id_text(known)).duplicated()]
    known = known[np.argsort(id_text(known))] if areas is None else known
    places = locate_ids(ids, known, "area")
    table.refuse(places < 0, area, "is not among the given areas", "Add it to areas, or remove the event.")

    ticks = _ticks(table.column(date), date, period)
    first = ticks.min() if start is None else _ticks(pd.Series([start]), "start", period)[0]
    last = ticks.max() if end is None else _ticks(pd.Series([end]), "end", period)[0]
    table.refuse(
        (ticks < first) | (ticks > last), date, "lies outside start to end", "Widen them, or remove the event."
    )
    kinds, labels = (np.zeros(len(table), int), [None]) if by is None else pd.factorize(table.column(by), sort=True)
    shape = (len(known), int(last - first + 1), len(labels))
    size = int(np.prod(shape))
    if size > _MAX_ROWS:
        raise InputError(
            f"The table would have {size:,} rows, and {_MAX_ROWS:,} are allowed. Use longer periods, or "
            "check the dates."
        )
    cells = np.ravel_multi_index((places, ticks - first, kinds), shape)
    counts, totals = np.bincount(cells, minlength=size), np.bincount(cells, amounts, size)

    area_of, period_of, kind_of = np.unravel_index(np.arange(size), shape)
    columns = {area: known[area_of]} | {
        name: values[period_of] for name, values in _calendar(first, last, period).items()
    }
    if by is not None:
        columns[by] = labels[kind_of]
    return pd.DataFrame(
        columns | {amount: totals if statistic == "sum" else totals / np.maximum(counts, 1), "events": counts}
    )


def _ticks(dates: pd.Series, name: str, period: str) -> np.ndarray:
    """The ordinal of the period that holds each date."""
    if pd.api.types.is_string_dtype(dates):
        dates = dates.str.replace(r"[T ]\d\d?:\d\d.*", "", regex=True)
    codes, distinct = pd.factorize(dates)
    spans = parse_spans(distinct, name, serial=True)
    if spans is None:
        raise InputError(f"{name!r} should hold dates, such as 2020-02-01, not {listing(distinct, 3)}.")
    starts, ends = (
        np.array([span.asfreq(_FREQUENCIES[period], side).ordinal for span in spans]) for side in ("start", "end")
    )
    if (starts != ends).any():
        raise InputError(
            f"{listing(distinct[starts != ends], 3)} in {name!r} does not lie within one {period}. Give days."
        )
    return starts[codes]


def _calendar(first: int, last: int, period: str) -> dict[str, np.ndarray]:
    spans = pd.PeriodIndex.from_ordinals(np.arange(first, last + 1), freq=_FREQUENCIES[period])
    days = spans.start_time
    if period == "week":
        iso = days.isocalendar().astype(int)
        return {
            "period": np.array([week_label(span) for span in spans]),
            "year": iso["year"].to_numpy(),
            "week": iso["week"].to_numpy(),
        }
    within = {"day": days.day_of_year, "month": days.month, "quarter": days.quarter, "year": days.year}[period]
    return {"period": np.asarray(spans.astype(str)), "year": days.year.to_numpy(), period: within.to_numpy()}
