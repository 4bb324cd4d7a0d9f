"""`countzoo area`."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

from countzoo.cli.command import command
from countzoo.cli.options import READING, RUNNING, Columns, Reading, Running, split_words
from countzoo.cli.run import analyse, long_run, outlines, p_in_words
from countzoo.errors import InputError, check_share


@command(
    lambda o: {
        "new_predictions": o.predict,
        "analytic_mse": o.mse,
        "totals": o.totals,
        "scenario": o.scenario,
        "exceedance": o.threshold is not None,
        "loo": o.loo,
    }
)
def area(
    file: Path,
    /,
    *,
    formula: str,
    area: str,
    time: str | None = None,
    exposure: str | None = None,
    family: Literal["poisson", "nb", "binomial", "zip", "zinb"] = "poisson",
    zero: str | None = None,
    area_effect: Literal["iid", "bym2", "icar", "leroux", "sar", "none"] = "iid",
    time_effect: Literal["none", "iid", "ar1", "ar1_space"] = "none",
    trend_effect: Literal["none", "iid", "rw1", "rw2", "ar1"] = "none",
    strata: Columns = None,
    suppressed: tuple[int, int] | None = None,
    fractional: bool = False,
    graph: Path | None = None,
    graph_rule: Literal["border", "nearest", "distance"] = "border",
    k: int = 5,
    graph_tolerance: float | None = None,
    graph_weights: Literal["binary", "inverse", "given"] | None = None,
    geometry: Path | None = None,
    label: str | None = None,
    per: float | None = None,
    missing: Literal["raise", "drop"] = "raise",
    method: Literal["laplace", "reml", "quadrature", "moments", "pql"] = "laplace",
    rho: Literal["moran", "equations"] = "moran",
    kind: Literal["ebp", "ebp_marginal", "ebp_monte_carlo", "plugin", "synthetic"] = "ebp",
    double: bool = False,
    predict: Path | None = None,
    mse: Literal["analytic", "corrected"] | None = None,
    test: list[str] | None = None,
    totals: list[str] | None = None,
    scenario: Path | None = None,
    fdr: float | None = None,
    threshold: float | None = None,
    loo: bool = False,
    reading: Reading = READING,
    running: Running = RUNNING,
) -> int:
    """Small area estimates from counts, in space and time.

    Example: countzoo area sids.csv --formula "deaths ~ nonwhite" --area fips --exposure births --out results

    Parameters
    ----------
    file
        Table with a row per area, or per area, period and stratum.
    formula
        Count and covariates, as in "deaths ~ income + offset(log(expected)) + (1 | region)".
    area
        Column of area ids.
    time
        Column of periods.
    exposure
        Column of populations, sample sizes or other denominators.
    family
        Distribution of the counts. For "binomial", the exposure is the trials.
    zero
        Covariates of the chance of an extra zero, as in "~ rural".
    area_effect
        Random effect of each area.
    time_effect
        Random effect of each area and period.
    trend_effect
        Random effect of each period, which all areas share.
    strata
        Columns, such as age and sex, that tell apart the rows of one area and period.
    suppressed
        The least and the most that a blank count can be, as in --suppressed 0 9.
    fractional
        Allow counts that are not whole.
    graph
        Neighbours: a GAL, GWT, INLA, WinBUGS or GeoJSON file, a shapefile, or a table of edges or a matrix.
    graph_rule
        How outlines become neighbours.
    k
        Number of neighbours for the rule "nearest".
    graph_tolerance
        Widest gap between outlines that still counts as a border, in the map's units.
    graph_weights
        What to make of the values in the graph's file, which may be distances.
    geometry
        GeoJSON file or shapefile for the maps, if the graph is not one.
    label
        Column of the areas' names, for the report.
    per
        The report shows rates per so many units of exposure, such as 100000.
    missing
        What to do with rows that have a blank covariate.
    method
        Classical estimator.
    rho
        How the method of moments estimates rho_space.
    kind
        Predictor.
    double
        Correct the MSE by a double bootstrap. Needs --bootstrap.
    predict
        Table of further rows to predict, such as later periods; written to new_predictions.csv.
    mse
        Add the analytic MSE, plain or corrected for bias; written to analytic_mse.csv.
    test
        Test by bootstrap that this parameter, such as sd_area, is 0.
    totals
        Column to sum the estimates by; written to totals.csv.
    scenario
        Table with changed covariates; the change goes to scenario.csv. Needs --bootstrap.
    fdr
        False discovery rate for the scenario.
    threshold
        A rate; the chance that each row's is above it goes to exceedance.csv.
    loo
        Print the leave-one-out score, WAIC and DIC, and write each row's score to loo.csv.
    """
    if (double or scenario is not None) and running.bootstrap is None:
        raise InputError("--double and --scenario need the bootstrap. Add --bootstrap 1000.")
    if running.out is None and (predict or mse or totals or scenario or threshold is not None or loo):
        raise InputError(
            "--predict, --mse, --totals, --scenario, --threshold and --loo write tables. Name a folder with --out."
        )
    if running.sample and running.bootstrap is None and (mse or test):
        raise InputError("--mse and --test need a classical fit. Add --bootstrap 1000, or leave out --sample.")
    if fdr is not None:
        check_share("--fdr", fdr)
    import countzoo as cz
    from countzoo.data.graphs.reader import holds_outlines
    from countzoo.models.area.requests import check_requests
    from countzoo.plots.display import Display
    from countzoo.results.responses import check_threshold

    if geometry is None and graph is not None and holds_outlines(graph):
        geometry = graph
    table = reading.table(file, area)
    if threshold is not None:
        check_threshold(threshold)
    # Poisson counts keep their own class, which programs that load the result may ask for.
    plain = family == "poisson" and zero is None
    model = (cz.AreaPoisson if plain else partial(cz.AreaModel, family=family, zero=zero))(
        formula,
        table,
        area=area,
        time=time,
        exposure=exposure,
        area_effect=None if area_effect == "none" else area_effect,
        time_effect=None if time_effect == "none" else time_effect,
        trend_effect=None if trend_effect == "none" else trend_effect,
        strata=split_words(strata),
        suppressed=suppressed,
        fractional=fractional,
        graph=None
        if graph is None
        else cz.read_graph(graph, area, rule=graph_rule, k=k, tolerance=graph_tolerance, weights=graph_weights),
        missing=missing,
    )
    new_rows, changed = (None if path is None else reading.other_table(path, area) for path in (predict, scenario))
    shapes, display = outlines(geometry, area, table), Display(label, per).settled(model.problem)
    check_requests(
        model.problem,
        kind=kind,
        double=double,
        new_rows=new_rows,
        analytic_mse=mse is not None,
        tests=test or (),
        totals=totals,
        scenario=changed,
    )

    for_a_fit: dict[str, Any] = {"kind": kind, "level": 0.95 if model.problem.modest else None}

    def fitted() -> Any:
        fit = model.fit(method, rho=rho)
        for parameter in test or ():
            with long_run(running, f"test_{parameter}") as arguments:
                outcome = fit.test(parameter, running.bootstrap or 1000, **arguments)
            print(
                f"Bootstrap test of {outcome.name}: {p_in_words(outcome['p_value'])} ({outcome['replicates']} "
                "replicates).\n"
            )
        return fit

    def tables(result: Any) -> dict[str, Any]:
        fit = getattr(result, "fit", result)
        chosen = for_a_fit if hasattr(result, "loglik") else {}
        named = {} if new_rows is None else {"new_predictions": result.predict(new_rows, **chosen)}
        if mse and hasattr(fit, "loglik"):
            named["analytic_mse"] = fit.analytic_mse(mse == "corrected", seed=running.seed or 0)
        if totals:
            named["totals"] = result.totals(totals, **chosen)
        if changed is not None and result is not fit:
            named["scenario"] = result.scenario(changed, fdr=fdr)
        if threshold is not None:
            named["exceedance"] = result.exceedance(threshold)
        if loo:
            named["loo"], figures = result.loo(pointwise=True), {**result.loo(), **result.criteria()}
            print(
                ", ".join(f"{name} {value:.1f}" for name, value in figures.items() if name != "unreliable"), end="\n\n"
            )
        return named

    return analyse(
        model, running, fitted, geometry=shapes, predicting=for_a_fit, double=double, tables=tables, display=display
    )


def demo_arguments() -> list[Any]:
    from countzoo.data.examples import example_path

    model = ["--formula", "deaths ~ nonwhite", "--area", "fips", "--exposure", "births", "--label", "county"]
    return [
        example_path("nc_sids"),
        *model,
        "--geometry",
        example_path("nc_sids_map"),
        "--bootstrap",
        1000,
        "--seed",
        1,
    ]
