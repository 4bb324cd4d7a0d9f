"""Calibration and mixing of the Bayesian path."""

from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.pages import markdown_table
from countzoo.models.composite.predict import fine_means
from countzoo.models.composite.simulate import draw_coefficients, draw_counts
from validation.calibration import calibrate
from validation.composite.accuracy import fires_model

_RUNS = 1000


def calibration() -> str:
    import numpyro.distributions as dist

    x = np.arange(36)
    cells = pd.DataFrame({"cell": x, "x": x, "unit": x // 3, "wet": np.random.default_rng(0).normal(size=36)})
    options = {"count": "n", "unit": "unit", "cell": "cell", "coords": "x", "covariates": "wet", "segments": 6}

    def build(counts: pd.DataFrame) -> Any:
        return cz.CompositeLink(counts, cells, **options, unit_effect="iid", suppressed=(1, 4))

    template = build(pd.DataFrame({"unit": range(12), "n": 9}))
    normal, half = {"Intercept": (1.5, 0.5), "wet": (0.0, 0.3), "trend.x": (0.0, 0.5)}, {"sd_x": 0.4, "sd_unit": 0.3}
    priors = {name: dist.Normal(*values) for name, values in normal.items()}
    priors |= {name: dist.HalfNormal(scale) for name, scale in half.items()}

    def run(seed: int) -> tuple[dict[str, float], pd.DataFrame]:
        generator = np.random.default_rng(seed)
        truth = {name: generator.normal(*values) for name, values in normal.items()}
        truth |= {name: abs(generator.normal(0, scale)) for name, scale in half.items()}
        coefficients = draw_coefficients(template, truth, generator)
        model = build(draw_counts(template, coefficients, generator))
        posterior = model.sample(200, 150, 1, seed=seed, priors=priors, log_likelihood=False)
        means = np.array([fine_means(model.problem, draw)[[0, 16], 0] for draw in posterior._draws("coefficients")])
        names = ["mean of the first cell", "mean of a middle cell"]
        truth |= dict(zip(names, fine_means(model.problem, coefficients)[[0, 16], 0], strict=True))
        return truth, posterior.params.join(pd.DataFrame(means, columns=names))

    return f"""### Composite link: simulation-based calibration

{_RUNS} data sets drawn from the prior: 12 units of three cells, with a covariate, unit effects, and counts of 1 to 4
suppressed. The default priors are replaced by narrower normal and half-normal ones. Each posterior is one NUTS chain
of 200 draws.

{calibrate(run, _RUNS)}"""


def mixing() -> str:
    moderate, large = fires_model(step=None, segments=(5, 5, 4)), fires_model()
    exact = moderate.sample(300, 200, 2, seed=1)
    table, steps = exact.summary(), exact._groups["sample_stats"]

    def compared(name: str, ours: Any, theirs: Any) -> list[str]:
        ours, theirs = (result.aggregate("unit", "period") for result in (ours, theirs))
        shift = np.log(ours["mean"] / theirs["mean"]).abs() / theirs["se_log"]
        return [name, f"{shift.median():.2f}", f"{(ours['se_log'] / theirs['se_log']).median():.2f}"]

    quick, wide = (model.sample(400, chains=1, seed=1, sampler="variational") for model in (moderate, large))
    rows = [
        compared("Classical against NUTS", moderate.fit(), exact),
        compared("Variational against NUTS", quick, exact),
        compared("Variational against classical, 2,475 coefficients and weeks", wide, large.fit()),
    ]
    widths = ", ".join(f"{value:.2f}" for value in (quick.params.std() / exact.params.std()).iloc[-3:])
    return f"""### Composite link: mixing, and the variational fit

The real fires by cell and month with 448 coefficients, two NUTS chains of 300 draws after 200 of warm-up. Over the
11 parameters the largest R-hat is {table["r_hat"].max():.3f} and the least bulk effective sample size
{table["ess_bulk"].min():.0f}; there are {steps["diverging"].sum()} divergences and {steps["n_steps"].mean():.0f}
gradients a draw. The table compares the expected counts of the 864 units and months. The variational deviations of
the three sds are {widths} times those of NUTS.

{markdown_table(["Comparison", "Median shift, in standard errors", "Median ratio of standard errors"], rows)}"""
