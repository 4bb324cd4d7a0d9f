"""The NumPyro program of any latent model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.tree_util import Partial

from countzoo.inference.latent.structure import Latent
from countzoo.inference.samplers.priors import Coefficients, Priors, check_scalars, inner_scalar, whitened
from countzoo.inference.samplers.target import OBSERVED
from countzoo.likelihoods.families.base import Extra, Observed


class Regression(NamedTuple):
    """`anchor` is a rough linear predictor by row, effects included. It only shapes the sampler's coordinates."""

    latent: Latent
    data: Observed
    anchor: Any
    coefficients: Coefficients

    def sample(self, priors: Priors) -> tuple[Array, Extra]:
        """Sample the parameters and effects. Gives each row's linear predictor, and the likelihood's parameters."""
        latent, beta = self.latent, self.coefficients.sample(priors)
        drawn = {scalar.name: inner_scalar(scalar, priors) for scalar in latent.scalars}
        owns = [[drawn[scalar.name][1] for scalar in term.effect.scalars] for term in latent.terms]
        linear, extra = latent.linear(beta), [drawn[scalar.name][1] for scalar in latent.likelihood.scalars]
        score, weight = latent.likelihood.slopes(self.data, jnp.asarray(self.anchor), extra)
        weight, pull = latent.cells.sum(weight), latent.cells.sum(score + weight * (self.anchor - linear))
        total = jnp.zeros(latent.cells.shape)
        inner = latent.terms[1].effect.conditioned(owns[1], weight) if latent.nested and len(owns) == 2 else None
        for place, (term, own) in enumerate(zip(latent.terms, owns, strict=True)):
            effect, deviation = term.effect, drawn[term.effect.scalars[0].name][0]
            # Each effect is placed given those before it, and with a nested one after it integrated out.
            passed = inner[2] if inner and place == 0 else 1.0
            system = (inner if inner and place == 1 else effect.conditioned(own, term.levels.sum(passed * weight)))[0]
            location = own[0] * system.solve(term.levels.sum(passed * (pull - weight * total)))
            scale = deviation / jnp.sqrt(system.pivots)
            values = whitened(effect.name, effect.prior(deviation, own), location.T, scale.T, effect.constrained)
            total += term.levels.spread(values.T)
        return linear + latent.cells.spread(total), extra


def latent_program(regression: Regression, rows: Any, priors: Priors, observe: bool = True) -> None:
    linear, extra = regression.sample(priors)
    value, size, linear = (jnp.ravel(values)[rows] for values in (*regression.data[:2], linear))
    with numpyro.plate("row", len(rows)):
        numpyro.sample(
            OBSERVED, regression.latent.likelihood.distribution(size, linear, extra), obs=value if observe else None
        )


def bind(regression: Regression, rows: Any, priors: Priors) -> Callable[..., None]:
    """The program that observes these `rows`, given as flat positions."""
    check_scalars(priors, regression.latent.scalars)
    return Partial(latent_program, regression, rows, dict(priors))
