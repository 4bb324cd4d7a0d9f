"""The checks of a composite link model: its coarse counts, beside others drawn from the fitted surface."""

from typing import Any

import numpy as np

from countzoo.models.composite.predict import fine_means
from countzoo.results.checks import SETS, Checks, as_published, chosen_rows, verdict
from countzoo.results.discrepancies import Discrepancies
from countzoo.results.laws import poisson_counts


def check(result: Any, seed: int) -> Checks:
    problem = result.problem
    layout, suppressed = problem.layout, problem.arguments["suppressed"]
    rows = chosen_rows(np.flatnonzero(layout.used), layout.unit, layout.period)
    means = layout.totals(fine_means(problem, result.centre()))[rows]
    drawn = poisson_counts(np.random.default_rng(seed), np.tile(means, (SETS, 1)))
    values = as_published(np.vstack([layout.counts[rows], drawn]), suppressed)
    own = "" if problem.basis.unit_effect or problem.single else 'Use unit_effect="iid", or more segments.'
    rough = own or "Raise segments= for a rougher surface, or add covariates."
    advice = dict.fromkeys(("dispersion", "zeros", "tail", "serial"), rough)
    advice["shared_time"] = "Raise the last of the segments= (time's), or give indicators= for the periods."
    if suppressed is not None and suppressed[0] == 0:
        del advice["zeros"]
    return verdict(
        Discrepancies(values, layout.unit[rows], layout.period[rows]), advice, (len(rows), int(layout.used.sum()))
    )
