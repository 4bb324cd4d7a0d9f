"""Predictors of the effects and of rows' rates, at given parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.inference.latent.evidence import evidence_of
from countzoo.inference.latent.field import smoothed
from countzoo.inference.latent.padding import Padded
from countzoo.inference.latent.propagation import cold_guess, find_mode, propagate, sites_at
from countzoo.inference.latent.structure import Latent, Parts, Term
from countzoo.likelihoods.families.base import Extra, Observed


class Wanted(NamedTuple):
    """Rows to predict: their inner covariates[row, coefficient], and their cells, which need have no data.

    `offset` and `side` are as in `Latent`, with the rows first.
    """

    covariates: Any
    cell: Any
    offset: Any = None
    side: Any = None

    def at(self, values: Any) -> Any:
        """Each row's cell's value."""
        return values.ravel()[self.cell]

    def linear(self, beta: Any) -> Any:
        """Without the effects, for one vector of coefficients or for a stack of them."""
        linear = beta @ self.covariates.T
        return linear if self.offset is None else linear + self.offset

    def extra(self, parts: Parts) -> Extra:
        """The likelihood's parameters for these rows."""
        return parts.extra if self.side is None else [*parts.extra[:-1], self.side @ parts.side]

    def levels(self, latent: Latent, term: Term) -> Any:
        """Each row's flat level in an effect."""
        return term.levels.positions(latent.cells.shape)[self.cell]

    def take(self, rows: Any) -> "Wanted":
        return Wanted(*(None if values is None else values[rows] for values in self))

    def joined(self, other: "Wanted") -> "Wanted":
        return jax.tree.map(lambda *parts: np.concatenate(parts), self, other)


class Predicted(NamedTuple):
    """Each effect's values, and by cell the `ratio` that multiplies a rate under a log link.

    For best predictors, a cell's total effect has this `centre` and `variance` given all data but its own, and
    the variance `spread` given all data.
    """

    effects: list[Array]
    ratio: Array
    converged: Any = True
    centre: Any = None
    variance: Any = None
    spread: Any = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Predictor:
    """The `kind` "ebp" takes means given the data, and "synthetic" leaves the effects out.

    "plugin" puts in the effects' posterior means, and "mode" their most probable values.
    """

    kind: str = "ebp"
    nodes: int = 24

    def effects(self, latent: Latent, parts: Parts, data: Observed, key: Any = None, guess: Any = None) -> Predicted:
        zero = jnp.zeros(latent.cells.shape)
        if self.kind == "synthetic" or not latent.terms:
            return Predicted([jnp.zeros(term.effect.shape) for term in latent.terms], zero + 1, True, zero, zero, zero)
        evidence, owns = evidence_of(latent, parts, data), parts.owns
        guess = cold_guess(latent, owns, evidence) if guess is None else guess
        if self.kind == "mode" and latent.independent:
            best = Predicted([evidence.mode(owns[0][0], guess)], zero)
        elif self.kind == "mode":
            best = Predicted(smoothed(latent, owns, sites_at(evidence, find_mode(latent, owns, evidence, guess))), zero)
        elif latent.independent:
            tilted = evidence.tilted(0.0, owns[0][0], self.nodes)
            best = Predicted([tilted.effect], tilted.ratio, True, zero, zero + owns[0][0], tilted.variance)
        else:
            found = propagate(latent, owns, evidence, guess)
            best = Predicted(
                smoothed(latent, owns, found.sites),
                found.ratio,
                found.converged,
                found.centre,
                found.variance,
                found.spread,
            )
        return best._replace(ratio=jnp.exp(latent.total(best.effects))) if self.kind in ("plugin", "mode") else best

    def rates(self, latent: Latent, parts: Parts, data: Observed, predicted: Predicted, rows: Wanted) -> Array:
        if latent.likelihood.log_link:
            factor = latent.likelihood.mean_factor(rows.extra(parts))
            return factor * jnp.exp(rows.linear(parts.beta)) * rows.at(predicted.ratio)
        return self.mean_of(latent.likelihood.rate, latent, parts, data, predicted, rows)

    def mean_of(
        self,
        function: Callable[[Array], Array],
        latent: Latent,
        parts: Parts,
        data: Observed,
        predicted: Predicted,
        rows: Wanted,
    ) -> Array:
        """The prediction of a `function` of each row's linear predictor, for a likelihood without a log link."""
        linear = rows.linear(parts.beta)
        if self.kind != "ebp" or not latent.terms:
            return function(linear + rows.at(latent.total(predicted.effects)))

        def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
            return total + rows.at(node[1]) * function(linear + rows.at(node[0])), None

        nodes = evidence_of(latent, parts, data).nodes(predicted.centre, predicted.variance, self.nodes)
        return lax.scan(add, jnp.zeros_like(function(linear)), nodes)[0]


def predict(
    theta: Any, latent: Latent, data: Observed, predictor: Predictor, rows: Wanted, key: Any = None
) -> tuple[np.ndarray, Predicted]:
    """The rows' rates and the effects, in NumPy."""
    padded = Padded(latent, data)
    found = predict_rates(padded.vector(theta), padded.latent, padded.data, predictor, padded.wanted(rows), key)
    rates, predicted = jax.device_get(found)
    return rates[: len(rows.cell)], padded.own_predicted(predicted)


@compiled(quick_below=3 * SMALL)
def predict_rates(
    theta: Array, latent: Latent, data: Observed, predictor: Predictor, rows: Wanted, key: Any
) -> tuple[Array, Predicted]:
    parts = latent.split(theta)
    predicted = predictor.effects(latent, parts, data, key)
    return predictor.rates(latent, parts, data, predicted, rows), predicted
