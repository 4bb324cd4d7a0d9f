"""A CountARMA model as an agent, refitted at every origin."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.data.ids import locate_ids
from countzoo.errors import FitWarning, InputError, listing
from countzoo.models.synthesis.agents.regression import Moments
from countzoo.models.synthesis.panel import Panel

_LEVEL, _PATHS = 0.8, 1000


def members(model: Any, panel: Panel) -> dict[int, Any]:
    """The model of each series that has one, by the series' place in the panel."""
    from countzoo.models.arma.model import CountARMA

    if not isinstance(model, CountARMA):
        raise InputError(f"A model that serves as an agent must be a CountARMA, not {type(model).__name__}.")
    if not model.series:
        if len(panel.ids) > 1:
            raise InputError(f"A CountARMA agent needs a model for each series. Build it with by={panel.series!r}.")
        return {0: model}
    places = locate_ids(list(model.series), panel.ids, "series")
    if (places < 0).all():
        raise InputError(
            f"The CountARMA agent's series ({listing(model.series)}) are not the data's ({listing(panel.ids)})."
        )
    return {int(place): member for place, member in zip(places, model.series.values(), strict=True) if place >= 0}


def forecast(model: Any, panel: Panel) -> Moments:
    """The normal distribution of log(count + ½) with the median and the 80% range of the simulated paths.

    Quantiles stay finite where some paths explode. A fit that fails gives no forecast.
    """
    mean, variance = np.full((2, len(panel.ids), panel.length - panel.start), np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        for place, member in members(model, panel).items():
            time = member.arguments["time"]
            for table in _forecasts(member, panel, time):
                periods = panel.timeline.locate(table[time]) - panel.start
                wanted = (table["horizon"] == panel.horizon).to_numpy() & (periods >= 0) & (periods < mean.shape[1])
                lower, median, upper = np.log(table[["lower", "median", "upper"]].to_numpy(float)[wanted] + 0.5).T
                mean[place, periods[wanted]] = median
                with np.errstate(invalid="ignore"):
                    variance[place, periods[wanted]] = ((upper - lower) / (2 * ndtri((1 + _LEVEL) / 2))) ** 2
    return mean, variance


def _forecasts(member: Any, panel: Panel, time: str) -> Iterator[pd.DataFrame]:
    options = {"level": _LEVEL, "paths": _PATHS, "seed": 0}
    # The model refuses origins with too few counts, so begin at the first that it takes.
    for first in panel.timeline.labels(np.arange(max(panel.start - panel.horizon + 1, 1), panel.last + 1)):
        with suppress(InputError):
            yield member.backtest(first, horizon=panel.horizon, progress=False, **options).forecasts
            break
    # A backtest stops at the last count; the periods after it come from the last origins.
    periods = panel.timeline.locate(member.problem.table.column(time))
    for origin in range(panel.last - panel.horizon + 1, panel.last + 1):
        known = member.problem.table.replaced(
            member.problem.response, np.where(periods <= origin, member.problem.values, np.nan)
        )
        with suppress(InputError):
            fit = member.replaced(data=known).fit()
            if fit.status.usable:
                yield fit.forecast(panel.horizon, **options)
