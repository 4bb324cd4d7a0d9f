"""The NumPyro program of an area model."""

from collections.abc import Callable

import numpy as np

from countzoo.inference.latent.evidence import rough_effect
from countzoo.inference.latent.program import Regression, bind
from countzoo.inference.samplers.priors import Coefficients, Priors
from countzoo.inference.samplers.sampling import Hints
from countzoo.models.area.problem import AreaProblem


def build_program(problem: AreaProblem, priors: Priors) -> Callable[..., None]:
    own, (beta, components) = problem.own, problem.structure.split(problem.start)
    linear = np.tensordot(beta, own.panel.covariates, 1)
    mean = own.panel.exposure * np.exp(linear)
    effect = rough_effect(own.counts.sum(axis=0), mean.sum(axis=0), components.area_variance, np)
    effect = effect + rough_effect(own.counts, mean * np.exp(effect), components.time_variance, np)
    rows = (own.rows.period * len(own.grid.areas) + own.rows.area)[problem.observed]
    return bind(Regression(own.panel.latent, own.data, linear + effect, _coefficients(problem)), rows, priors)


def hints(problem: AreaProblem) -> Hints:
    size, parameters = len(problem.design.names), problem.parameters
    scalars = dict(zip(parameters.scalars, parameters.to_user(problem.start)[size:], strict=True))
    return Hints(_coefficients(problem).start(problem.start[:size]) | scalars)


def _coefficients(problem: AreaProblem) -> Coefficients:
    return Coefficients.of(problem.design, np.log(problem.own.counts.sum() / problem.own.panel.exposure.sum()))
