"""Small simulated data sets. Tests share their shapes, since each new shape costs a compilation."""

import numpy as np
import pandas as pd

import countzoo as cz

EDGES = np.arange(0, 31, 3)
BINNED = [4, 9, 21, 30, 22, 15, 17, 26, 12, 3]
KEYS = {"count": "cases", "unit": "district", "cell": "cell", "coords": ["x", "y"], "period": "month", "step": "week"}


def bins(counts, **options):
    return cz.CompositeLink.from_bins(EDGES, counts, **options)


def tables(seed=0, level=0.02):
    """Nine districts of four cells each, by month."""
    generator = np.random.default_rng(seed)
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(6), np.arange(6)))
    cells = pd.DataFrame({"cell": [f"c{number:02d}" for number in range(36)], "x": x, "y": y})
    district = x // 2 + 3 * (y // 2)
    cells["district"] = [f"0{number + 1}" for number in district]
    cells["people"], cells["wet"] = generator.integers(5, 40, 36), generator.normal(size=36)
    effects = generator.normal(0, 0.4, 9)[district]
    days = pd.date_range("2021-01-01", "2021-04-30")
    season = np.sin(np.arange(len(days)) / 25 + x[:, None] / 3)
    static = np.sin(x / 1.2) + np.cos(y / 1.1) + 0.3 * cells["wet"].to_numpy() + effects
    daily = pd.DataFrame(level * cells[["people"]].to_numpy() * np.exp(static[:, None] + season), columns=days)
    means = daily.groupby(cells["district"]).sum().T.groupby(days.strftime("%Y-%m")).sum().stack()
    counts = means.rename_axis(["month", "district"]).rename("cases").reset_index()
    return counts.assign(cases=generator.poisson(counts["cases"])), cells


def rich(counts=None, cells=None, **options):
    """Every feature at once, with fewer coefficients than the size at which the solver changes sides."""
    default_counts, default_cells = tables()
    if counts is None:
        counts = default_counts.assign(cases=default_counts["cases"].mask(default_counts["cases"].between(1, 20)))
    chosen = {
        "exposure": "people",
        "covariates": "wet",
        "unit_effect": "iid",
        "segments": (2, 1, 3),
        "suppressed": (1, 20),
    }
    return cz.CompositeLink(counts, default_cells if cells is None else cells, **KEYS | chosen | options)


def wide(counts=None, cells=None, **options):
    """The paper's model, with more coefficients than counts."""
    default_counts, default_cells = tables()
    counts, cells = default_counts if counts is None else counts, default_cells if cells is None else cells
    return cz.CompositeLink(counts, cells, **KEYS | {"exposure": "people", "segments": 3} | options)
