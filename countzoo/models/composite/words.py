"""The model in words."""

import numpy as np

from countzoo.errors import listing
from countzoo.models.composite.problem import CompositeProblem


def title(problem: CompositeProblem) -> str:
    layout, step = problem.layout, problem.arguments["step"]
    coarse, fine = [], []
    if not problem.single:
        coarse.append(_counted(len(layout.cells.units), "unit"))
        fine.append(_counted(len(layout.cells), "cell"))
    if problem.arguments["period"]:
        coarse.append(_counted(layout.time.shape[0], "period"))
        fine.append(_counted(layout.time.shape[1], (step or "period").removeprefix("sunday_")))
    return f"Composite link model of {layout.count}: {' × '.join(coarse)} to {' × '.join(fine)}"


def description(problem: CompositeProblem) -> str:
    basis = problem.basis
    parts = [f"a smooth function of {', '.join(basis.segments)}"]
    if covariates := basis.design.formula.columns:
        parts.append(f"the effects of {', '.join(covariates)}")
    if basis.unit_effect:
        parts.append("a random effect for each unit")
    return (
        "Each count is Poisson, and its mean is the sum of the expected counts in the fine cells and steps that it "
        f"covers. The logarithm of their rate is {', plus '.join(parts)}. The column mean holds this smooth "
        "estimate; allocated shares out each observed count in proportion to it. Detail within a unit or period "
        "comes from the model, not from observation."
    )


def rate_unit(problem: CompositeProblem) -> str:
    """What a rate is per, for a model with an exposure."""
    arguments = problem.arguments
    timed = arguments["period"] and not problem.layout.coarse_exposure
    return f"per {arguments['exposure']}" + (" and day" if arguments["step"] else " and period") * bool(timed)


def notes(problem: CompositeProblem) -> list[str]:
    layout, arguments = problem.layout, problem.arguments
    blank = int(np.isnan(layout.least).sum())
    data = [f"{_counted(int(problem.observed.sum()), 'count')} in the likelihood"]
    for number, what in (
        (np.sum(layout.hidden & layout.used), "of them suppressed ({} to {})".format(*layout.suppressed)),
        (blank, "blank and taken as unknown"),
        (len(layout.used) - int(problem.observed.sum()) - blank, "without exposure"),
        (layout.absent, f"without a row and taken as {arguments['absent']}"),
        (np.sum(layout.time.sum(axis=0) == 0), "steps in no period, interpolated"),
        (problem.dropped, "rows dropped for blanks"),
    ):
        data += [f"{number:,} {what}"] * bool(number)
    segments = ", ".join(f"{name} {count}" for name, count in problem.basis.segments.items())
    lines = [
        "; ".join(data) + ".",
        f"Spline segments: {segments}. The trend terms are the spline's unpenalised part; each sd is 1/√smoothing.",
    ]
    if arguments["exposure"] is not None:
        source = "spread evenly from the counts' table" if layout.coarse_exposure else "from the cells' table"
        lines.append(f"Rates are {rate_unit(problem)}, with the exposure {source}.")
    if arguments["taper"] is not None:
        lines.append(
            f"The counts are taken to run out by {arguments['coords'][0]} = {arguments['taper']:g} (an open end)."
        )
    if len(layout.cells.maps) > 1:
        lines.append(f"The cells change at {listing(map(str, layout.cells.epochs.labels[1:]))}.")
    return lines


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
