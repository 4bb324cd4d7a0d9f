"""How often the checks catch a wrong model, and how often they blame a right one."""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

import countzoo as cz
from benchmarks.cases import small_model
from benchmarks.faults import FAULTS
from benchmarks.pages import markdown_table

_RUNS = 100


def faults() -> str | None:
    if not all(fault.available for fault in FAULTS.values()):
        return None
    rows = []
    for name, fault in FAULTS.items():
        before, after = (", ".join(own.index[~own["ok"]]) or "none" for own in fault.checks())
        rows.append([name, before, ", ".join(f'`{key}="{value}"`' for key, value in fault.mend.items()), after])
    return "## Wrong models of real data\n\n" + markdown_table(["Model", "Fails", "Mended by", "Then fails"], rows)


def _designs() -> dict[str, Callable[[], Any]]:
    panel, burned = cz.load_example("fires_panel"), cz.load_example("fires_burned").query("year > 2003")
    keys = {"area": "area", "time": "year", "exposure": "km2"}
    space = {"area_effect": "bym2", "graph": cz.load_example("fires_panel_graph")}
    hurdle = {"family": "lognormal", "group": "area", "time": "year"}
    return {
        "North Carolina, Poisson": lambda: small_model("area"),
        "Fires, NB with a trend": lambda: cz.AreaModel(
            "fires ~ forest", panel, **keys, family="nb", trend_effect="iid"
        ),
        "Fires, BYM2 and AR(1)": lambda: cz.AreaModel("fires ~ forest", panel, **keys, **space, time_effect="ar1"),
        "Burned area, lognormal": lambda: cz.Hurdle("burned_ha ~ season", burned, **hurdle),
        "Measles, endemic NB": lambda: small_model("arma").replaced(ar=0, feedback="endemic"),
        "Age groups, composite link": lambda: small_model("composite"),
        "Four regions, MBPS3": _synthesis,
    }


def _synthesis() -> Any:
    """The agents' forecasts stay as they are when new counts are drawn."""
    model = small_model("synthesis")
    return model.replaced(agents=model.agent_forecasts(), variant="mbps3", evolution=None)


def false_alarms() -> str:
    rows = []
    for name, build in _designs().items():
        with warnings.catch_warnings(action="ignore", category=cz.FitWarning):
            fit, failed = build().fit(), []
            table = "counts" if isinstance(fit.model, cz.CompositeLink) else "data"
            for seed in range(_RUNS):
                refit = fit.model.replaced(**{table: fit.simulate(seed=seed)}).fit()
                if refit.status.usable:
                    failed.append(list((checks := refit.check(_RUNS + seed)).index[~checks["ok"]]))
        blamed = ", ".join(f"{check} {count}" for check, count in Counter(np.hstack(failed)).items())
        rows.append([name, len(failed), f"{np.mean([bool(own) for own in failed]):.0%}", blamed])
    return (
        f"## False alarms\n\nEach model is fitted to its data. Then {_RUNS} sets are simulated from that fit, "
        "and each is fitted and checked.\n\n"
        + markdown_table(["Model", "Usable fits", "Any check fails", "Which"], rows)
    )


STUDIES = {"faults": faults, "false_alarms": false_alarms}
