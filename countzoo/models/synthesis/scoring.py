"""Scores of each forecast, for syntheses and agents alike. Arrays end in [series, target]."""

import numpy as np

from countzoo.forecasting.backtest import Scores, scores_of
from countzoo.models.synthesis import predict
from countzoo.models.synthesis.agents.builtin import counting_variance
from countzoo.results import scores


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
    return scores_of(observed, draws, scores.quantiles(draws, 0.5), density, level), draws


def of_agent(seed: int, observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float) -> Scores:
    """An agent's variance is that of the log count, so the Poisson part comes off before counts are drawn."""
    return of_mixture(seed, observed, mean[None], np.maximum(variance - counting_variance(mean), 0.0)[None], level)[0]
