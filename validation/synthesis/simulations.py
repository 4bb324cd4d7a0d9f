"""Studies on simulated data."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import countzoo as cz
from benchmarks.pages import markdown_table
from validation.calibration import calibrate, covers, interval_coverage, share
from validation.synthesis.problems import (
    Case,
    agent_moments,
    from_prior,
    gaps_between,
    geweke_scores,
    model_of,
    planted,
)


def geweke() -> str:
    cases = {
        "MBPS3": Case("mbps3"),
        "MBPS1": Case("mbps1"),
        "BPS": Case("bps"),
        "MBPS3, explicit evolution": Case("mbps3", 0.1),
        "MBPS1, explicit evolution": Case("mbps1", 0.1),
        "MBPS3, the paper's sampler (size 20)": Case("mbps3", dispersion=20.0),
    }
    scores = {name: geweke_scores(case, 250, 20) for name, case in cases.items()}
    rows = [[name, len(z), f"{z.abs().max():.2f}", z.abs().idxmax()] for name, z in scores.items()]
    return f"""### Joint distribution test

Geweke's test on 10 simulated series of 4 periods, with 4 agents and some blank counts: 250 independent chains start
from the prior and alternate 20 times between a sweep and new counts. Each statistic's mean is compared with its mean
over 2,500 draws from the prior. The discount is 1, at which it is a generative prior and the moves between partitions
are exact. A discount below 1 defines no joint distribution, and neither does MBPS2.

{markdown_table(["Sampler", "Statistics", "Largest absolute z", "For"], rows)}"""


def against_nuts() -> str:
    counts, means, variances, _ = planted(1, 30, 4, 6, 0.2)
    model = model_of(counts, means[:2], variances[:2], evolution=0.05, max_clusters=2, concentration=1.0)
    gibbs, nuts = model.sample(3000, chains=2, thin=3, seed=1), model.sample(3000, 500, 2, sampler="numpyro", seed=1)
    rows = [
        [f"`{name}`", *(f"{value:.3f}" for value in row[:4]), f"{row['z']:.1f}"]
        for name, row in gaps_between(gibbs, nuts).iterrows()
    ]
    gap = (gibbs.co_clustering() - nuts.co_clustering()).abs().to_numpy().max()
    return f"""### Gibbs against NUTS

MBPS3 with `evolution=0.05` on 4 simulated series of 6 periods, with 2 agents and 2 clusters; 6,000 draws from each
sampler. z is the gap between the means in Monte Carlo errors.

{markdown_table(["Parameter", "Mean, Gibbs", "Mean, NUTS", "Deviation, Gibbs", "Deviation, NUTS", "z"], rows)}

The co-clustering probabilities differ by at most {gap:.3f}."""


def planted_clusters() -> str:
    rows, runs = [], 5
    for variant, noise_sd in (("mbps3", 0.1), ("mbps1", 0.0)):
        for level in (10, 5000):
            indices: dict[tuple[str, str], list[float]] = {}
            for seed in range(runs):
                *problem, labels = planted(seed, level, 18, 64, noise_sd)
                model = model_of(*problem, variant=variant, max_clusters=18)
                for sampler in ("gibbs", "plain"):
                    for init in ("one", "separate"):
                        with warnings.catch_warnings():
                            warnings.simplefilter("ignore", cz.FitWarning)
                            posterior = model.sample(20, 20, 1, thin=4, sampler=sampler, init=init, seed=seed)
                        indices.setdefault((sampler, init), []).append(
                            adjusted_rand_score(labels, posterior.clusters())
                        )
            rows.append([variant.upper(), f"{level:,}", *(f"{min(found):.2f}" for found in indices.values())])
    header = [
        "Variant",
        "Counts near",
        "From one",
        "From separate",
        "Paper's sampler, one",
        "Paper's sampler, separate",
    ]
    return f"""### Planted clusters

18 simulated series of 64 periods in 3 clusters, each of which gives the weight 0.7 to one of 4 agents and 0.1 to the
rest. One chain of 160 sweeps, half of them warm-up, starts from one cluster or from 18. The table has the lowest
adjusted Rand index of the representative partition over {runs} data sets.

{markdown_table(header, rows)}"""


def _calibration_run(seed: int, options: dict[str, float], hits: list[float]) -> tuple[dict[str, float], pd.DataFrame]:
    rng = np.random.default_rng(seed)
    moments = agent_moments(rng, 10, 4, 10, 17)
    counts = np.where(np.arange(17) < 16, np.ones((10, 1)), np.nan)
    template = model_of(counts, *moments, concentration=0.1, **options)
    window = template.problem.window()._replace(counts=counts, means=moments[0], variances=moments[1])
    state = from_prior(rng, window, template.problem.kernel())
    drawn = rng.poisson(np.exp(state.log_mean))
    posterior = model_of(counts * drawn, *moments, concentration=0.1, **options).sample(50, 20, 1, seed=seed)
    hits.append(covers(posterior.forecast(), drawn[:, -1]).mean())
    truth = [*state.weights[:, state.labels, -2].mean(axis=1), state.noise_variance[state.labels, -2].mean() ** 0.5]
    return dict(zip(posterior.params, truth, strict=True)), posterior.params


def calibration() -> str:
    parts, runs = [], 300
    for title, options in {"`discount=1`": {"discount": 1.0}, "`evolution=0.02`": {"evolution": 0.02}}.items():
        hits: list[float] = []
        table = calibrate(partial(_calibration_run, options=options, hits=hits), runs)
        parts.append(f"With {title}, 95% intervals for the next counts cover {share(hits)}.\n\n{table}")
    return (
        f"### Simulation-based calibration\n\n{runs} data sets from each generative prior of MBPS3: 10 series "
        "of 16 periods, 4 agents, counts near 10 and `concentration=0.1`. Each has one chain of 50 draws, with the "
        "default thinning.\n\n" + "\n\n".join(parts)
    )


def coverage() -> str:
    rng, runs, replicates = np.random.default_rng(0), 200, 150
    counts = np.where(np.arange(17) < 16, np.ones((10, 1)), np.nan)
    moments = agent_moments(rng, 50, 4, 10, 17)
    template = model_of(counts, *moments)
    truth = pd.Series([0.1, 0.4, 0.3, 0.2, 0.1, 0.2], template.problem.parameters.names)
    weights = truth.to_numpy()[1:5, None, None]
    spread = np.sum(weights**2 * moments[1], axis=0) + truth["sd_noise"] ** 2
    expected = np.exp(truth["Intercept"] + np.sum(weights * moments[0], axis=0) + spread / 2).ravel()

    def run(seed: int) -> tuple[Any, np.ndarray]:
        simulated = template.simulate(truth, seed=seed)["y"].to_numpy(float).reshape(counts.shape)
        return model_of(simulated, *moments).fit(), expected

    return f"""### Coverage of the EM fit's 95% intervals

{runs} simulated data sets of 10 series and 16 periods with counts near 50, each fitted with the defaults and
bootstrapped {replicates} times. The intercept is 0.1, the weights 0.4, 0.3, 0.2 and 0.1, and `sd_noise` 0.2 throughout.

{interval_coverage(run, truth, runs, replicates)}"""
