"""The model in words."""

from typing import TYPE_CHECKING

import numpy as np

from countzoo.errors import listing

if TYPE_CHECKING:
    from countzoo.models.composite.model import CompositeLink


def title(model: "CompositeLink") -> str:
    layout, step = model._layout, model._arguments["step"]
    coarse, fine = [], []
    if not model._single:
        coarse.append(_counted(len(layout.cells.units), "unit"))
        fine.append(_counted(len(layout.cells), "cell"))
    if model._arguments["period"]:
        coarse.append(_counted(layout.time.shape[0], "period"))
        fine.append(_counted(layout.time.shape[1], (step or "period").removeprefix("sunday_")))
    return f"Composite link model of {layout.count}: {' × '.join(coarse)} to {' × '.join(fine)}"


def description(model: "CompositeLink") -> str:
    basis = model._basis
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


def rate_unit(model: "CompositeLink") -> str:
    """What a rate is per, for a model with an exposure."""
    arguments = model._arguments
    timed = arguments["period"] and not model._layout.coarse_exposure
    return f"per {arguments['exposure']}" + (" and day" if arguments["step"] else " and period") * bool(timed)


def notes(model: "CompositeLink") -> list[str]:
    layout, arguments = model._layout, model._arguments
    blank = int(np.isnan(layout.least).sum())
    data = [f"{_counted(model.n_observed, 'count')} in the likelihood"]
    for number, what in (
        (np.sum(layout.hidden & layout.used), "of them suppressed ({} to {})".format(*layout.suppressed)),
        (blank, "blank and taken as unknown"),
        (len(layout.used) - model.n_observed - blank, "without exposure"),
        (layout.absent, f"without a row and taken as {arguments['absent']}"),
        (np.sum(layout.time.sum(axis=0) == 0), "steps in no period, interpolated"),
        (model._dropped, "rows dropped for blanks"),
    ):
        data += [f"{number:,} {what}"] * bool(number)
    segments = ", ".join(f"{name} {count}" for name, count in model._basis.segments.items())
    lines = [
        "; ".join(data) + ".",
        f"Spline segments: {segments}. The trend terms are the spline's unpenalised part; each sd is 1/√smoothing.",
    ]
    if arguments["exposure"] is not None:
        source = "spread evenly from the counts' table" if layout.coarse_exposure else "from the cells' table"
        lines.append(f"Rates are {rate_unit(model)}, with the exposure {source}.")
    if arguments["taper"] is not None:
        lines.append(
            f"The counts are taken to run out by {arguments['coords'][0]} = {arguments['taper']:g} (an open end)."
        )
    if len(layout.cells.maps) > 1:
        lines.append(f"The cells change at {listing(map(str, layout.cells.epochs.labels[1:]))}.")
    return lines


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
