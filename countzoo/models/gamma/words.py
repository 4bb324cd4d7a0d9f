"""The model in words, for summaries and reports."""

from typing import TYPE_CHECKING

from countzoo.data.formulas.formula import Formula
from countzoo.models.gamma.parts import Part
from countzoo.results.summary import tallied

if TYPE_CHECKING:
    from countzoo.models.gamma.model import ZeroInflatedGamma

_PARTS = (
    "The zero part (zero.*) models the chance of an extra zero, on the logit scale. The Gamma part has no zeros of its "
    "own, so that chance is P(y = 0), called p_zero. The other coefficients model log positive_mean, and the overall "
    "mean is (1 - p_zero) × positive_mean."
)


def _terms(formula: Formula, part: Part) -> str:
    effect = f", plus a normal effect for each {' × '.join(part.columns)}" if part.columns else ""
    return f"linear in {', '.join(formula.columns) or 'a constant'}{effect}"


def description(model: "ZeroInflatedGamma") -> str:
    positive, zero = map(_terms, model._formulas, model._parts)
    return (
        f"Each value of {model._formulas.positive.response} is either 0 or a Gamma amount. The log odds of a 0 are "
        f"{zero}. The log of a positive amount's mean is {positive}. The smaller the shape, the more skewed the "
        "amounts."
    )


def notes(model: "ZeroInflatedGamma") -> list[str]:
    positive, zero = model._parts
    extras = {
        "Groups": positive.count if positive.columns else 0,
        "Groups of the zero part": 0 if zero.columns in ([], positive.columns) else zero.count,
        "Rows with a blank amount, predicted only": len(model._table) - model.n_observed,
        "Rows dropped for a blank": len(model._arguments["data"]) - len(model._table),
    }
    return [_PARTS, f"Data: {model.n_observed} amounts, {int(model._tallies.zeros.sum())} of them 0.{tallied(extras)}"]
