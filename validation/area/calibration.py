"""Coverage of the area models' intervals, and calibration of their posteriors."""

from typing import Any

import numpy as np
import numpyro.distributions as dist

import countzoo as cz
from benchmarks.designs import THESIS_PARAMS, thesis_model
from validation.area.trials import draw
from validation.calibration import calibrate, interval_coverage

_NC = {"Intercept": -6.855, "nonwhite": 1.889, "sd_area": 0.246}


def _nc_model(areas: int = 100) -> Any:
    data = cz.load_example("nc_sids")
    return cz.AreaPoisson("deaths ~ nonwhite", data.head(areas), area="fips", exposure="births")


def _coverage(model: Any, truth: dict[str, float], runs: int, replicates: int) -> str:
    (counts, rates), rows = draw(model, truth, runs), model.problem.own.rows
    data = model.arguments["data"]

    def run(number: int) -> tuple[Any, np.ndarray]:
        cells = number, rows.period, rows.area
        simulated = model.replaced(data=data.assign(**{model.problem.formula.response: counts[cells]}))
        return simulated.fit(), rates[cells] * model.problem.own.exposure

    others = {"Double bootstrap": lambda fit, seed: fit.bootstrap(replicates, seed=seed, double=True).predict()}
    if model.problem.own.panel.structure.independent:
        others["Analytic"] = lambda fit, _: fit.analytic_mse()
    table = interval_coverage(run, truth, runs, replicates, others)
    return f"{runs} runs of {replicates} replicates:\n\n{table}"


def coverage() -> str:
    panel = thesis_model(50, 5, "iid", "ar1"), THESIS_PARAMS | {"rho_time": 0.4}
    return f"""### Coverage of 95% intervals, and bias of the MSE

Data are simulated in NumPy from the model, and each set is fitted and bootstrapped.

North Carolina's 100 counties at their estimates, {_coverage(_nc_model(), _NC, 1000, 300)}

The first 30 of those counties, where a fit often finds no area effect, {_coverage(_nc_model(30), _NC, 1000, 300)}

The thesis's T2 design with 50 areas and 5 periods, {_coverage(*panel, 200, 150)}"""


def _calibration(model: Any, level: float, runs: int) -> str:
    names, deviation = model.problem.parameters.names, dist.HalfNormal(0.5)
    priors = {name: deviation if name.startswith("sd") else dist.Uniform(-0.9, 0.9) for name in names[2:]}
    priors |= {"Intercept": dist.Normal(level, 0.5), names[1]: dist.Normal(0.0, 0.5)}

    def run(seed: int) -> tuple[dict[str, float], Any]:
        generator = np.random.default_rng(seed)
        truth = {
            name: abs(generator.normal(0, 0.5)) if name.startswith("sd") else generator.uniform(-0.9, 0.9)
            for name in names[2:]
        }
        truth = {"Intercept": generator.normal(level, 0.5), names[1]: generator.normal(0, 0.5), **truth}
        simulated = model.replaced(data=model.simulate(truth, seed=seed))
        return truth, simulated.sample(400, 250, 1, seed=seed, priors=priors, log_likelihood=False).params[::2]

    return f"{runs} runs:\n\n{calibrate(run, runs)}"


def posterior() -> str:
    return f"""### Simulation-based calibration of the posterior

Each run draws parameters from the priors, simulates counts, and ranks the truth among 200 thinned NUTS draws.
Coefficients have normal priors of deviation 0.5, deviations half-normal ones, and correlations are uniform within ±0.9.

Independent effects on North Carolina's counties, {_calibration(_nc_model(), -6.5, 600)}

SAR and AR(1) effects on 16 areas × 4 periods, {_calibration(thesis_model(16, 4, "sar", "ar1"), -3.0, 300)}"""
