"""The checks of an area model's fit or posterior."""

from typing import Any

import numpy as np

from countzoo.models.area.problem import AreaProblem
from countzoo.models.mixed.checks import drawn_effects, drawn_predictors, linked_units
from countzoo.models.mixed.kinds import SPATIAL
from countzoo.results.checks import Checks, as_published, chosen_rows, count_advice, period_numbers, verdict
from countzoo.results.discrepancies import Discrepancies


def check(result: Any, seed: int) -> Checks:
    problem, theta = result.problem, result.inner
    own, family = problem.own, problem.family
    (unit, links), period = (
        linked_units(problem.table, problem.area, problem.graph),
        period_numbers(problem.table, problem.time),
    )
    rows = chosen_rows(np.flatnonzero(problem.observed), unit, period, links)
    wanted, last = own.wanted.take(rows), len(theta) - own.latent.side_size
    law = family.law(
        family.inverse_link(drawn_predictors(own.latent, theta, wanted, seed).clip(-300, 300)),
        own.exposure[rows],
        theta[last - 1] if family.dispersed else 0.0,
        -np.inf if wanted.side is None else wanted.side @ theta[last:],
    )
    values = as_published(
        np.vstack([problem.values[rows], law.draw(np.random.default_rng(seed), 1)[0]]), family.suppressed
    )
    effects = drawn_effects(own.latent, theta, wanted)
    measured = Discrepancies(values, unit[rows], period[rows], links=links, effects=effects)
    return verdict(measured, _advice(problem), (len(rows), int(problem.observed.sum())))


def _advice(problem: AreaProblem) -> dict[str, str]:
    kinds, family, advice = problem.kinds, problem.family, count_advice(problem.family.name)
    effect = (
        'area_effect="iid"'
        if kinds.area is None and kinds.time is None
        else 'time_effect="iid"'
        if problem.time and not kinds.time
        else None
    )
    if family.binomial:
        advice = dict.fromkeys(advice, f"Use {effect}." if effect else "Add covariates, or an effect such as (1 | g).")
    elif effect:
        advice["dispersion"] += f" Or add {effect}."
    if family.suppressed is not None and family.suppressed[0] == 0:
        del advice["zeros"]
    trend = 'Use trend_effect="iid".' if kinds.trend != "iid" else "Add covariates for the periods that stand out."
    over_time = 'Use time_effect="ar1".'
    if kinds.area is None and kinds.time in ("ar1", "ar1_space"):
        over_time = 'Add area_effect="iid".'
    elif kinds.time in ("ar1", "ar1_space"):
        over_time = 'Add trend_effect="rw1", or covariates that change slowly.'
    over_space = 'Use area_effect="bym2".'
    if kinds.area in SPATIAL:
        fresh = problem.time and kinds.time != "ar1_space"
        over_space = (
            'Use time_effect="ar1_space".' if fresh else 'Try area_effect="leroux" or "bym2", or a wider graph.'
        )
    return advice | {"shared_time": trend, "serial": over_time, "spatial": over_space}
