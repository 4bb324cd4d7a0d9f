"""A synthesis in words, for summaries and the report."""

import numpy as np

from countzoo.models.synthesis.problem import SynthesisProblem

PARAMETERS = "Parameters are those of the last period, averaged over the series. weights() has all of them."
_VARIANTS = {
    "bps": "Each series has its own weights.",
    "mbps1": "Series in one cluster share their weights.",
    "mbps2": "Series in one cluster share their weights and the agents' latent factors, and so their mean.",
    "mbps3": "Series in one cluster share their weights, and the variance of a noise term on the log scale.",
}


def _ahead(horizon: int) -> str:
    return f"{horizon} period{'s' * (horizon > 1)} ahead"


def title(problem: SynthesisProblem) -> str:
    panel = problem.panel
    return f"Predictive synthesis ({problem.variant.upper()}) of {panel.count}, {_ahead(panel.horizon)}"


def description(problem: SynthesisProblem) -> str:
    panel = problem.panel
    change = (
        f"a discount factor of {problem.discount:g}" if problem.evolution is None else f"steps of {problem.evolution:g}"
    )
    return (
        f"The agents ({', '.join(problem.agents.names)}) each forecast {panel.count} for every {panel.series}, "
        f"{_ahead(panel.horizon)}. The count is Poisson, and its log mean is a weighted sum of the agents' log "
        f"forecasts, with weights that change over time under {change}. {_VARIANTS[problem.variant]}"
    )


def notes(problem: SynthesisProblem) -> list[str]:
    return [PARAMETERS, *data_notes(problem)]


def data_notes(problem: SynthesisProblem) -> list[str]:
    panel, agents = problem.panel, problem.forecasts
    counts = panel.counts[:, panel.start : panel.last + 1]
    notes = [f"{len(counts)} series, synthesised from {panel.label(panel.start)} to {panel.label(panel.last)}."]
    tallies = {
        "Blank or absent counts, which add nothing": np.isnan(counts).sum(),
        "Rows dropped for a blank": len(panel.given) - len(panel.table),
        "Covariate values carried forward from an earlier period": panel.carried,
        "Counts left out for want of any forecast": np.sum(~agents.available[:, : counts.shape[1]] & ~np.isnan(counts)),
    }
    notes += [f"{what}: {number:,}." for what, number in tallies.items() if number]
    failures = (agents.problems > 0)[:, agents.available].sum(axis=1)
    if failures.any():
        each = ", ".join(
            f"{name} {number:,}" for name, number in zip(problem.agents.names, failures, strict=True) if number
        )
        notes.append(
            f"Missing or implausible forecasts, of {agents.available.sum():,} per agent: {each}. The other agents "
            "stood in; agent_forecasts() lists them."
        )
    return notes
