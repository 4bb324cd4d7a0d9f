"""Agents that are Poisson regressions: the dynamic one, the additive model and the autoregression.

They run in NumPy: batched over series or origins they take less time than compiling them would.
"""

import numpy as np
from scipy.special import digamma, zeta

from countzoo.forecasting.baselines import lagged, last_value

LEAST_COUNTS = 5
_NEWTON_STEPS, _TOLERANCE = 40, 1e-5
_KNOTS, _PRIOR_VARIANCE = 5, 100.0
_DGLM_VARIANCES = np.array([25.0, 1.0, 0.25])

Moments = tuple[np.ndarray, np.ndarray]
"""A mean and a variance on the log scale; NaN where there is no forecast."""


def dglm(counts: np.ndarray, covariate: np.ndarray, horizon: int, discount: float) -> Moments:
    """The log mean `horizon` periods after every origin, [series, origin], by the conjugate updates of
    West, Harrison and Migon, "Dynamic generalized linear models and Bayesian forecasting".
    """
    design = covariate[..., None] ** np.arange(3)
    mean, covariance = np.zeros((len(counts), 3)), np.tile(np.diag(_DGLM_VARIANCES), (len(counts), 1, 1))
    means, variances = np.empty((2, len(counts), counts.shape[1] - horizon))
    for period in range(means.shape[1]):
        # Directions that the data never inform would otherwise grow without limit.
        growth = np.sqrt(np.clip(_DGLM_VARIANCES / np.einsum("iaa->ia", covariance), 1.0, 1 / discount))
        # Symmetrised, since discounting would also inflate any asymmetry from rounding.
        covariance = (covariance + covariance.swapaxes(1, 2)) / 2 * (growth[:, None] * growth[:, :, None])
        x, later, count = design[:, period], design[:, period + horizon], counts[:, period]
        pushed = np.einsum("iab,ib->ia", covariance, x)
        level, variance = np.sum(x * mean, axis=1), np.sum(x * pushed, axis=1)
        shape, gain = _inverse_trigamma(variance), pushed / variance[:, None]
        shift = digamma(shape + count) - np.logaddexp(digamma(shape), level)
        mean = mean + gain * np.nan_to_num(shift)[:, None]
        learnt = np.nan_to_num(variance - zeta(2, shape + count))
        covariance = covariance - gain[:, None] * gain[:, :, None] * learnt[:, None, None]
        means[:, period] = np.sum(later * mean, axis=1)
        variances[:, period] = np.einsum("ia,iab,ib->i", later, covariance, later) * (1 + horizon * (1 / discount - 1))
    return np.where(np.cumsum(~np.isnan(counts), axis=1)[:, :-horizon] >= LEAST_COUNTS, means, np.nan), variances


def _inverse_trigamma(value: np.ndarray) -> np.ndarray:
    """Newton's steps on the reciprocal, which is nearly linear."""
    x = (1 + np.sqrt(1 + 4 * value)) / (2 * value)
    for _ in range(4):
        trigamma = zeta(2, x)
        x = x - trigamma * (1 - trigamma / value) / (2 * zeta(3, x))
    return x


def gam(counts: np.ndarray, covariate: np.ndarray, origins: np.ndarray, horizon: int) -> Moments:
    """For one series: natural cubic splines in the covariate and in time, with four degrees of freedom each."""
    time = np.arange(len(counts))
    used = (time <= origins[:, None]) & ~np.isnan(counts)
    design = np.stack([np.ones(used.shape), *_spline(covariate, used), *_spline(time, used)], axis=1)
    return _forecast(design, counts, used, origins + horizon)


def _spline(x: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """For each row of `used`, a basis with equally spaced knots over the range of x[used], and linear beyond it."""
    low, high = np.where(used, x, np.inf).min(axis=1)[:, None], np.where(used, x, -np.inf).max(axis=1)[:, None]
    x = np.where(high - low > 1e-9, (x - low) / (high - low), 0.0)
    ramps = [np.maximum(x - knot, 0) for knot in np.linspace(0, 1, _KNOTS)]
    cubes = [ramp * ramp * ramp for ramp in ramps]
    parts = [(cube - cubes[-1]) / (1 - place / (_KNOTS - 1)) for place, cube in enumerate(cubes[:-1])]
    return [x, *(4 * (part - parts[-1]) for part in parts[:-1])]


def inar(counts: np.ndarray, covariate: np.ndarray, origins: np.ndarray, horizon: int) -> Moments:
    """For one series: the covariate, its square, log(1 + the count `horizon` periods earlier), and that
    lag's own last change. The change lets it carry a rise or fall forward.
    """
    design = autoregression_design(counts[None], covariate[None], horizon)[:, 0]
    used = (np.arange(len(counts)) <= origins[:, None]) & ~np.isnan(counts + design[-1])
    design = np.vstack([design, np.nan_to_num(design[-1:] - lagged(design[-1:], horizon))])
    return _forecast(np.broadcast_to(design, (len(origins), *design.shape)), counts, used, origins + horizon)


def autoregression_design(counts: np.ndarray, covariate: np.ndarray, horizon: int) -> np.ndarray:
    """[column, series, period]. A blank lagged count is replaced by the last one before it, if there is one."""
    return np.stack([np.ones_like(covariate), covariate, covariate**2, last_value(counts, horizon)])


def _forecast(design: np.ndarray, counts: np.ndarray, used: np.ndarray, targets: np.ndarray) -> Moments:
    """Each fit's linear predictor at its target, for design[fit, column, period].

    Coefficients have Normal(0, 10) priors, so that runs of zeros and constant columns have a finite answer.
    """
    wanted = design[np.arange(len(targets)), :, targets]
    x, counts = np.where(used[:, None], design, 0.0), np.where(used, counts, 0.0)
    predictor, ridge = np.log(counts + 0.5), np.eye(x.shape[1]) / _PRIOR_VARIANCE
    moments = np.full((2, len(targets)), np.nan)
    running = np.flatnonzero(used.sum(axis=1) >= LEAST_COUNTS)
    for _ in range(_NEWTON_STEPS):
        if not len(running):
            break
        own, now = x[running], predictor[running]
        mean = used[running] * np.exp(now)
        sides = np.concatenate(
            [own @ (mean * now + counts[running] - mean)[..., None], wanted[running, :, None]], axis=-1
        )
        information = (own * mean[:, None]) @ own.swapaxes(1, 2) + ridge
        solved = np.linalg.solve(information * (1 + 1e-14 * np.eye(len(ridge))), sides)
        change = used[running] * ((solved[:, None, :, 0] @ own)[:, 0] - now)
        predictor[running] = now + np.minimum(change, 3.0)
        # Each fit stops by itself, so its result does not depend on the later origins in its batch.
        done = np.abs(change).max(axis=1) < _TOLERANCE
        moments[:, running[done]] = np.einsum("fa,fas->sf", wanted[running[done]], solved[done])
        running = running[~done]
    return moments[0], moments[1]
