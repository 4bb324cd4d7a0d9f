"""The susceptible-infected-hospitalised-recovered agent, fitted by power-weighted Poisson likelihood."""

import numpy as np
from scipy.special import expit, logit

from countzoo.models.synthesis.agents.regression import LEAST_COUNTS, Moments

_STEPS = 20
_PRIOR_SD = 2.0
_STEADY_RATES = np.array([0.4, 0.2, 0.2, 0.2])
_NUDGE = 1e-6
_KEPT_PER_HORIZON = 0.25
"""Constant rates describe part of one wave at best. Under the paper's 0.95 the fit trails every turn by weeks."""


def memory(horizon: int) -> int:
    """How many periods a fit looks back."""
    return max(4 * horizon, 10)


def trajectory(parameters: np.ndarray, population: np.ndarray, begun: np.ndarray) -> np.ndarray:
    """H in every period, by one Runge-Kutta step a period once `begun[period]`.

    The parameters are the logits of the rates of infection, admission, recovery and discharge, and the
    logs of the first I and H. S is a share of the population.
    """
    (infection, admission, recovery, discharge), people = expit(parameters[:4]), np.exp(parameters[4:])
    leaving, per_person = admission + recovery, -1 / population

    def slope(state: np.ndarray) -> np.ndarray:
        susceptible, infected, hospitalised = state
        new = infection * infected * susceptible
        return np.array([new * per_person, new - leaving * infected, admission * infected - discharge * hospitalised])

    state, path = np.array([np.exp(people.sum(axis=0) * per_person), *people]), []
    for moving in begun:
        path.append(state[2])
        a = slope(state)
        b = slope(state + a / 2)
        c = slope(state + b / 2)
        state = state + (a + 2 * (b + c) + slope(state + c)) * (moving / 6)
    return np.array(path)


def sihr(stretch: np.ndarray, population: np.ndarray, horizon: int) -> Moments:
    """log H and its variance `horizon` periods after each stretch[period, fit] of counts, by Levenberg-Marquardt.

    H alone does not identify six parameters, so each has a wide normal prior around a steady state.
    """
    padded = np.pad(stretch, ((0, horizon), (0, 0)), constant_values=np.nan)
    seen, counts = ~np.isnan(padded), np.nan_to_num(padded)
    ages = np.maximum(len(stretch) - 1 - np.arange(len(padded)), 0)
    weights = seen * _KEPT_PER_HORIZON ** (ages[:, None] / horizon)
    begun = np.cumsum(seen, axis=0) > 0
    level = np.log(np.sum(weights * counts, axis=0) / (np.sum(weights, axis=0) + 1e-9) + 0.5)
    start = np.array([*np.add.outer(logit(_STEADY_RATES), 0 * level), level, level])
    nudges = _NUDGE * np.eye(6, 7, 1)[..., None]

    def evaluate(parameters: np.ndarray) -> list[np.ndarray]:
        logs = np.log(trajectory(parameters[:, None] + nudges, population, begun) + 1e-3)
        slopes, mean = ((logs[:, 1:] - logs[:, :1]) / _NUDGE).T, np.exp(logs[:, 0])
        offset = (parameters - start) / _PRIOR_SD
        loss = np.sum(weights * (mean - counts * logs[:, 0]), axis=0) + np.sum(offset**2, axis=0) / 2
        gradient = np.einsum("fat,tf->fa", slopes, weights * (mean - counts)) + offset.T / _PRIOR_SD
        information = (slopes * (weights * mean).T[:, None]) @ slopes.swapaxes(1, 2) + np.eye(6) / _PRIOR_SD**2
        return [loss, parameters.T, gradient, information, logs[-1, 0], slopes[..., -1]]

    def solve(information: np.ndarray, damping: np.ndarray | float, side: np.ndarray) -> np.ndarray:
        damped = information * (1 + np.multiply.outer(damping + 1e-13, np.eye(6)))
        return np.linalg.solve(damped, side[..., None])[..., 0]

    best, damping = evaluate(start), np.full(len(level), 0.05)
    for _ in range(_STEPS):
        loss, parameters, gradient, information = best[:4]
        trial = evaluate((parameters - solve(information, damping, gradient).clip(-2, 2)).T)
        better = trial[0] < loss
        best = [np.where(better, new.T, old.T).T for new, old in zip(trial, best, strict=True)]
        damping *= np.where(better, 0.2, 8.0)
    information, mean, slope = best[3:]
    variance = np.sum(slope * solve(information, 0.0, slope), axis=1)
    return np.where(seen.sum(axis=0) >= LEAST_COUNTS, mean, np.nan), variance
