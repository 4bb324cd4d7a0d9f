"""`countzoo gamma`."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

from countzoo.cli.command import command
from countzoo.cli.options import READING, RUNNING, Columns, Reading, Running, split_words
from countzoo.cli.run import analyse, outlines
from countzoo.errors import InputError


@command(lambda o: {"new_predictions": o.predict, "exceedance": o.threshold is not None, "totals": o.totals})
def gamma(
    file: Path,
    /,
    *,
    formula: str,
    family: Literal["gamma", "lognormal", "gengamma"] = "gamma",
    zero: str = "~ 1",
    dispersion: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    group: Columns = None,
    zero_group: Columns = None,
    time: str | None = None,
    area: str | None = None,
    area_effect: Literal["iid", "bym2", "icar", "leroux", "sar", "none"] = "iid",
    zero_area_effect: Literal["same", "iid", "bym2", "icar", "leroux", "sar", "none"] = "same",
    trend_effect: Literal["none", "iid", "rw1", "rw2", "ar1"] = "none",
    zero_trend_effect: Literal["same", "none", "iid", "rw1", "rw2", "ar1"] = "same",
    graph: Path | None = None,
    geometry: Path | None = None,
    missing: Literal["raise", "drop"] = "raise",
    method: Literal["laplace", "quadrature"] = "laplace",
    kind: Literal["ebp", "plugin", "synthetic"] = "ebp",
    predict: Path | None = None,
    threshold: float | None = None,
    totals: Columns = None,
    total_threshold: float | None = None,
    reading: Reading = READING,
    running: Running = RUNNING,
) -> int:
    """Amounts with many zeros, such as burned area.

    Example: countzoo gamma fires.csv --formula "hectares ~ forest" --zero "~ forest" --group area week --out results

    Parameters
    ----------
    file
        Table with a row per amount, zeros included.
    formula
        Amount and its terms where it is positive, as in "hectares ~ forest + (1 | district) + (1 | year)".
    family
        Distribution of the positive amounts; the last contains the other two.
    zero
        Covariates of the chance of a zero.
    dispersion
        Covariates of the log of the shape, or of sigma.
    exposure
        Column that multiplies the positive amounts, such as the area swept.
    weights
        Column of how many times each row counts.
    group
        Columns of which each combination gets one random effect.
    zero_group
        The same for the zero part, if different; "none" for no effect.
    time
        Column of periods, for the output, the plots and any trend.
    area
        Column of area ids, for an area effect.
    area_effect
        Random effect of each area.
    zero_area_effect
        The same for the zero part.
    trend_effect
        Random effect of each period.
    zero_trend_effect
        The same for the zero part.
    graph
        The areas' neighbours, in any form that the area command reads.
    geometry
        GeoJSON file or shapefile of the areas, or else of the first group column, for the maps.
    missing
        What to do with rows that have a blank covariate.
    method
        Classical estimator.
    kind
        Predictor.
    predict
        Table of further rows to predict, with intervals for a new amount; written to new_predictions.csv.
    threshold
        Give the probability that a new amount is above this; written to exceedance.csv.
    totals
        Columns to sum by, with an interval for each sum that will occur; written to totals.csv.
    total_threshold
        Add to the totals the probability that each is above this.
    """
    if running.out is None and (predict or threshold is not None or totals):
        raise InputError("--predict, --threshold and --totals write tables. Name a folder with --out.")
    if total_threshold is not None and not totals:
        raise InputError("--total-threshold belongs to the totals. Name their columns with --totals.")
    import countzoo as cz
    from countzoo.data.formulas.special import split_special
    from countzoo.results.groups import group_rows
    from countzoo.results.responses import check_threshold

    groups, zero_groups = split_words(group), split_words(zero_group)
    zero_groups = [] if zero_groups == ["none"] else zero_groups or groups
    in_formulas = [name for text in (formula, zero) for columns in split_special(text).groups for name in columns]
    ids = [*filter(None, [area]), *groups, *zero_groups, *in_formulas]
    if geometry is not None and not ids:
        raise InputError(
            "--geometry is joined by the areas or the first group column. Name one with --area or --group."
        )
    table = reading.table(file, *ids)
    effects = {
        "area_effect": area_effect,
        "zero_area_effect": zero_area_effect,
        "trend_effect": trend_effect,
        "zero_trend_effect": zero_trend_effect,
    }
    options: dict[str, Any] = {name: None if value == "none" else value for name, value in effects.items()}
    options |= {"dispersion": dispersion, "exposure": exposure, "weights": weights, "area": area, "graph": graph}
    # Gamma amounts keep their own class, which programs that load the result may ask for.
    build: Any = cz.ZeroInflatedGamma if family == "gamma" else partial(cz.Hurdle, family=family)
    model = build(
        formula, table, zero=zero, group=groups, zero_group=zero_groups, time=time, missing=missing, **options
    )
    new_rows = None if predict is None else reading.other_table(predict, *ids)
    shapes = outlines(geometry, model.problem.table.keys[0], table) if ids else None
    group_rows(model.problem.target(new_rows)[0], split_words(totals))
    for limit in (threshold, total_threshold):
        check_threshold(limit or 0)

    def tables(result: Any) -> dict[str, Any]:
        source, named = getattr(result, "fit", result), {}
        if new_rows is not None:
            limits = source.interval(new_rows)[["lower", "median", "upper"]].add_prefix("amount_")
            chosen = {"kind": kind} if hasattr(result, "loglik") else {}
            named["new_predictions"] = result.predict(new_rows, **chosen).join(limits)
        if threshold is not None:
            named["exceedance"] = source.exceedance(threshold, new_rows)
        if totals:
            named["totals"] = result.totals(split_words(totals), new_rows, level=0.95, threshold=total_threshold)
        return named

    return analyse(model, running, method, geometry=shapes, predicting={"kind": kind}, tables=tables)


def demo_arguments() -> list[Any]:
    from countzoo.data.examples import example_path

    terms = "~ elevation + forest + season"
    model = ["--formula", f"burned_ha {terms}", "--zero", terms, "--group", "area", "--time", "year"]
    model += ["--family", "lognormal", "--trend-effect", "iid"]
    return [example_path("fires_burned"), *model, "--threshold", 100, "--seed", 1]
