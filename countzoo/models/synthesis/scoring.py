"""Scores of each forecast, for syntheses, agents and baselines alike. Arrays end in [series, target]."""

import numpy as np
from scipy.special import log_ndtr, ndtri

from countzoo.models.synthesis import predict
from countzoo.models.synthesis.agents import naive
from countzoo.models.synthesis.agents.builtin import counting_variance
from countzoo.models.synthesis.panel import Panel
from countzoo.results import scores

BASELINES = {"last_value": naive.last_value, "damped_trend": naive.damped_trend}
_QUANTILE_DRAWS = 1000

Scores = dict[str, np.ndarray]


def of_mixture(
    seed: int, observed: np.ndarray, centre: np.ndarray, variance: np.ndarray, level: float
) -> tuple[Scores, np.ndarray]:
    """For the Poisson-lognormal mixture over the first axis. Also gives the counts drawn from it."""
    moments = [(centre[..., target], variance[..., target]) for target in range(observed.shape[1])]
    # A stream for each period, so that not even the random numbers depend on later data.
    streams = np.random.default_rng(seed).spawn(len(moments))
    draws = np.stack([predict.forecast_counts(rng, *pair) for rng, pair in zip(streams, moments, strict=True)], axis=-1)
    with np.errstate(all="ignore"):
        density = np.column_stack(
            [predict.log_predictive_density(counts, *pair) for counts, pair in zip(observed.T, moments, strict=True)]
        )
    return _of_draws(observed, draws, scores.quantiles(draws, 0.5), density, level), draws


def of_agent(seed: int, observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float) -> Scores:
    """An agent's variance is that of the log count, so the Poisson part comes off before counts are drawn."""
    return of_mixture(seed, observed, mean[None], np.maximum(variance - counting_variance(mean), 0.0)[None], level)[0]


def of_baseline(name: str, panel: Panel, targets: np.ndarray, discount: float, level: float) -> Scores:
    """A normal distribution of log(1 + count), rounded to counts, with the spread of the rule's past errors."""
    centre = BASELINES[name](panel.counts, panel.horizon)
    sd = naive.past_error(panel.counts, centre, panel.horizon, discount)[:, targets]
    centre, observed = centre[:, targets], panel.counts[:, targets]
    probits = ndtri((np.arange(_QUANTILE_DRAWS) + 0.5) / _QUANTILE_DRAWS)[:, None, None]
    draws = np.expm1(centre + sd * probits).round().clip(0)
    low = np.where(observed > 0, (np.log(observed + 0.5) - centre) / sd, -np.inf)
    high = (np.log(observed + 1.5) - centre) / sd
    # Mirrored into the lower tail, where the difference does not round to 0.
    low, high = np.where(low > 0, [-high, -low], [low, high])
    with np.errstate(all="ignore"):
        density = log_ndtr(high) + np.log(-np.expm1(log_ndtr(low) - log_ndtr(high)))
    return _of_draws(observed, draws, np.expm1(centre), density, level)


def _of_draws(observed: np.ndarray, draws: np.ndarray, median: np.ndarray, density: np.ndarray, level: float) -> Scores:
    lower, upper = scores.interval(draws, level)
    with np.errstate(invalid="ignore"):
        crps = np.stack([scores.crps(counts, draws[:, series]) for series, counts in enumerate(observed)])
    return {
        "median": median,
        "lower": lower,
        "upper": upper,
        "error": np.abs(observed - median),
        "coverage": scores.covered(observed, lower, upper),
        "log_score": density,
        "crps": np.where(np.isinf(draws).any(axis=0) & ~np.isnan(observed), np.inf, crps),
        "wis": scores.wis(observed, draws),
    }
