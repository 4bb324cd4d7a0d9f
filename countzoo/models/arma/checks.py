"""The checks of series. Each count is simulated given the observed ones before it, so misses must be uncorrelated."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from countzoo.models.arma.problem import ARMAProblem
from countzoo.results.checks import MOST_ROWS, SETS, Checks, chosen_rows, count_advice, verdict
from countzoo.results.discrepancies import Discrepancies

_MOST_SERIES = 100


def check(result: Any, seed: int) -> Checks:
    return check_together([result], seed)


def check_together(results: Sequence[Any], seed: int) -> Checks:
    """Of fits or posteriors of one model, each for its own series."""
    parts, room = [], MOST_ROWS
    order = np.random.default_rng(0).permutation(len(results))[:_MOST_SERIES]
    for place, own_seed in zip(order, np.random.default_rng(seed).integers(2**31, size=len(order)), strict=True):
        problem = results[place].problem
        period, unit = problem.own.positions, np.full(len(problem.table), place)
        rows = chosen_rows(np.flatnonzero(problem.observed), unit, period)[:room]
        drawn = results[place].draws(
            None if len(unit) <= MOST_ROWS else problem.table.frame.iloc[rows], SETS, seed=int(own_seed)
        )
        values = np.vstack([problem.values[rows], drawn[:, rows] if len(unit) <= MOST_ROWS else drawn])
        parts.append((values, unit[rows], period[rows]))
        if not (room := room - len(rows)):
            break
    measured = Discrepancies(*map(np.hstack, zip(*parts, strict=True)))
    total = sum(result.model.n_observed for result in results)
    return verdict(measured, _advice(results[0].problem), (MOST_ROWS - room, total))


def _advice(problem: ARMAProblem) -> dict[str, str]:
    serial = 'Use ar=1 or feedback="endemic".'
    if problem.endemic:
        serial = "Add a trend or seasons to the formula."
    elif problem.terms:
        serial = 'Use feedback="endemic" or feedback="log", or further lags, such as ar=2; search() compares orders.'
    advice = count_advice(problem.arguments["family"])
    if problem.dispersed and not problem.endemic:
        advice |= {name: f'{advice[name]} Or use feedback="endemic".' for name in ("dispersion", "tail")}
    return advice | {"serial": serial}
