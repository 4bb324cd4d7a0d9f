"""Models of real data that are known to be wrong, each with the change that mends it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import countzoo as cz
from benchmarks.external import external_path
from benchmarks.real import glasgow, scotland


class Fault(NamedTuple):
    """`needs` names any file that is not bundled."""

    build: Callable[[], Any]
    check: str
    mend: dict[str, Any]
    needs: str | None = None

    @property
    def available(self) -> bool:
        return self.needs is None or external_path(self.needs) is not None

    def checks(self, seed: int = 0) -> tuple[Any, Any]:
        """Of the wrong model and of the mended one."""
        with warnings.catch_warnings(action="ignore", category=cz.FitWarning):
            model = self.build()
            return model.fit().check(seed), model.replaced(**self.mend).fit().check(seed)


def _cod() -> Any:
    return cz.Hurdle("density ~ log_depth", external_path("pcod.csv"), zero="~ log_depth", group="year")


def _series(name: str, **options: Any) -> Any:
    return cz.CountARMA("cases ~ season(52)", cz.load_example(name), time="t", **options)


def _fires() -> Any:
    keys = {"area": "area", "time": "year", "exposure": "km2"}
    return cz.AreaModel("fires ~ elevation + forest", cz.load_example("fires_panel"), **keys, time_effect="ar1")


FAULTS = {
    "Cod, Gamma": Fault(_cod, "tail", {"family": "lognormal"}, "pcod.csv"),
    "Glasgow, no shared trend": Fault(
        lambda: glasgow(time_effect="iid"), "shared_time", {"trend_effect": "iid", "time_effect": "ar1"}, "glasgow.csv"
    ),
    "Scotland, independent effects": Fault(
        lambda: scotland().replaced(area_effect="iid"), "spatial", {"area_effect": "bym2"}, "scotland.csv"
    ),
    "Measles, no lags": Fault(lambda: _series("measles_bavaria", family="nb"), "serial", {"feedback": "endemic"}),
    "Measles, Poisson": Fault(
        lambda: _series("measles_bavaria", family="poisson", feedback="endemic"), "dispersion", {"family": "nb"}
    ),
    "Fires, no shared trend": Fault(_fires, "shared_time", {"trend_effect": "iid"}),
}
