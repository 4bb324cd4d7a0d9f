"""The thesis's model-based simulation studies."""

from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.designs import THESIS_PARAMS, planar_graph, thesis_model
from benchmarks.pages import markdown_table
from validation.area import published
from validation.area.trials import Trials, draw, run_trials

LAPLACE, MOMENTS, PQL, EQUATIONS = "laplace", "moments", "pql", "equations"


def stand_in_provinces(areas: int = 150) -> pd.DataFrame:
    """Simulated shares and sample sizes of about the size of the thesis's Spanish survey."""
    generator = np.random.default_rng(0)
    spreads = {"lab2": (0.06, 0.02), "cit1": (0.07, 0.04), "age3": (0.18, 0.015), "edu23": (0.6, 0.05)}
    shares = {name: generator.normal(*spread, areas).clip(0.005) for name, spread in spreads.items()}
    return pd.DataFrame(
        {"area": range(areas), "size": np.round(generator.lognormal(5.5, 0.8, areas)), "count": 1, **shares}
    )


def _failures(trials: list[Trials]) -> str:
    failed = sum(trial.failed for trial in trials)
    return f"{failed} of {failed + sum(len(trial.errors) for trial in trials):,} fits failed and are left out."


def chapter2() -> str:
    truth = {"Intercept": 1.5669, "lab2": 6.8923, "cit1": -2.9844, "age3": -7.5259, "edu23": -3.5998, "sd_area": 0.183}
    rows, done = [], []
    for (effects, areas), figures in published.CHAPTER2.items():
        # Blank counts keep one shape, and so one compilation, for all sizes.
        data = stand_in_provinces().assign(count=lambda table, areas=areas: table["count"].where(table.index < areas))
        model = cz.AreaPoisson("count ~ lab2 + cit1 + age3 + edu23", data, area="area", exposure="size")
        simulated = draw(model, truth, 1000, areas, effects == "Gumbel")
        for estimator, (bias, rmse) in zip((MOMENTS, PQL, LAPLACE), figures, strict=True):
            done.append(trial := run_trials(model, truth, simulated, estimator))
            theirs = published.CHAPTER2_EBP[areas] if (effects, estimator) == ("normal", MOMENTS) else ""
            rows.append(
                [
                    effects,
                    areas,
                    estimator,
                    f"{bias:.3f}",
                    trial.bias("sd_area"),
                    f"{rmse:.3f}",
                    trial.rmse("sd_area"),
                    theirs,
                    trial.root_error("ebp", 1e3),
                ]
            )
    header = ["Effects", "Areas", "Method", "Bias, thesis", "Bias", "RMSE, thesis", "RMSE", "RE, thesis", "RE"]
    return f"""### Chapter 2: independent effects (Tables 2.8.1 to 2.8.3)

1,000 runs at the thesis's parameters. Its covariates and sample sizes are not public, so ours are simulated stand-ins,
and only the pattern is comparable. Bias and RMSE are of `sd_area`; RE is the best predictor's RMSE, averaged over
areas, × 1000.
{_failures(done)}

{markdown_table(header, rows)}"""


def chapter3() -> str:
    generator, rows, done = np.random.default_rng(0), [], []
    shares = {"lab2": generator.normal(0.1, 0.035, 49), "edu3": generator.normal(0.17, 0.08, 49).clip(0.01)}
    data = pd.DataFrame({"area": range(1, 50), "size": np.round(generator.lognormal(5, 0.8, 49)), "count": 1, **shares})
    model = cz.AreaPoisson(
        "count ~ lab2 + edu3", data, area="area", exposure="size", area_effect="sar", graph=planar_graph(49)
    )
    for rho, figures in published.CHAPTER3.items():
        truth = {"Intercept": -1.8803, "lab2": 2.9848, "edu3": -1.3809, "sd_area": 0.13, "rho_space": rho}
        simulated = draw(model, truth, 1000, round(10 * rho))
        equations = run_trials(model, truth, (simulated[0][:100], simulated[1][:100]), EQUATIONS)
        moran, laplace = (run_trials(model, truth, simulated, estimator) for estimator in (MOMENTS, LAPLACE))
        done += [equations, moran, laplace]
        errors = [
            f"{figures[0]:.3f}",
            equations.rmse("rho_space"),
            f"{figures[1]:.3f}",
            moran.rmse("rho_space"),
            laplace.rmse("rho_space"),
        ]
        rows.append(
            [rho, *errors, figures[2], moran.root_error("ebp", 100), figures[3], laplace.root_error("ebp", 100)]
        )
    header = [
        "ρ",
        "Option 1, thesis",
        "Option 1",
        "Option 2, thesis",
        "Option 2",
        "Laplace",
        "Marginal EBP, thesis",
        "Marginal EBP",
        "EBP, thesis",
        "EBP after Laplace",
    ]
    return f"""### Chapter 3: SAR effects (Tables 3.6.2 and 3.6.4)

1,000 runs (100 for option 1) on 49 areas, with simulated stand-ins for the covariates, sample sizes and map, which has
one island. The first columns are the RMSE of `rho_space`, and the last four are RE × 100.
{_failures(done)}

{markdown_table(header, rows)}"""


def _padded(areas: int, periods: int, time_effect: str) -> Any:
    """The design on a grid of 150 areas, so that the sizes share their compilations."""
    model = thesis_model(areas, periods, "iid", time_effect)
    blank = pd.DataFrame({"area": range(areas + 1, 151), "time": 1, "x": 0.0, "size": 100, "count": np.nan})
    return model.replaced(data=pd.concat([model.arguments["data"], blank], ignore_index=True))


def _parameter_rows(
    labels: list[Any], figures: Any, moments: Trials, laplace: Trials, names: list[str]
) -> list[list[Any]]:
    return [
        [
            *labels,
            f"`{name}`",
            f"{bias:.3f}",
            moments.bias(name),
            laplace.bias(name),
            f"{rmse:.3f}",
            moments.rmse(name),
            laplace.rmse(name),
        ]
        for name, bias, rmse in zip(names, *figures, strict=True)
    ]


_PARAMETER_HEADER = [
    "Parameter",
    "Bias, thesis",
    "Bias, moments",
    "Bias, Laplace",
    "RMSE, thesis",
    "RMSE, moments",
    "RMSE, Laplace",
]


def _chapter4_case(design: tuple[str, int, int]) -> tuple[Any, dict[str, float], tuple[np.ndarray, np.ndarray]]:
    """A design's model, truth and simulated data."""
    time_effect, areas, periods = design
    model = _padded(areas, periods, time_effect)
    truth = THESIS_PARAMS | ({"rho_time": 0.4} if time_effect == "ar1" else {})
    return model, truth, draw(model, truth, 500, list(published.CHAPTER4).index(design))


def chapter4() -> str:
    parameters, predictors, done = [], [], []
    for design, figures in published.CHAPTER4.items():
        model, truth, simulated = _chapter4_case(design)
        labels = ["T1" if design[0] == "iid" else "T2", *design[1:]]
        moments, laplace = (run_trials(model, truth, simulated, estimator) for estimator in (MOMENTS, LAPLACE))
        done += [moments, laplace]
        parameters += _parameter_rows(labels, figures, moments, laplace, model.problem.parameters.names)
        for kind, (bias, error) in zip(("ebp", "plugin"), published.CHAPTER4_PREDICTORS.get(design, []), strict=False):
            ours = f"{1e3 * moments.predictors[kind].mean():.2f}"
            predictors.append(
                [*labels, kind, bias, ours, error, moments.root_error(kind, 1e3), laplace.root_error(kind, 1e3)]
            )
    header = ["Predictor", "B, thesis", "B, moments", "RE, thesis", "RE, moments", "RE, Laplace"]
    return f"""### Chapter 4: time effects (Tables 4.5.1 to 4.5.4)

500 runs of the thesis's own design; it used 1,000. B and RE are the predictor's bias and RMSE, averaged over cells, ×
1000.
{_failures(done)}

{markdown_table(["Model", "Areas", "Periods", *header], predictors)}

<details><summary>Bias and RMSE of every parameter</summary>

{markdown_table(["Model", "Areas", "Periods", *_PARAMETER_HEADER], parameters)}

</details>"""


def without_a_root() -> str:
    rows, names = [], ["sd_area", "rho_time"]
    for areas in (50, 100, 150):
        design = "ar1", areas, 5
        (model, truth, simulated), figures = _chapter4_case(design), published.CHAPTER4[design]
        every = run_trials(model, truth, simulated, MOMENTS)
        found = every.errors + pd.Series(truth)
        inside = (found[["sd_area", "sd_time"]] > 1e-6).all(axis=1) & (found["rho_time"].abs() < 0.99)
        rooted = every._replace(errors=every.errors[inside])
        for name in names:
            bias, rmse = (values[model.problem.parameters.names.index(name)] for values in figures)
            ours = [f"{trial.bias(name)} ({trial.rmse(name)})" for trial in (every, rooted)]
            rows.append(
                [areas, f"{100 * (1 - inside.mean()):.0f}%", f"`{name}`", ours[0], f"{bias:.3f} ({rmse:.3f})", ours[1]]
            )
    return f"""### Chapter 4: runs without a root

Bias (RMSE) of the moment estimates in the T2 runs with 5 periods, with and without those that end on a boundary.

{markdown_table(["Areas", "No root", "Parameter", "All runs", "Thesis", "Runs with a root"], rows)}"""


def chapter5() -> str:
    parameters, predictors, options, done = [], [], [], []
    for number, (design, figures) in enumerate(published.CHAPTER5.items()):
        model, truth = thesis_model(100, design[0], "sar", "iid"), THESIS_PARAMS | {"rho_space": design[1]}
        simulated = draw(model, truth, 1000, number)
        known, moments, laplace = (
            run_trials(model, truth, simulated, estimator) for estimator in (None, MOMENTS, LAPLACE)
        )
        equations = run_trials(model, truth, (simulated[0][:40], simulated[1][:40]), EQUATIONS)
        done += [moments, laplace, equations]
        parameters += _parameter_rows(list(design), figures, moments, laplace, model.problem.parameters.names)
        theirs = [
            f"{values[0]:.3f} ({values[1]:.3f})"
            for values in (published.CHAPTER5_EQUATIONS[design], np.array(figures)[:, 3])
        ]
        ours = [f"{trial.bias('rho_space')} ({trial.rmse('rho_space')})" for trial in (equations, moments, laplace)]
        options.append([*design, theirs[0], ours[0], theirs[1], *ours[1:]])
        kinds = {
            "BP plug-in": (known, "plugin"),
            "BP": (known, "ebp"),
            "plug-in": (moments, "plugin"),
            "EBP": (moments, "ebp"),
        }
        for (name, (trial, kind)), (bias, error) in zip(
            kinds.items(), published.CHAPTER5_PREDICTORS[design], strict=True
        ):
            absolute = f"{100 * np.abs(trial.predictors[kind].mean(axis=0)).mean():.3f}"
            default = laplace.root_error(kind, 100) if trial is moments else ""
            predictors.append([*design, name, bias, absolute, error, trial.root_error(kind, 100), default])
    return f"""### Chapter 5: SAR areas with time effects (Tables 5.7.1 to 5.7.3)

1,000 runs (40 for option 1) of the thesis's own design with 100 areas. {_failures(done)} Bias (RMSE) of `rho_space`:

{markdown_table(["Periods", "ρ", "Option 1, thesis", "Option 1", "Option 2, thesis", "Option 2", "Laplace"], options)}

<details><summary>Bias and RMSE of every parameter, with option 2 as the moments</summary>

{markdown_table(["Periods", "ρ", *_PARAMETER_HEADER], parameters)}

</details>

<details><summary>Predictors: mean absolute bias B and RE, × 100, by the marginal approximation</summary>

{markdown_table(["Periods", "ρ", "Predictor", "B, thesis", "B", "RE, thesis", "RE", "RE, default"], predictors)}

</details>"""


def rho_by_laplace() -> str:
    table = (
        thesis_model(100, 4, "sar", "iid").study(THESIS_PARAMS | {"rho_space": 0.5}, runs=500, seed=0).loc["laplace"]
    )
    rows = [
        [
            f"`{name}`",
            f"{row.bias:.3f} ± {row.bias_mcse:.3f}",
            f"{row.rmse:.3f} ± {row.rmse_mcse:.3f}",
            f"{100 * row.coverage:.1f} ± {100 * row.coverage_mcse:.1f}%",
        ]
        for name, row in table.iterrows()
    ]
    return f"""### The default fit on the ST1 design

`model.study` with 500 runs, 100 areas, 4 periods and ρ = 0.5, each fit from its own starting values;
{table["failed"].max()} failed. The thesis's best RMSE for ρ is 0.30.

{markdown_table(["Parameter", "Bias", "RMSE", "95% Wald interval covers"], rows)}"""
