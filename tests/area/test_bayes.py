import subprocess
import sys

import arviz
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

import countzoo as cz
from countzoo.models.area.posterior import AreaPosterior
from tests.area.support import nc_model
from tests.area.test_correlated import PARAMS, TINY, covariances, tiny_model

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:Areas without neighbours", "ignore::UserWarning:arviz"),
]


@pytest.fixture(scope="module")
def post():
    return nc_model().sample(seed=1)


@pytest.fixture(scope="module")
def exact():
    """Posterior means and deviations on a grid, under the documented priors."""
    nc = cz.load_example("nc_sids")
    x = ((nc["nonwhite"] - nc["nonwhite"].mean()) / nc["nonwhite"].std(ddof=0)).to_numpy()
    level, slope, sd = (
        axis.ravel()
        for axis in np.meshgrid(np.linspace(-6.55, -6, 15), np.linspace(0.12, 0.66, 15), np.linspace(0.01, 0.59, 30))
    )
    points, weights = np.polynomial.hermite_e.hermegauss(30)
    log_posterior = (
        stats.norm.logpdf(level, np.log(667 / nc["births"].sum()), 2.5) + stats.norm.logpdf(slope, 0, 2.5) - sd**2 / 2
    )
    for value, deaths, births in zip(x, nc["deaths"], nc["births"], strict=True):
        log_mean = (np.log(births) + level + slope * value)[:, None] + sd[:, None] * points
        log_posterior += special.logsumexp(deaths * log_mean - np.exp(log_mean), b=weights, axis=1)
    slope = slope / nc["nonwhite"].std(ddof=0)
    values, shares = np.array([level - slope * nc["nonwhite"].mean(), slope, sd]), special.softmax(log_posterior)
    return values @ shares, np.sqrt(values**2 @ shares - (values @ shares) ** 2)


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_default_sampling_mixes_and_matches_the_exact_posterior(post, exact, sampler):
    result = post if sampler == "numpyro" else nc_model().sample(seed=1, sampler=sampler)
    summary = result.summary()
    assert summary["r_hat"].max() <= 1.01 and not result.idata.sample_stats["diverging"].any()
    assert (np.abs(summary["estimate"] - exact[0]) < 4 * summary["se"] / np.sqrt(summary["ess_bulk"])).all()
    np.testing.assert_allclose(summary["se"], exact[1], rtol=0.08)


def test_the_variational_fit_is_close(exact):
    summary = nc_model().sample(seed=1, sampler="variational").summary()
    assert (np.abs(summary["estimate"] - exact[0]) < 0.2 * exact[1]).all()
    np.testing.assert_allclose(summary["se"], exact[1], rtol=0.2)


def test_arviz_reads_the_result(post, fit, nc):
    assert {"Intercept", "nonwhite", "sd_area", "area_effect[37009]"} <= set(arviz.summary(post.idata).index)
    loo = arviz.loo(post.idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(fit.loglik - 3, abs=3)
    assert list(post.idata.observed_data["row"].to_numpy()) == list(nc["fips"].astype(str))
    np.testing.assert_allclose(post.predict()["rate"], fit.predict()["rate"], rtol=0.04)


def test_priors_are_in_the_users_units_and_poor_chains_warn():
    priors = {"nonwhite": dist.Normal(5, 0.05), "Intercept": dist.Uniform(-8.5, -8), "sd_area": dist.HalfNormal(2)}
    with pytest.warns(cz.FitWarning, match="effective sample size"):
        post = nc_model().sample(50, 100, 2, seed=1, priors=priors, predictive=True)
    assert post.params["nonwhite"].mean() == pytest.approx(5, abs=0.15)
    assert post.params["Intercept"].between(-8.5, -8).all()
    assert float(post.idata.prior["nonwhite"].std()) == pytest.approx(0.05, rel=0.4)
    assert post.idata.prior_predictive["response"].shape == (1, 50, 100)
    assert float(post.idata.posterior_predictive["response"].sum("row").mean()) == pytest.approx(667, rel=0.1)
    with pytest.raises(cz.InputError, match="Did you mean 'sd_area'"):
        nc_model().sample(priors={"sd_are": dist.HalfNormal(1)})
    with pytest.raises(cz.InputError, match="must lie between 0 and inf"):
        nc_model().sample(priors={"sd_area": dist.Normal(0, 1)})


def test_arviz_may_be_imported_before_numpyro():
    imports = "import arviz, numpyro.distributions, countzoo.inference.samplers.target"
    subprocess.run([sys.executable, "-c", f"{imports}; numpyro.factor('x', 1.0)"], check=True)


def test_divergences_and_disagreeing_chains_warn(post):
    groups = {"posterior": {name: post._groups["posterior"][name] + np.arange(4)[:, None] for name in post.params}}
    groups["sample_stats"] = {"diverging": np.arange(4000).reshape(4, -1) < 7}
    with pytest.warns(cz.FitWarning, match="7 divergences.*R-hat is above 1.01"):
        AreaPosterior(post.model, 1, post.settings, groups).announced()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("effects", [("sar", "ar1"), ("iid", "iid"), (None, "ar1"), ("sar", None)])
def test_the_program_is_the_stated_model(effects):
    """At fixed parameters, its log density differs from the dense joint density by a constant."""
    model = tiny_model(*effects)
    params = {name: PARAMS[name] for name in model.problem.parameters.names}
    given = handlers.substitute(
        model.program, {name.replace("Intercept", "Intercept.inner"): value for name, value in params.items()}
    )
    grid = pd.DataFrame(
        [(area, year) for area in model.problem.own.grid.areas for year in (1, 2, 5)], columns=["area", "year"]
    )
    by_area, by_time = covariances(grid, params)
    rows = grid.reset_index().merge(TINY)

    @jax.jit
    def evaluate(key):
        sites = handlers.trace(handlers.seed(given, key)).get_trace()
        values = {name: site["value"] for name, site in sites.items() if site["type"] != "plate"}
        return log_density(given, (), {}, values)[0], values

    gaps = []
    for seed in range(3):
        density, values = jax.device_get(evaluate(jax.random.key(seed)))
        dense, effect = 0, np.zeros(len(grid))
        if effects[0]:
            dense += stats.multivariate_normal.logpdf(values["area_effect"], cov=by_area[::3, ::3])
            effect += np.repeat(values["area_effect"], 3)
        if effects[1]:
            dense += stats.multivariate_normal.logpdf(values["time_effect"].ravel(), cov=by_time)
            effect += values["time_effect"].ravel()
        gaps.append(density - dense - stats.poisson.logpmf(rows["count"], np.exp(0.1 + effect[rows["index"]])).sum())
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)


def test_posterior_forecasts_and_gaps_follow_the_autoregression():
    model, size = tiny_model(None, "ar1"), (1, 40_000)
    draws = {name: np.full(size, PARAMS[name]) for name in model.problem.parameters.names}
    draws["time_effect"] = np.broadcast_to([0.3, 1.0, -0.5], (*size, 6, 3))
    rows = pd.DataFrame({"area": list("AAAAAZ"), "year": [0, 3, 4, 6, 8, 2]})
    predicted = AreaPosterior(model, 1, {}, {"posterior": draws}).predict(rows)
    known = pd.DataFrame({"area": "A", "year": [1, 2, 5]})
    covariance = covariances(pd.concat([known, rows.replace("Z", "B")]), PARAMS)[1]
    gain = covariance[3:, :3] @ np.linalg.inv(covariance[:3, :3])
    variance = np.diag(covariance[3:, 3:] - gain @ covariance[:3, 3:])
    np.testing.assert_allclose(predicted["mean"], np.exp(0.1 + gain @ [0.3, 1.0, -0.5] + variance / 2), rtol=0.012)
