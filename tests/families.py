"""A small model of each family, whose first two ids would break HTML, Matplotlib or a spreadsheet."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import countzoo as cz

ODD_NAMES = ["<b>A&B</b>", "=$x$"]


class Family(NamedTuple):
    """`tables` are the constructor's, main one first; `options` are its other arguments, and the command's."""

    model: str
    command: str
    tables: dict
    options: dict

    def build(self, **changes):
        return getattr(cz, self.model)(**self.tables | self.options | changes)

    def arguments(self, folder):
        for name, table in self.tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        main, *others = self.tables
        options = self.options | {name: folder / f"{name}.csv" for name in others}
        words = [[f"--{name.replace('_', '-')}", *np.atleast_1d(value)] for name, value in options.items()]
        return [self.command, str(folder / f"{main}.csv"), *(str(word) for option in words for word in option)]


def renamed(table, column, count=None):
    ids = table[column].unique()[:count]
    kept = table[table[column].isin(ids)].reset_index(drop=True)
    return kept.replace({column: dict(zip(ids, ODD_NAMES, strict=False))})


def _composite():
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(8), np.arange(6)))
    cells = pd.DataFrame(
        {"cell": range(48), "unit": [f"u{a // 2}{b // 2}" for a, b in zip(x, y, strict=True)], "x": x, "y": y}
    )
    counts = (
        cells.assign(n=np.random.default_rng(0).poisson(20 * np.exp(np.sin(x / 1.5) + np.cos(y))))
        .groupby("unit", sort=False)["n"]
        .sum()
    )
    tables = {"counts": renamed(counts.reset_index(), "unit"), "cells": renamed(cells, "unit")}
    return Family(
        "CompositeLink",
        "ungroup",
        tables,
        {"count": "n", "unit": "unit", "cell": "cell", "coords": ["x", "y"], "segments": [4, 3]},
    )


FAMILIES = {
    "area": Family(
        "AreaPoisson",
        "area",
        {"data": renamed(cz.load_example("nc_sids"), "county")},
        {"formula": "deaths ~ nonwhite", "area": "county", "exposure": "births"},
    ),
    "gamma": Family(
        "ZeroInflatedGamma",
        "gamma",
        {"data": renamed(cz.load_example("fires_burned").query("week % 2 == 0"), "area", 10)},
        {"formula": "burned_ha ~ season", "group": "area", "time": "year"},
    ),
    "arma": Family(
        "CountARMA",
        "arma",
        {"data": cz.load_example("measles_bavaria")},
        {"formula": "cases ~ cos52 + sin52", "time": "t", "family": "nb", "ar": 1},
    ),
    "composite": _composite(),
    "synthesis": Family(
        "Synthesis",
        "synthesis",
        {"data": renamed(cz.load_example("simulated_epidemic").query("week < '2023-10'"), "region", 4)},
        {"count": "inpatients", "series": "region", "time": "week", "agents": ["inar", "trend"]},
    ),
}


def results(name):
    """Each kind of result that the family can save."""
    model = FAMILIES[name].build()
    fit = model.fit()
    found = {"fit": fit, "bootstrap": fit.bootstrap(70, seed=1), "posterior": model.sample(20, 50, 2, seed=1)}
    if name == "synthesis":
        found["backtest"] = model.backtest("2023-09-18", "2023-09-25", seed=1, draws=20, warmup=10)
    return found
