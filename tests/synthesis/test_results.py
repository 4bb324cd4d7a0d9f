import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import countzoo as cz
from countzoo.cli import main
from countzoo.data.examples import example_path
from countzoo.models.synthesis import em
from countzoo.plots import synthesis as plots
from tests.synthesis.conftest import COLUMNS, briefly
from tests.synthesis.epidemic import simulated_epidemic
from validation.synthesis.problems import agent_moments, model_of

pytestmark = pytest.mark.slow

TRUTH = {"Intercept": 0.2, "weight.a": 0.5, "weight.b": 0.3, "weight.c": 0.2, "weight.d": -0.05, "sd_noise": 0.2}


def test_the_example_is_what_its_code_makes():
    written = pd.read_csv(io.StringIO(simulated_epidemic().to_csv(index=False)))
    pd.testing.assert_frame_equal(written, pd.read_csv(example_path("simulated_epidemic")))


def test_em_without_latent_variance_is_a_poisson_regression():
    rng = np.random.default_rng(0)
    means, _ = agent_moments(rng, 200, 4, 10, 65)
    counts = np.where(
        np.arange(65) < 64, rng.poisson(np.exp(0.1 + np.tensordot([0.4, 0.3, 0.2, 0.1], means, 1))), np.nan
    )
    fit = model_of(counts, means, 0 * means, variant="mbps1", discount=1.0).fit()
    glm = sm.GLM(counts[:, :64].ravel(), sm.add_constant(means[..., :64].reshape(4, -1).T), sm.families.Poisson()).fit()
    assert fit.status == "converged" and fit.clusters().nunique() == 1
    # The prior moves the mode by a small share of a standard error.
    assert (np.abs(fit.params.to_numpy() - glm.params) < 0.05 * glm.bse).all()
    np.testing.assert_allclose(fit.se, glm.bse, rtol=0.02)
    assert (fit.loglik, fit.aic) == pytest.approx((glm.llf, glm.aic), abs=0.01)


def test_em_recovers_simulated_weights():
    moments = agent_moments(np.random.default_rng(1), 20, 4, 10, 65)
    template = model_of(np.where(np.arange(65) < 64, np.full((10, 1), 20), np.nan), *moments, discount=1.0)
    study = template.study(TRUTH, runs=8, seed=1)
    assert (study["failed"] == 0).all() and (study["bias"].abs() < 4 * study["bias_mcse"]).all()
    assert study["coverage"].mean() >= 0.85


@pytest.mark.reference
def test_fit_and_posterior_agree_on_the_example(fit, posterior):
    for result in (fit, posterior):
        assert result.clusters().to_dict() == {name: 1 if "City" in name else 2 for name in result.clusters().index}
    summary = posterior.summary()
    assert list(summary.index) == list(fit.params.index)
    assert ((fit.params - summary["estimate"]).abs() < summary["se"]).all()
    np.testing.assert_allclose(fit.predict()["mean"], posterior.predict()["mean"], rtol=0.1)
    assert fit.residuals().std() == pytest.approx(1, abs=0.3)


def test_posterior_tables(posterior, agents):
    idata, forecast = posterior.idata, posterior.forecast()
    assert idata.posterior["cluster"].shape == (2, 60, 10)
    assert idata.log_likelihood["response"].shape == idata.posterior_predictive["response"].shape == (2, 60, 580)
    assert stats.spearmanr(idata.posterior_predictive["response"][0, 0], idata.observed_data["response"])[0] > 0.9
    assert (forecast["week"] == "2024-07-08").all() and (forecast["lower"] < forecast["upper"]).all()
    np.testing.assert_allclose(
        posterior.weights().groupby("region").last().iloc[:, 1:-1].mean(), posterior.params.mean()[:-1]
    )
    assert list(posterior.r_squared(paired=True))[2:4] == ["dglm:gam", "dglm:inar"]
    assert posterior.r_squared().iloc[:, 2:].stack().between(0, 1).all()
    factors = posterior.factors().merge(agents.query("agent == 'gam'"))
    assert np.corrcoef(factors["gam"], factors["mean"])[0, 1] > 0.99


def test_rows_keep_their_order_and_do_not_change_the_fit(build, data, fit):
    shuffled = data.sample(frac=1, random_state=0)
    other = build(shuffled).fit()
    pd.testing.assert_series_equal(other.params, fit.params)
    pd.testing.assert_frame_equal(other.predict(), fit.predict().loc[shuffled.index])
    pd.testing.assert_frame_equal(fit.predict(data.iloc[[50]]), fit.predict().iloc[[50]])
    assert fit.predict()["mean"].isna().tolist() == (data["week"] < "2023-05-29").tolist()


def test_blank_counts_and_absent_rows_are_the_same(build, data):
    gone = data.index.isin([30, 31, 510])
    blank, absent = build(data.assign(inpatients=data["inpatients"].mask(gone))).fit(), build(data[~gone]).fit()
    assert blank.loglik == absent.loglik and blank.model.n_observed == 577
    assert blank.predict()["mean"][gone].notna().all() and "add nothing: 3" in " ".join(blank.summary().notes)
    assert blank.simulate(seed=1)["inpatients"].isna().sum() == 13


@pytest.mark.filterwarnings("ignore:Many forecasts")
def test_a_series_of_zeros_and_one_that_starts_late(data):
    counts = data["inpatients"].mask(data["region"] == "Rural A", data["inpatients"] * 0)
    late = (data["region"] == "City A") & (data["week"] < "2023-10-01")
    model = cz.Synthesis(data.assign(inpatients=counts)[~late], **COLUMNS, agents=["dglm", "gam", "inar", "trend"])
    assert model.fit().status == "converged"
    forecast = briefly(model, warmup=20).forecast().set_index("region")
    assert np.isfinite(forecast[["mean", "upper"]]).all(axis=None) and forecast.loc["Rural A", "upper"] <= 2


def test_bootstrap_centres_on_the_fit(fit, tmp_path):
    boot = fit.bootstrap(5, seed=1)
    assert (boot.status == "converged").all()
    assert ((boot.params.mean() - fit.params).abs() < 2.5 * fit.se).all()
    predictions = boot.predict()
    assert predictions["mse"].isna().equals(predictions["mean"].isna()) and predictions["rrmse"].median() < 0.1
    boot.save(tmp_path / "boot")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "boot").predict(), predictions)


def test_a_fit_that_stops_early_says_so(build, monkeypatch):
    solve = em.maximise
    monkeypatch.setattr(em, "maximise", lambda *arguments: solve(*arguments)._replace(status=2))
    with pytest.warns(cz.FitWarning, match="FAILED"):
        assert build().fit().status == "step_limit"


@pytest.mark.parametrize("name", ["fit", "posterior", "backtest"])
def test_results_save_and_load(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "saved")
    loaded = cz.load(tmp_path / "saved")
    assert repr(loaded) == repr(result)
    for table in ("predict", "weights", "forecast", "hubverse", "r_squared", "details"):
        if hasattr(result, table):
            pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(result, table)())


def test_figures_show_the_results(posterior, backtest, fit):
    import geopandas
    import shapely

    names = list(fit.clusters().index)
    shapes = geopandas.GeoDataFrame({"region": names}, geometry=[shapely.box(x, 0, x + 1, 1) for x in range(10)])
    assert "Map of the clusters" in [section.heading for section in plots.sections(posterior, shapes)]
    np.testing.assert_array_equal(plots.cape(backtest).axes[0].lines[0].get_ydata(), backtest.cape()["mbps3"])
    assert plots.forecasts(fit, ["Rural B"]).axes[0].get_title() == "Rural B"
    with pytest.raises(cz.InputError, match="needs a backtest"):
        plots.cape(fit)


def test_the_command_writes_a_backtest(agents, tmp_path, capsys):
    agents.to_csv(tmp_path / "own.csv", index=False)
    columns = [word for name, value in COLUMNS.items() for word in (f"--{name}", value)]
    command = ["synthesis", str(example_path("simulated_epidemic")), *columns, "--agents", str(tmp_path / "own.csv")]
    sizes = ["--draws", "5", "--warmup", "5", "--chains", "1", "--seed", "1"]
    assert main([*command, "--first", "2024-06-24", *sizes, "--out", str(tmp_path / "out")]) == 0
    assert "damped_trend" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "out" / "predictions.csv")) == 20
    assert "Cumulative error" in (tmp_path / "out" / "report.html").read_text()
    assert main([*command, "--first", "2031-01-06"]) == 2
    assert "the last count" in capsys.readouterr().err
