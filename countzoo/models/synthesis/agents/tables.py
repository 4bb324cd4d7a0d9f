"""Users' own forecasts: log-scale means and variances, draws, or quantiles in hubverse form."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import Table
from countzoo.errors import InputError, listing
from countzoo.models.synthesis.agents.regression import Moments
from countzoo.models.synthesis.panel import Panel

_LARGEST_LOG = 35.0


def read_agents(name: str, frame: pd.DataFrame, panel: Panel) -> dict[str, Moments]:
    """One agent called `name`, or one for each value in a column `agent` or `model_id`."""
    try:
        table = Table(frame)
        table.keys = [_first(table, panel.series, "location"), _first(table, panel.time, "target_end_date")]
        table.require(table.keys)
        _keep_relevant(table, panel.horizon)
        column = next((column for column in ("agent", "model_id") if table.has(column)), None)
        if column is None:
            return {name: _moments(table, panel)}
        table.require([column])
        parts = table.frame.groupby(id_text(table.column(column)), sort=False)
        return {str(own): _moments(Table(part, table.keys), panel) for own, part in parts}
    except InputError as error:
        raise InputError(f"Agent {name!r}: {error}") from None


def _first(table: Table, ours: str, hubs: str) -> str:
    return hubs if table.has(hubs) and not table.has(ours) else ours


def _keep_relevant(table: Table, horizon: int) -> None:
    if table.has("horizon"):
        horizons = table.numbers("horizon")
        if horizon not in horizons:
            raise InputError(
                f"No row has horizon {horizon}; there are {listing(f'{value:g}' for value in np.unique(horizons))}. "
                "The column must count periods from the last count that the forecast used."
            )
        table.frame = table.frame[horizons == horizon]
    if table.has("target") and len(targets := table.column("target").unique()) > 1:
        raise InputError(f"There are several targets: {listing(targets)}. Keep the rows of one.")
    if table.has("output_type"):
        kinds = table.column("output_type")
        kind = next((kind for kind in ("quantile", "sample") if (kinds == kind).any()), None)
        if kind is None:
            raise InputError(f"output_type must be 'quantile' or 'sample', not {listing(kinds.unique())}.")
        table.frame = table.frame[kinds == kind]


def _moments(table: Table, panel: Panel) -> Moments:
    ids, length = id_text(table.column(table.keys[0])), panel.length - panel.start
    series = locate_ids(ids, panel.ids, "series")
    if (series < 0).all():
        raise InputError(f"Its series ({listing(pd.unique(ids))}) are not the data's ({listing(panel.ids)}).")
    periods = panel.timeline.locate(table.column(table.keys[1])) - panel.start
    wanted = (series >= 0) & (periods >= 0) & (periods < length)
    if not wanted.any():
        raise InputError(f"It has no forecast from {panel.label(panel.start)} to {panel.label(panel.length - 1)}.")
    table.frame, cells = table.frame[wanted], (series * length + periods)[wanted]

    if table.has("output_type") and table.column("output_type").iloc[0] == "quantile":
        moments = _from_quantiles(table, cells)
    elif table.has("value"):
        logs = pd.Series(np.log(table.amounts("value") + 0.5)).groupby(cells)
        if logs.count().max() < 2:
            raise InputError("Column 'value' needs at least two draws for each series and period.")
        moments = pd.DataFrame({"mean": logs.mean(), "variance": logs.var()})
    elif table.has("mean") and table.has("variance"):
        table.require_unique(cells, "Keep one row for each pair, or add a column 'agent' or 'horizon'.")
        mean = table.numbers("mean")
        table.refuse(mean > _LARGEST_LOG, "mean", "is too large", "Give the mean and variance of the log count.")
        moments = pd.DataFrame({"mean": mean, "variance": table.amounts("variance")}, cells)
    else:
        raise InputError(
            "The table needs the columns 'mean' and 'variance' (of the log count), or 'value' (draws of the "
            f"count), or hubverse quantiles. It has {listing(table.frame.columns, 20)}."
        )
    mean, variance = moments.reindex(range(len(panel.ids) * length)).to_numpy().T.reshape(2, -1, length)
    return mean, variance


def _from_quantiles(table: Table, cells: np.ndarray) -> pd.DataFrame:
    """The normal distribution nearest to the quantiles of log(count + ½), by least squares on their probits."""
    shares, logs = table.numbers("output_type_id"), np.log(table.amounts("value") + 0.5)
    table.refuse(~((shares > 0) & (shares < 1)), "output_type_id", "is not between 0 and 1", "Give 0.975 for 97.5%.")
    table.require_unique(cells + shares, "Keep one row for each quantile, or add a column 'horizon' or 'model_id'.")
    order = np.argsort(cells + shares)
    falling = np.zeros(len(cells), bool)
    falling[order[1:]] = (np.diff(cells[order]) == 0) & (np.diff(logs[order]) < -1e-9)
    table.refuse(falling, "value", "is below a lower quantile", "Quantiles must not decrease.")

    probit = ndtri(shares)
    weight = np.exp(-(probit**2) / 2) * ~np.isnan(logs)
    terms = pd.DataFrame({"w": 1.0, "z": probit, "y": logs, "zz": probit**2, "zy": probit * logs}).mul(weight, axis=0)
    sums = terms.groupby(cells).sum()
    mean = sums.div(sums["w"], axis=0)
    spread = mean["zz"] - mean["z"] ** 2
    slope = (mean["zy"] - mean["z"] * mean["y"]) / spread.where(spread > 1e-9)
    return pd.DataFrame({"mean": mean["y"] - slope * mean["z"], "variance": slope**2})
