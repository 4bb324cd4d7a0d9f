"""Nested Laplace, and the intervals, probabilities and scores that rest on it."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import countzoo as cz
from benchmarks.real import PUBLISHED, exact_limits, glasgow, new_york, published_model
from countzoo.cli import main
from countzoo.plots import area as plots
from tests.area import maps
from tests.area.support import fires_model, nc_model
from tests.reference import external

pytestmark = pytest.mark.slow


def grid_posterior(data):
    """Of an intercept and sd_area under the default priors, with each area's effect on a grid of its own.

    Gives the grids, their weights, and each area's likelihood[intercept, deviation, effect, area] times the effect's
    prior.
    """
    level = np.log(data["deaths"].sum() / data["births"].sum())
    intercept, deviation = level + np.linspace(-1, 1, 61)[:, None], np.linspace(0.005, 1.595, 80)
    units = np.linspace(-6, 6, 121)
    rates = np.exp(intercept[..., None] + deviation[:, None] * units)
    joint = (
        stats.poisson.pmf(data["deaths"], rates[..., None] * data["births"].to_numpy())
        * (0.1 * stats.norm.pdf(units))[:, None]
    )
    heights = np.log(joint.sum(axis=2)).sum(axis=-1) + stats.norm.logpdf(intercept, level, 2.5) - deviation**2 / 2
    return intercept, deviation, rates, special.softmax(heights), joint


@pytest.fixture(scope="module")
def small():
    data = cz.load_example("nc_sids").head(25)
    return data, nc_model(data, "deaths ~ 1")


def test_nested_laplace_equals_the_posterior_on_a_grid(small):
    (data, model), (intercept, deviation, rates, weights, joint) = small, grid_posterior(small[0])
    posterior = model.sample(10_000, seed=1, sampler="laplace", log_likelihood=False)
    for name, values in (("Intercept", intercept), ("sd_area", deviation)):
        mean = np.sum(weights * values)
        error = np.sqrt(np.sum(weights * (values - mean) ** 2))
        assert posterior.params[name].mean() == pytest.approx(mean, abs=0.04 * error)
        assert posterior.params[name].std() == pytest.approx(error, rel=0.04)
    shares, predicted = weights[..., None, None] * joint / joint.sum(axis=2, keepdims=True), posterior.predict()
    for name, share in (("rate_lower", 0.025), ("rate_upper", 0.975)):
        np.testing.assert_allclose(
            np.sum(shares * (rates[..., None] < predicted[name].to_numpy()), (0, 1, 2)), share, atol=0.005
        )
    above = np.sum(shares * (rates[..., None] > 0.002), (0, 1, 2))
    np.testing.assert_allclose(posterior.exceedance(0.002)["probability"], above, atol=0.02)
    assert posterior.idata.posterior["area_effect"].shape == (4, 10_000, 25) and "r_hat" not in posterior.summary()

    # Leaving an area out divides the weights by its likelihood.
    left_out = -np.log(np.sum(weights[..., None] / joint.sum(axis=2), (0, 1)))
    scores = posterior.loo(pointwise=True)
    np.testing.assert_allclose(scores["elpd_loo"], left_out, atol=0.2)
    assert posterior.loo()["elpd_loo"] == pytest.approx(left_out.sum(), abs=0.4) and scores["reliable"].all()
    densities = stats.poisson.logpmf(data["deaths"], posterior.rate_draws() * data["births"].to_numpy())
    central = stats.poisson.logpmf(data["deaths"], np.exp(np.log(posterior.rate_draws()).mean(axis=0)) * data["births"])
    waic = -2 * np.sum(np.log(np.exp(densities).mean(axis=0)) - densities.var(axis=0))
    expected = [waic, -4 * densities.mean(axis=0).sum() + 2 * central.sum()]
    np.testing.assert_allclose(posterior.criteria()[["waic", "dic"]], expected)


def test_priors_seeds_and_arguments(small):
    model, options = small[1], {"sampler": "laplace", "log_likelihood": False}
    priors = {"sd_area": dist.LogNormal(np.log(0.7), 0.001), "Intercept": dist.Normal(-6.0, 0.001)}
    params = model.sample(seed=1, priors=priors, **options).params
    np.testing.assert_allclose([params.mean(), 1000 * params.std()], [[-6, 0.7], [1, 0.7]], rtol=0.05)
    pd.testing.assert_frame_equal(*(model.sample(50, seed=2, **options).params for _ in range(2)))
    for given, message in (({"priors": {"Intercept": dist.Cauchy()}}, "Normal prior"), ({"warmup": 5}, "no 'warmup'")):
        with pytest.raises(cz.InputError, match=message):
            model.sample(**given, **options)
    with pytest.raises(cz.InputError, match="CountARMA is none"):
        cz.CountARMA("cases ~ 1", cz.load_example("measles_bavaria"), time="t").sample(**options)


def assert_alike(one, other):
    """Means within 0.15 deviations and deviations within 12%, which leaves room for the error of a short NUTS run."""
    for first, second in ((one.params, other.params), (one.rate_draws(), other.rate_draws())):
        assert (np.abs(first.mean(axis=0) - second.mean(axis=0)) < 0.15 * second.std(axis=0)).all()
        assert np.quantile(np.abs(first.std(axis=0) / second.std(axis=0) - 1), 0.95) < 0.12


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*divergences", "ignore:.*effective sample size")
@pytest.mark.study
def test_both_samplers_agree_on_bym2_with_a_trend_and_groups():
    options = {"area_effect": "bym2", "trend_effect": "rw1", "time_effect": "iid", "strata": "age"}
    model = maps.model("y ~ x + (1 | region)", maps.table(ages=2), **options)
    nested, chains = model.sample(seed=1, sampler="laplace"), model.sample(1500, seed=1)
    assert_alike(nested, chains)
    for posterior in (nested, chains):
        effects = posterior.idata.posterior
        np.testing.assert_allclose(effects["area_effect"], effects["spatial_effect"] + effects["unstructured_effect"])
        np.testing.assert_allclose(effects["spatial_effect"].sel(area=["8", "9", "10"]).sum("area"), 0, atol=1e-8)
        assert effects["time_effect"].dims[2:] == ("area", "period") and effects["region_effect"].shape[2:] == (3,)
    assert nested.loo()["elpd_loo"] == pytest.approx(chains.loo()["elpd_loo"], abs=1)


def test_it_warns_where_it_should_not_be_trusted(nc):
    generator = np.random.default_rng(0)
    rare = nc.assign(deaths=generator.poisson(np.exp(generator.normal(-3, 3.5, 100))), births=1)
    with pytest.warns(cz.FitWarning, match="importance weights of .* of the rows.*NUTS"):
        posterior = nc_model(rare).sample(seed=1, sampler="laplace")
    assert "may be inaccurate" in " ".join(posterior.summary().notes)
    separated = nc.assign(nonwhite=1.0 * (nc.index < 10), deaths=nc["deaths"].mask(nc.index < 10, 0))
    with pytest.warns(cz.FitWarning, match="'nonwhite' on one side only"):
        nc_model(separated).sample(seed=1, sampler="laplace")


@pytest.mark.optimised
@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.study
def test_nested_laplace_reproduces_published_posteriors(name):
    external("nyc.csv")
    model, priors = published_model(name)
    params = model.sample(2500, seed=1, sampler="laplace", priors=priors, log_likelihood=False).params
    for parameter, value in PUBLISHED[name].items():
        assert params[parameter].mean() == pytest.approx(value, abs=params[parameter].std() / 3), parameter


def test_new_yorks_intervals_are_given_each_count():
    external("nyc.csv")
    fit = new_york().fit()
    lower, upper = exact_limits(fit)
    for predicted in (fit.predict(level=0.95), fit.bootstrap(200, seed=1).predict()):
        assert np.mean(np.abs((predicted["upper"] - predicted["lower"]) / (upper - lower) - 1) < 0.15) >= 0.95
        np.testing.assert_allclose(
            predicted.loc[predicted["mean"].idxmax(), ["lower", "upper"]].astype(float), [265, 333], rtol=0.01
        )


@pytest.mark.study
def test_a_shared_trend_covers_a_blank_year():
    data = cz.read_table(external("glasgow.csv"))
    blanked = data.assign(observed=data["observed"].mask(data["year"] == 2008))
    total = glasgow(blanked, trend_effect="iid", time_effect="iid").fit().totals("year", level=0.95).iloc[1]
    assert total["lower"] < 21_960 < total["upper"]


def test_intervals_allow_for_an_effect_that_the_fit_did_not_find(nc):
    data = nc.assign(deaths=np.round(nc["births"] * np.exp(-6.85 + 1.9 * nc["nonwhite"])))
    fit, without = nc_model(data).fit(), nc_model(data, area_effect=None).fit()
    assert fit.params["sd_area"] == 0
    wide, narrow = fit.predict(level=0.95), without.predict(level=0.95)
    assert (wide["sd"] > narrow["sd"]).all() and (
        fit.bootstrap(100, seed=1).predict()["sd"] >= 0.999 * wide["sd"]
    ).all()
    design = np.c_[np.ones(100), data["nonwhite"]]
    errors = np.sqrt(np.sum(design @ without.cov.to_numpy() * design, axis=1))
    np.testing.assert_allclose(narrow["sd"] / narrow["mean"], errors, rtol=0.05)


def test_every_result_gives_draws_totals_and_ratios(fit, boot, nc):
    data = nc.assign(half=np.where(nc.index < 50, "north", "south"))
    for result in (fit, boot, fit.posterior):
        rates = result.rate_draws()
        sums = [(rates * nc["births"].to_numpy())[:, rows].sum(axis=1) for rows in (slice(50), slice(50, None))]
        totals = result.totals("half", data, level=0.9)
        np.testing.assert_allclose(totals[["lower", "upper"]], np.quantile(sums, [0.05, 0.95], axis=1).T)
        ratio = sums[1] / sums[0] * nc["births"][:50].sum() / nc["births"][50:].sum()
        found = result.relative_rates("half", data, reference="north").iloc[1]
        np.testing.assert_allclose(found[["ratio", "probability"]].astype(float), [ratio.mean(), np.mean(ratio > 1)])
        assert np.average(result.relative_rates()["ratio"], weights=nc["births"]) == pytest.approx(1)
        np.testing.assert_allclose(result.exceedance(0.002)["probability"], np.mean(rates > 0.002, axis=0))
        np.testing.assert_allclose(np.log(result.rate_ratios().loc["nonwhite"]), [1.889, 1.37, 2.41], atol=0.06)
        assert result.rate_draws(nc.head(3), 10).shape == (10, 3)
    with pytest.raises(cz.InputError, match="reference='west' is not one of 'north', 'south'"):
        fit.relative_rates("half", data, reference="west")
    figure = plots.exceedance(boot, cz.load_example("nc_sids_map"), 0.002)
    np.testing.assert_allclose(
        np.sort(figure.axes[0].collections[0].get_array())[[0, -1]],
        np.sort(fit.exceedance(0.002)["probability"])[[0, -1]],
    )


def test_posteriors_compare(fit):
    table = cz.compare({"effects": fit.posterior, "none": nc_model(area_effect=None).fit().posterior})
    assert table["delta_elpd"].tolist() == [0, pytest.approx(-np.diff(table["elpd_loo"]).item())]
    assert table.loc["none", "p_dic"] == pytest.approx(2, abs=0.2) and table.loc["none", "delta_elpd"] > 2
    with pytest.raises(cz.InputError, match="posteriors alone"):
        cz.compare([fit, fit.posterior])


def test_a_forecast_bootstrap_keeps_its_rows_when_saved(fires, tmp_path):
    later, fit = fires[fires["year"] == 2007].assign(year=2009), fires_model(time_effect=None, trend_effect="rw1").fit()
    boot = fit.bootstrap(40, seed=1, data=later)
    boot.save(tmp_path / "boot.countzoo")
    predicted = cz.load(tmp_path / "boot.countzoo").predict()
    pd.testing.assert_frame_equal(predicted, boot.predict())
    np.testing.assert_allclose(predicted["mean"], fit.posterior.predict(later)["mean"], rtol=0.15)


def test_the_command_takes_the_wider_model(nc, tmp_path, capsys):
    rows = pd.concat([nc.assign(sex="f"), nc.assign(sex="m", deaths=nc["deaths"][::-1].to_numpy() // 3 + nc["deaths"])])
    rows.assign(deaths=rows["deaths"].mask(rows["deaths"].between(1, 2))).to_csv(tmp_path / "rows.csv", index=False)
    words = ["area", tmp_path / "rows.csv", "--formula", "deaths ~ sex + offset(log(births))", "--area", "fips"]
    words += ["--strata", "sex", "--suppressed", 1, 2, "--area-effect", "bym2", "--loo", "--seed", 1]
    words += ["--graph", cz.load_example("nc_sids_map"), "--sample", "--sampler", "laplace", "--threshold", 0.003]
    assert main([*map(str, words), "--totals", "sex", "--out", str(tmp_path / "out")]) == 0
    assert "elpd_loo" in capsys.readouterr().out and (tmp_path / "out" / "exceedance.png").exists()
    posterior = cz.load(tmp_path / "out" / "result.countzoo")
    assert posterior.params.columns[-3:].tolist() == ["sex[T.m]", "sd_area", "share_space"]
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out" / "exceedance.csv")["probability"], posterior.exceedance(0.003)["probability"]
    )
    assert "Rate ratios" in (tmp_path / "out" / "report.html").read_text()
