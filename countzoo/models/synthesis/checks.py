"""The checks of a synthesis: its counts, beside others drawn given the agents' forecasts and the fitted weights."""

from typing import Any

import numpy as np

from countzoo.results.checks import SETS, Checks, chosen_rows, verdict
from countzoo.results.discrepancies import Discrepancies


def check(result: Any, seed: int) -> Checks:
    problem = result.problem
    panel = problem.panel
    rows = chosen_rows(np.flatnonzero(problem.observed), panel.row_series, panel.row_period)
    values = np.vstack([problem.values[rows], result.draws(problem.table.frame.iloc[rows], SETS, seed=seed)])
    spread = "Look at suspect_counts(), and add agents= that follow sudden changes."
    if problem.variant not in ("mbps3", "pool"):
        spread = 'Use variant="mbps3", which allows for noise beyond the agents\' own.'
    advice = dict.fromkeys(("dispersion", "zeros", "tail"), spread)
    if not problem.pooled:
        advice["shared_time"] = 'Lower the discount= of the weights, or use variant="pool", whose series err together.'
    # Forecasts further ahead overlap, so even perfect ones err alike from one period to the next.
    if problem.horizon == 1:
        advice["serial"] = 'Add agents= that follow the latest counts, such as "trend".'
    measured = Discrepancies(values, panel.row_series[rows], panel.row_period[rows])
    return verdict(measured, advice, (len(rows), int(problem.observed.sum())))
