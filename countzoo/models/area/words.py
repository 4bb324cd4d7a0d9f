"""The model in words, for summaries and reports."""

import numpy as np

from countzoo.errors import listing
from countzoo.models.area.panel import Structure
from countzoo.models.area.problem import AreaProblem
from countzoo.results.summary import tallied

# For each kind of effect: its name, and a sentence.
AREA_EFFECTS = {
    "iid": ("independent area effects", "Each area adds its own normal effect, with deviation sd_area."),
    "sar": (
        "SAR(1) area effects",
        "Each area adds an effect: rho_space times the average of its neighbours', plus noise of deviation sd_area.",
    ),
}
TIME_EFFECTS = {
    "iid": ("independent time effects", "Each area and period adds its own normal effect, with deviation sd_time."),
    "ar1": (
        "AR(1) time effects",
        "Each area and period adds an effect: rho_time times the period before's, plus noise of deviation sd_time.",
    ),
}


def _effects(structure: Structure) -> list[tuple[str, str]]:
    return [kinds[kind] for kinds, kind in ((AREA_EFFECTS, structure.area), (TIME_EFFECTS, structure.time)) if kind]


def title(structure: Structure, formula: str) -> str:
    effects = " and ".join(name for name, _ in _effects(structure)) or "no random effects"
    return f"Area-level Poisson model with {effects}: {formula}"


def description(problem: AreaProblem) -> str:
    formula, exposure = problem.formula, problem.exposure_name
    sentences = [
        f"Each count of {formula.response} is Poisson" + (f", with mean {exposure} times a rate." if exposure else "."),
        f"The log of the {'rate' if exposure else 'mean'} is linear in {', '.join(formula.columns) or 'a constant'}.",
        *(sentence for _, sentence in _effects(problem.own.panel.structure)),
    ]
    return " ".join(sentences)


def islands(problem: AreaProblem) -> list[str]:
    graph = problem.graph
    if graph is None or problem.own.panel.space is None or not len(graph.islands):
        return []
    return [f"Areas without neighbours get an independent effect with deviation sd_area: {listing(graph.islands)}."]


def notes(problem: AreaProblem) -> list[str]:
    own, blank = problem.own, int(np.isnan(problem.values).sum())
    seen = own.panel.exposure > 0
    note = f"Data: {problem.observed.sum()} counts in {seen.any(axis=0).sum()} areas"
    note += f" and {seen.any(axis=1).sum()} periods." if len(own.table.keys) > 1 else "."
    extras = {
        "Rows with a blank count, predicted only": blank,
        "Rows with no exposure": len(own.table) - problem.observed.sum() - blank,
        "Rows dropped for a blank": len(problem.arguments["data"]) - len(own.table),
        "Areas in the graph without rows": len(own.grid.areas) - len(np.unique(own.rows.area)),
    }
    return [note + tallied(extras), *islands(problem)]
