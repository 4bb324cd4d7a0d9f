"""Coordinates in which the hyperparameters' prior is standard normal, so that no posterior has a long tail."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from scipy import special

from countzoo.compiling.kernels import compiled
from countzoo.errors import InputError
from countzoo.inference.latent.program import Regression
from countzoo.inference.nested.gaussian import NormalPrior
from countzoo.inference.samplers.priors import Coefficients, Priors, prior_of
from countzoo.parameters import Scalar

_GRID = 6001


class Coordinates:
    """From standard normal scores to the inner parameters that follow the coefficients, along the last axis."""

    def __init__(self, regression: Regression, priors: Priors) -> None:
        self._scalars = regression.latent.scalars
        self._quantiles = [_quantile_function(prior_of(scalar, priors)) for scalar in self._scalars]
        side = NormalPrior(np.zeros(0), np.eye(0)) if regression.side is None else normal_prior(regression.side, priors)
        self._centre, self._root = side.mean, np.linalg.cholesky(np.linalg.inv(side.precision))
        self.size = len(self._scalars) + len(side.mean)

    def user(self, scores: np.ndarray) -> np.ndarray:
        """The scalars in the user's units, and any second predictor's inner coefficients."""
        values = np.array(scores, dtype=float)
        for place, quantile in enumerate(self._quantiles):
            values[..., place] = quantile(scores[..., place])
        values[..., len(self._scalars) :] = self._centre + scores[..., len(self._scalars) :] @ self._root.T
        return values

    def inner(self, scores: np.ndarray) -> np.ndarray:
        values = self.user(scores)
        for place, scalar in enumerate(self._scalars):
            values[..., place] = np.clip(scalar.to_inner(values[..., place]), scalar.lower, scalar.upper)
        return values

    def jacobian(self, scores: np.ndarray) -> np.ndarray:
        """[inner parameter, score]."""
        steps = 1e-5 * np.eye(self.size)
        return (self.inner(scores + steps) - self.inner(scores - steps)).T / 2e-5

    def near(self, inner: np.ndarray) -> np.ndarray:
        """Scores close to these inner values, but not far out in the prior's tails."""
        count, trials = len(self._scalars), np.linspace(-1.5, 6.0, 751)
        gaps = np.abs(self.inner(np.tile(trials[:, None], self.size)) - inner)[:, :count]
        scores = trials[np.argmin(gaps, axis=0)]
        bounded = np.array([_bounded(scalar) for scalar in self._scalars], bool)
        return np.r_[
            np.where(bounded, scores.clip(max=1.5), scores), np.linalg.solve(self._root, inner[count:] - self._centre)
        ]


def _bounded(scalar: Scalar) -> bool:
    return scalar.scale in ("identity", "inverse")


def normal_prior(coefficients: Coefficients, priors: Priors) -> NormalPrior:
    """What `Coefficients.sample` draws from, as one normal."""
    size = len(coefficients.names)
    maps, means, deviations = np.eye(size), np.zeros(size), np.full(size, coefficients.spread)
    if coefficients.intercept is not None:
        means[coefficients.intercept] = coefficients.level
    for place, name in enumerate(coefficients.names):
        if name in priors:
            if not isinstance(priors[name], dist.Normal):
                raise InputError(f"sampler='laplace' needs a Normal prior for {name!r}. Give one, or use NUTS.")
            maps[place], means[place], deviations[place] = (
                coefficients.to_user[place],
                priors[name].loc,
                priors[name].scale,
            )
    root = maps / deviations[:, None]
    return NormalPrior(np.linalg.solve(maps, means), root.T @ root)


def _quantile_function(prior: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The prior's value at each normal score. Its density is integrated on a log or logit scale, where it is smooth."""
    lower, upper = float(prior.support.lower_bound), float(getattr(prior.support, "upper_bound", np.inf))

    def value(free: np.ndarray) -> np.ndarray:
        return lower + (np.exp(free) if np.isinf(upper) else (upper - lower) * special.expit(free))

    def log_density(free: np.ndarray) -> np.ndarray:
        stretch = free if np.isinf(upper) else special.log_expit(free) + special.log_expit(-free)
        return np.nan_to_num(np.asarray(_log_prob(prior, value(free))) + stretch, nan=-1e300, neginf=-1e300)

    free = np.linspace(-30, 30, _GRID)
    heights = log_density(free)
    inside = np.flatnonzero(heights > heights.max() - 600)
    free = np.linspace(free[max(inside[0] - 1, 0)], free[min(inside[-1] + 1, _GRID - 1)], _GRID)
    masses = special.log_softmax(log_density(free))
    below, above = np.logaddexp.accumulate(masses)[:-1], np.logaddexp.accumulate(masses[::-1])[-2::-1]
    scores = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
    scores, kept = np.unique(scores.clip(-40, 40), return_index=True)
    curve = _rising_curve(scores, ((free[1:] + free[:-1]) / 2)[kept])
    return lambda score: value(curve(np.clip(score, scores[0], scores[-1])))


def _rising_curve(knots: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Cubic pieces with a continuous slope, the harmonic mean of the secants beside each knot."""
    widths = np.diff(knots)
    secants = np.diff(values) / widths
    slopes = np.r_[secants[0], 2 / (1 / secants[:-1] + 1 / secants[1:]), secants[-1]]

    def curve(at: np.ndarray) -> np.ndarray:
        piece = np.searchsorted(knots[1:-1], at)
        share, secant = (at - knots[piece]) / widths[piece], secants[piece]
        bend = (1 - share) * (slopes[piece] - secant) - share * (slopes[piece + 1] - secant)
        return values[piece] + widths[piece] * share * (secant + (1 - share) * bend)

    return curve


@compiled(quick_below=np.inf)
def _log_prob(prior: Any, values: Any) -> Any:
    return prior.log_prob(values)
