"""The model in words, for summaries and reports."""

from countzoo.data.formulas.formula import Formula
from countzoo.models.gamma.parts import Part
from countzoo.models.gamma.problem import GammaProblem
from countzoo.results.summary import tallied

_PARTS = (
    "The zero part (zero.*) models the chance of an extra zero, on the logit scale. The Gamma part has no zeros of its "
    "own, so that chance is P(y = 0), called p_zero. The other coefficients model log positive_mean, and the overall "
    "mean is (1 - p_zero) × positive_mean."
)


def _terms(formula: Formula, part: Part) -> str:
    effect = f", plus a normal effect for each {' × '.join(part.columns)}" if part.columns else ""
    return f"linear in {', '.join(formula.columns) or 'a constant'}{effect}"


def description(problem: GammaProblem) -> str:
    positive, zero = map(_terms, problem.formulas, problem.parts)
    return (
        f"Each value of {problem.formulas.positive.response} is either 0 or a Gamma amount. The log odds of a 0 are "
        f"{zero}. The log of a positive amount's mean is {positive}. The smaller the shape, the more skewed the "
        "amounts."
    )


def notes(problem: GammaProblem) -> list[str]:
    positive, zero = problem.parts
    extras = {
        "Groups": positive.count if positive.columns else 0,
        "Groups of the zero part": 0 if zero.columns in ([], positive.columns) else zero.count,
        "Rows with a blank amount, predicted only": len(problem.table) - problem.observed.sum(),
        "Rows dropped for a blank": len(problem.arguments["data"]) - len(problem.table),
    }
    return [
        _PARTS,
        f"Data: {problem.observed.sum()} amounts, {int(problem.data.zero.value.sum())} of them 0.{tallied(extras)}",
    ]
