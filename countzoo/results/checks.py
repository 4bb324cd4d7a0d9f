"""A model's check of itself: the data beside simulations from the fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.table import Table
from countzoo.data.time.periods import period_order
from countzoo.errors import InputError, warn
from countzoo.results.discrepancies import Discrepancies
from countzoo.results.summary import Summary

SETS = 499
MOST_ROWS = 20_000
_LEVEL = 0.05


class _Rule(NamedTuple):
    """A difference from the expected value is small within this `margin`, plus that `share` of the value."""

    margin: float
    share: float
    finding: str


_RULES = {
    "dispersion": _Rule(0.0, 0.2, "The {values} vary {more} than the model allows."),
    "zeros": _Rule(0.0, 0.1, "There are more zeros than the model allows."),
    "tail": _Rule(0.0, 0.1, "The largest values are {more} extreme than the model allows."),
    "shared_time": _Rule(0.01, 0.0, "Whole periods are high or low together."),
    "serial": _Rule(0.05, 0.0, "What the model misses in one period carries over to later ones."),
    "spatial": _Rule(0.05, 0.0, "Neighbours are more alike than the model allows."),
}


class Checks(Summary):
    """A row per check, with its `observed` and `expected` value, `p_value`, whether it is `ok`, and any `advice`."""

    def failures(self) -> list[str]:
        return [f"{name}: {advice}" for name, advice in self["advice"][~self["ok"]].items()]

    def shown(self) -> pd.DataFrame:
        """The advice is in the notes, where it can wrap."""
        return super().shown().drop(columns="advice")


def verdict(measured: Discrepancies, advice: Mapping[str, str], rows: tuple[int, int]) -> Checks:
    """The checks that have `advice` and apply. `rows` are the numbers of rows that were used, and that there are."""
    found = {name: getattr(measured, name)() for name in _RULES if name in advice}
    found = {name: values for name, values in found.items() if values is not None}
    table, subject = {}, "amounts' logarithms" if measured.amounts else "counts"
    for name, values in found.items():
        rule, observed, expected = _RULES[name], values[0], np.median(values[1:])
        p_value, gap = np.mean(values >= observed), observed - expected
        # A family of amounts may also be too wide, which inflates their means. For counts no argument mends that.
        if measured.amounts and name in ("dispersion", "tail"):
            p_value, gap = min(1, 2 * p_value, 2 * np.mean(values <= observed)), abs(gap)
        ok = bool(p_value > _LEVEL / len(found) or gap <= rule.margin + rule.share * abs(expected))
        words = f"{rule.finding.format(more='more' if observed > expected else 'less', values=subject)} {advice[name]}"
        table[name] = float(observed), float(expected), float(p_value), ok, "" if ok else words
    frame = pd.DataFrame.from_dict(table, "index", columns=["observed", "expected", "p_value", "ok", "advice"])
    checks = Checks.of(frame.rename_axis("check"), f"The data beside {SETS} simulations from the model", [])
    checks.notes += checks.failures() or ["No check fails. That shows no fault of these kinds, and no more."]
    checks.notes += [f"The checks use {rows[0]:,} of the {rows[1]:,} rows."] * (rows[0] < rows[1])
    return checks


def checks_of(result: Any, seed: int = 0) -> Checks | None:
    """For callers that check unasked. If that is not possible they get None, and the user is told why."""
    try:
        return result.check(seed)
    except InputError as error:
        if not result.alarms():
            warn(f"The checks were not run. {error}")
        return None


def chosen_rows(rows: np.ndarray, unit: np.ndarray, period: np.ndarray, links: Any = None) -> np.ndarray:
    """At most `MOST_ROWS` of the `rows`, in an order of their own: whole units, linked ones together, the latest first.

    Units without links are shuffled, always in the same way.
    """
    if links is None or len(rows) <= MOST_ROWS:
        rank = np.random.default_rng(0).permutation(unit.max() + 1)
    else:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        rank = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(links)))
    return rows[np.lexsort([-period[rows], rank[unit[rows]]])][:MOST_ROWS]


def period_numbers(table: Table, time: str | None) -> np.ndarray:
    """Each row's place among the distinct periods."""
    if time is None:
        return np.zeros(len(table), int)
    codes, distinct = pd.factorize(table.column(time), sort=True)
    return np.argsort(period_order(distinct, time))[codes]


def as_published(values: np.ndarray, suppressed: tuple[int, int] | None) -> np.ndarray:
    """Blank counts, and all others in the `suppressed` range, at its middle."""
    if suppressed is None:
        return values
    return np.where((values < suppressed[0]) | (values > suppressed[1]), values, np.mean(suppressed))


def count_advice(family: str) -> dict[str, str]:
    """For the families of counts that area models and series share."""
    wider = {"poisson": "nb", "zip": "zinb"}.get(family)
    inflated = {"poisson": 'family="nb" or family="zip"', "nb": 'family="zinb"'}.get(family)
    lacking = "Look for outlying rows in residuals(), and for covariates that the formula lacks."
    spread = f'Use family="{wider}".' if wider else lacking
    zeros = f"Use {inflated}." if inflated else 'Give the zero part covariates, as in zero="~ x".'
    return {"dispersion": spread, "zeros": zeros, "tail": spread}
