import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpyro import handlers
from scipy import integrate, stats
from sklearn.metrics import adjusted_rand_score

import countzoo as cz
from countzoo.models.synthesis import chain, em, fmpr, gibbs, partition, plain, predict
from tests.lowering import assert_lowers_for_cuda
from tests.synthesis.conftest import briefly
from validation.synthesis.problems import Case, agent_moments, gaps_between, geweke_scores, model_of, planted

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("variant", ["mbps3", "mbps1"])
def test_the_sampler_keeps_the_joint_distribution(variant):
    assert geweke_scores(Case(variant), chains=60, steps=6, length=64).abs().max() < 3.5


def test_gibbs_agrees_with_nuts():
    counts, means, variances, _ = planted(1, 30, 4, 6, 0.2)
    model = model_of(counts, means[:2], variances[:2], evolution=0.05, max_clusters=2, concentration=1.0)
    ours = briefly(model, draws=1500, warmup=50, thin=3, init=dict.fromkeys(model.problem.panel.ids, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cz.FitWarning)
        nuts = model.sample(1000, 200, 1, sampler="numpyro", seed=1)
    gaps = gaps_between(ours, nuts)
    assert gaps["z"].abs().max() < 3.5
    np.testing.assert_allclose(gaps["sd"], gaps["other sd"], rtol=0.15)
    np.testing.assert_allclose(ours.co_clustering(), nuts.co_clustering(), atol=0.1)
    np.testing.assert_allclose(ours.forecast()["mean"], nuts.forecast()["mean"], rtol=0.05)


@pytest.mark.parametrize("init", ["one", "separate"])
@pytest.mark.parametrize("level", [10, 5000])
@pytest.mark.parametrize(("variant", "noise_sd"), [("mbps3", 0.1), ("mbps1", 0.0)])
def test_planted_clusters_are_found(variant, noise_sd, level, init):
    # With three series to a cluster and counts near 10, the agents must differ well for the posterior to be sure.
    *problem, labels = planted(0, level, 10, 64, noise_sd, error=0.6)
    posterior = briefly(model_of(*problem, variant=variant), init=init, draws=15, warmup=15, thin=2)
    assert adjusted_rand_score(labels, posterior.clusters()) >= 0.9
    assert posterior.idata.sample_stats["accepted_weights"].mean() > 0.7


def test_overlapping_errors_make_no_clusters_and_no_false_precision():
    """All series have the same weights, and errors that add up seven shocks, as those of a 7-period forecast do."""
    rng = np.random.default_rng(0)
    means, variances = agent_moments(rng, 2000, 4, 10, 71)
    errors = sliding_window_view(rng.normal(0, 0.1, (10, 77)), 7, axis=1).sum(axis=-1)
    counts = np.where(np.arange(71) < 64, rng.poisson(np.exp(means.mean(axis=0) + errors)), np.nan)
    naive, aware = (model_of(counts, means, variances / 100, horizon=horizon) for horizon in (1, 7))
    found = [briefly(model, draws=30, warmup=15).idata.posterior["clusters"].mean() for model in (naive, aware)]
    assert found[1] < 1.5 < found[0]
    # Without discount or prior, a seventh of the evidence makes standard errors √7 times as large.
    flat = {"max_clusters": 1, "discount": 1.0}
    one, seven = (model.replaced(**flat).fit().se for model in (naive, aware))
    assert seven["weight.a"] / one["weight.a"] == pytest.approx(7**0.5, rel=0.15)


def test_large_counts_have_poisson_variance():
    """A negative binomial of size 1,000 would make the intercept's deviation 2.4 times as large."""
    counts = np.random.default_rng(0).poisson(5000, (10, 64)) * 1.0
    means = np.zeros((4, 10, 64))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Many forecasts", cz.FitWarning)
        model = model_of(counts, means + np.log(5000), means + 1e-9, variant="mbps1", discount=1.0)
        posterior = briefly(model, draws=250, thin=2, init=dict.fromkeys(model.problem.panel.ids, 0))
    log_mean = np.log(posterior.idata.posterior["mean"].to_numpy()[0, :, :, 0].astype(float)).mean(axis=1)
    assert log_mean.std() == pytest.approx(counts.sum() ** -0.5, rel=0.2)
    assert log_mean.mean() == pytest.approx(np.log(counts.mean()), abs=2e-4)


def test_the_other_variants_and_the_regression_mixture_forecast(build):
    backtest = build(covariate="log_cases").backtest(
        "2024-06-17", compare=["bps", "mbps1", "mbps2", "fmpr"], draws=8, warmup=10, chains=1, thin=1, seed=1
    )
    scores = backtest.scores()
    assert list(scores.index[:5]) == ["mbps3", "bps", "mbps1", "mbps2", "fmpr"]
    assert np.isfinite(scores).all(axis=None)
    assert (scores["cape"].iloc[:5] < scores.loc["last_value", "cape"]).all()


def test_mbps2_gives_a_cluster_one_mean(build):
    posterior = briefly(build(variant="mbps2"), init="one", warmup=1)
    labels, means = (posterior.idata.posterior[name].to_numpy()[0, 0] for name in ("cluster", "forecast_mean"))
    assert len(set(labels)) == len(set(means)) < 10
    assert "negative binomial of size 1000" in repr(posterior)


def test_a_chain_depends_on_its_seed_and_number_alone(build, tmp_path):
    model = build()
    one = briefly(model).params
    with ThreadPoolExecutor(1) as pool:
        two = briefly(model, chains=2, executor=pool, checkpoint=tmp_path / "run.npz").params
    pd.testing.assert_frame_equal(one, two.iloc[:8])
    assert not np.allclose(one, two.iloc[8:])
    pd.testing.assert_frame_equal(briefly(model, chains=2, seed=None, checkpoint=tmp_path / "run.npz").params, two)
    with pytest.raises(cz.InputError, match="other data, settings"):
        briefly(model, chains=2, thin=2, checkpoint=tmp_path / "run.npz")


def test_priors_are_replaced_by_name(build):
    priors = {"weight.sihr": dist.Normal(-0.3, 1e-4), "noise_precision": dist.Gamma(1e5, 1e5 * 0.4**2)}
    estimate = briefly(build(), priors=priors, init="em").params.mean()
    assert estimate[["weight.sihr", "sd_noise"]].tolist() == pytest.approx([-0.3, 0.4], abs=0.01)
    with pytest.raises(cz.InputError, match="must be a Normal"):
        briefly(build(), priors={"Intercept": dist.Cauchy()})


def test_short_chains_warn(build):
    with pytest.warns(cz.FitWarning, match="effective sample size is below 100"):
        build().sample(10, 5, 1, thin=1, seed=1)


def test_the_program_draws_counts(model):
    def trace():
        sites = handlers.trace(handlers.seed(model.program, 0)).get_trace(observe=False)
        return {name: site["value"] for name, site in sites.items()}

    shapes = jax.eval_shape(trace)
    assert shapes["response"].shape == (model.n_observed,)
    assert {"Intercept", "weight.gam", "sd_noise"} < set(shapes)


@pytest.mark.parametrize(
    ("count", "centre", "variance"), [(0, 1, 1), (3, 0, 0.2), (5000, 3, 0.5), (2, 9, 1e-3), (7, 2, 0)]
)
def test_predictive_density_against_integration(count, centre, variance):
    grid = np.linspace(-10, 12, 400_001)
    joint = stats.poisson.logpmf(count, np.exp(grid)) + stats.norm.logpdf(grid, centre, variance**0.5 or 1)
    exact = np.log(integrate.trapezoid(np.exp(joint - joint.max()), grid)) + joint.max()
    exact = exact if variance else stats.poisson.logpmf(count, np.exp(centre))
    found = predict.log_predictive_density(np.array([count]), np.array([[centre]]), np.array([[variance]]))
    assert found[0] == pytest.approx(exact, abs=1e-4)


def test_a_mean_that_overflows_is_flagged(model):
    drawn = predict.draw_counts(np.random.default_rng(0), np.array([1.0, 50.0, 800.0, np.nan]), np.zeros(4))
    assert np.isfinite(drawn[0]) and np.isposinf(drawn[1:3]).all() and np.isnan(drawn[3])
    with pytest.raises(cz.InputError, match="overflows"):
        model.simulate(dict.fromkeys(model.problem.parameters.names, 9.0))


def test_kernels_lower_for_cuda(fit, x64):
    window, key, labels = fit.model.problem.window(), np.uint32([0, 1]), np.zeros(10, np.int32)
    state, rough, count = fit.model.problem.kernel().start(0, window, labels), chain._rough(window), np.int32(1)
    assert_lowers_for_cuda(gibbs.advance, key, state, rough, labels, window, np.int32([0, 2]), clustered=True)
    assert_lowers_for_cuda(partition.regroup, key, labels, rough, window.prior, count, clusters=10)
    assert_lowers_for_cuda(plain.advance, key, state, window, count, np.float64(1000), clustered=True, shared=True)
    assert_lowers_for_cuda(jax.jit(em.replicate), key, fit.job(None, None).shared)
    data = fmpr.Data(window.means, window.counts, window.observed, np.float64(0.01))
    assert_lowers_for_cuda(fmpr.sample, key, labels, data, clusters=10)
