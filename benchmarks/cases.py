"""A small model of each family. As a program it does one's work, importing only what a user's script would."""

import json
import sys
import warnings
from typing import Any

import numpy as np

import countzoo as cz

AGE_EDGES = np.r_[0, 1, 5:86:5, 111]


def deaths_by_age() -> np.ndarray:
    """Simulated."""
    means = np.add.reduceat(3000 * np.exp(-(((np.arange(111) - 80) / 14) ** 2)) + 20, AGE_EDGES[:-1])
    return np.random.default_rng(1).poisson(means)


def small_model(family: str) -> Any:
    if family == "area":
        return cz.AreaPoisson("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    if family == "gamma":
        return cz.ZeroInflatedGamma("burned_ha ~ season", cz.load_example("fires_burned"), group="area")
    if family == "arma":
        return cz.CountARMA("cases ~ cos52 + sin52", cz.load_example("measles_bavaria"), time="t", family="nb", ar=1)
    if family == "composite":
        return cz.CompositeLink.from_bins(AGE_EDGES, deaths_by_age(), open_end=False)
    data = cz.load_example("simulated_epidemic")
    data = data[data["region"].isin(data["region"].unique()[:4])]
    options = {"agents": ["inar", "trend"], "variant": "bps", "evolution": 0.02}
    return cz.Synthesis(data, count="inpatients", series="region", time="week", **options)


def _mixing(posterior: Any) -> dict[str, Any]:
    summary = posterior.summary()
    mixing = {"ess": summary["ess_bulk"].min(), "r_hat": summary["r_hat"].max()} if "r_hat" in summary else {}
    return mixing | {"means": summary["estimate"].tolist()}


def _new_york(sampler: str) -> Any:
    from numpyro.distributions import Beta, HalfNormal

    from benchmarks.external import external_path

    options = {"area": "tract", "exposure": "population", "area_effect": "bym2", "graph": external_path("nyc.gal")}
    model = cz.AreaModel("injuries ~ 1", external_path("nyc.csv"), **options)
    return model.sample(seed=1, sampler=sampler, priors={"sd_area": HalfNormal(5.0), "share_space": Beta(0.5, 0.5)})


if __name__ == "__main__":
    warnings.simplefilter("ignore", cz.FitWarning)
    task, case = sys.argv[1:]
    if task == "fit":
        small_model(case).fit().predict()
    elif task == "bootstrap":
        small_model(case).fit().bootstrap(1000, seed=1).predict()
    else:
        print(json.dumps(_mixing(_new_york(case) if task == "new_york" else small_model(case).sample(seed=1))))
