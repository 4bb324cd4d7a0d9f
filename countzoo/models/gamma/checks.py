"""The checks of a hurdle model's fit or posterior. Its zero part fits the number of zeros, which is not checked."""

from typing import Any

import numpy as np
from scipy import special

from countzoo.data.crossing import Crossing
from countzoo.models.gamma.predictive import AmountLaw
from countzoo.models.gamma.problem import GammaProblem
from countzoo.models.mixed.checks import drawn_effects, drawn_predictors, linked_units
from countzoo.results.checks import Checks, chosen_rows, period_numbers, verdict
from countzoo.results.discrepancies import Discrepancies

_FAMILIES = {
    "gamma": 'Use family="lognormal" or family="gengamma".',
    "lognormal": 'Use family="gengamma".',
    "gengamma": 'Let the spread vary, as in dispersion="~ x", and look for outlying rows in residuals().',
}


def check(result: Any, seed: int) -> Checks:
    problem = result.problem
    (unit, links), period = _units(problem), period_numbers(problem.table, problem.time)
    rows = chosen_rows(every := _rows(problem), unit, period, links)
    parts = [
        (part.own.latent, theta, part.own.wanted.take(rows))
        for part, theta in zip(problem.parts, problem.split(result.inner), strict=True)
    ]
    location, *logit = (drawn_predictors(*part, seed, stream) for stream, part in enumerate(parts))
    latent, theta, wanted = parts[0]
    sigma, q = problem.amounts.general_form(wanted.extra(latent.split(theta)), np)
    chance, exposure = special.expit(-logit[0]) if logit else np.ones_like(location), problem.exposures(problem.table)
    law = AmountLaw(chance, location, sigma, q, 1.0 if exposure is None else exposure[rows])
    values = np.vstack([problem.values[rows], law.draw(np.random.default_rng(seed), 1)[0]])
    effects = drawn_effects(*parts[0])
    measured = Discrepancies(values, unit[rows], period[rows], links=links, effects=effects, amounts=True)
    return verdict(measured, _advice(problem, measured.units), (len(rows), len(every)))


def _rows(problem: GammaProblem) -> np.ndarray:
    """A whole weight stands for so many rows. Others are left aside."""
    rows, weights = np.flatnonzero(problem.observed), problem.units.weights
    return np.repeat(rows, np.int64(weights)) if np.all(weights % 1 == 0) and np.sum(weights) < 1e7 else rows


def _units(problem: GammaProblem) -> tuple[np.ndarray, Any]:
    """The areas or, without them, the first grouping that is more than the periods."""
    table = problem.table
    if problem.area is not None:
        return linked_units(table, problem.area, problem.graph)
    groups = [columns for part in problem.parts for columns in part.grid.kinds.groups]
    for columns in filter(None, ([name for name in own if name != problem.time] for own in groups)):
        return Crossing(columns, table, np.ones(len(table), bool)).of_own_rows, None
    return np.zeros(len(table), int), None


def _advice(problem: GammaProblem, units: int) -> dict[str, str]:
    trends = [part.grid.kinds.trend for part in problem.parts]
    shared = 'Use trend_effect="iid", in both parts.' if set(trends) != {"iid"} else "Add covariates for the periods."
    serial = (
        'Use trend_effect="ar1".'
        if units == 1
        else "Add an effect for each area and span of periods, as in (1 | area:year)."
    )
    spatial = "Add an effect for each region and period, as in (1 | region:year)."
    if not all(part.grid.kinds.spatial for part in problem.parts):
        spatial = 'Use area_effect="bym2", in both parts.'
    family = _FAMILIES[problem.family]
    return {"dispersion": family, "tail": family, "shared_time": shared, "serial": serial, "spatial": spatial}
