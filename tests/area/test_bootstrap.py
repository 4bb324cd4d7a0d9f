import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countzoo as cz
from countzoo.cli import main
from countzoo.cli.area import demo_arguments
from tests.area.support import fixed, nc_model

pytestmark = pytest.mark.slow


def test_replicates_centre_on_the_estimate(fit):
    boot = fit.bootstrap(8000, seed=1)
    summary = boot.summary()
    assert (summary["bias"].abs() < [0.1, 0.1, 0.4] * fit.se).all()
    np.testing.assert_allclose(summary["se"][:2], fit.se[:2], rtol=0.06)
    assert ((summary["lower"] < fit.params) & (fit.params < summary["upper"])).all()
    assert set(boot.status) == {"converged", "boundary"}


def test_prediction_intervals_cover_new_simulated_rates(fit, boot, nc):
    generator, predicted = np.random.default_rng(5), boot.predict()
    ratios = predicted[["rate_lower", "rate_upper"]].div(predicted["rate"], axis=0).to_numpy().T
    synthetic, covered = fit.predict(kind="synthetic")["rate"].to_numpy(), []
    for _ in range(60):
        truth = synthetic * np.exp(fit.params["sd_area"] * generator.normal(size=100))
        rates = nc_model(nc.assign(deaths=generator.poisson(nc["births"] * truth))).fit().predict()["rate"].to_numpy()
        covered.append((rates * ratios[0] <= truth) & (truth <= rates * ratios[1]))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)


def test_intervals_cover_with_few_areas(fit, nc):
    generator, exposure = np.random.default_rng(0), nc["births"].where(nc.index < 30, 0)
    synthetic, covered = fit.predict(kind="synthetic")["rate"], []
    for seed in range(40):
        truth = synthetic * np.exp(fit.params["sd_area"] * generator.normal(size=100))
        refit = nc_model(nc.assign(births=exposure, deaths=generator.poisson(exposure * truth))).fit()
        table = refit.bootstrap(100, seed=seed).predict()
        covered.append(truth.between(table["rate_lower"], table["rate_upper"])[:30])
    assert np.mean(covered) > 0.9


def test_the_double_bootstrap_adds_to_the_single_one(fit, nc, tmp_path):
    single, double = (fit.bootstrap(400, seed=1, double=flag) for flag in (False, True))
    pd.testing.assert_frame_equal(double.params, single.params, rtol=1e-8)
    pd.testing.assert_frame_equal(double.totals(), single.totals())
    assert double.predict()["mse"].sum() / single.predict()["mse"].sum() == pytest.approx(1.1, abs=0.09)
    double.save(tmp_path / "double.countzoo")
    loaded = cz.load(tmp_path / "double.countzoo")
    assert "double bootstrap" in repr(loaded) and "double bootstrap" not in repr(single)
    pd.testing.assert_frame_equal(loaded.predict(nc[::-1])[::-1], double.predict(), rtol=1e-6)
    command = ["area", *map(str, demo_arguments()[:7]), "--bootstrap", "400", "--seed", "1", "--double"]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "predictions.csv")["mse"], double.predict()["mse"])
    with pytest.raises(cz.InputError, match="with a random effect"):
        nc_model(area_effect=None).fit().bootstrap(10, double=True)


def test_a_double_bootstrap_of_very_few_events_keeps_its_replicates_and_stays_finite(nc):
    # With four events, both levels often have the same total, or none.
    data = nc.assign(births=np.where(nc.index < 10, 1, 0), deaths=[1, 0, 0, 1, 0, 1, 0, 0, 1, 0] + [0] * 90)
    fit = cz.AreaPoisson("deaths ~ 1", data, area="fips", exposure="births").fit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*refits failed", cz.FitWarning)
        single, double = (fit.bootstrap(400, seed=1, double=flag, kind="synthetic") for flag in (False, True))
    pd.testing.assert_series_equal(double.status, single.status)
    widths = [np.log(table["rate_upper"] / table["rate_lower"]) for table in (single.predict(), double.predict())]
    # No replicate's scale is 0, so the bootstrap-t stays finite.
    assert np.isfinite(widths[1]).all() and (widths[1] > widths[0]).all()
    assert "found no random effect" in repr(double)


def test_a_replicate_depends_on_the_seed_and_its_number_alone(fit, boot):
    pd.testing.assert_frame_equal(fit.bootstrap(30, seed=1, batch_size=7).params, boot.params[:30], rtol=1e-8)
    assert not np.allclose(fit.bootstrap(30, seed=2).params, boot.params[:30])


def test_memory_does_not_grow_with_replicates_times_rows(fit, boot):
    assert max(array.size for array in boot._arrays.values()) <= 100 * 100
    exact, sketched = (fit.bootstrap(2000, seed=1, keep=keep, kind="synthetic").predict() for keep in (True, False))
    np.testing.assert_allclose(sketched[["lower", "upper"]], exact[["lower", "upper"]], rtol=0.015)
    np.testing.assert_allclose(sketched["mse"], exact["mse"])


def test_sparse_data_keep_boundary_refits_and_count_failures(nc):
    # Ten areas with a mean count of 0.5; the other rows have no exposure.
    data = nc.assign(births=np.where(np.arange(100) < 10, 1, 0), deaths=[1, 0, 0, 1, 0, 2, 0, 0, 1, 0] + [0] * 90)
    model = nc_model(data)
    boot = fixed(model, {"Intercept": np.log(0.5), "nonwhite": 0, "sd_area": 0.1}).bootstrap(200, seed=1)
    counts = boot.status.value_counts()
    assert counts.sum() == 200 and counts["boundary"] > 100
    assert boot.params[boot.status == "boundary"].notna().all(axis=None)
    with pytest.warns(cz.FitWarning, match="far from normal"):
        assert (boot.predict()["mse"] >= 0).all()
    with pytest.warns(cz.FitWarning, match=r"refits failed .* non_finite"):
        sparser = fixed(model, {"Intercept": np.log(0.1), "nonwhite": 0, "sd_area": 0.1}).bootstrap(200, seed=1)
    assert sparser.params[sparser.status == "non_finite"].isna().all(axis=None)


def test_zero_variance_test_agrees_with_the_likelihood_ratio(fit, nc):
    assert fit.test("sd_area", 999, seed=1)["p_value"] < 0.01
    model = nc_model(area_effect=None)
    for seed in range(3):
        data = model.simulate(fit.params[:2], seed=seed)
        null, full = nc_model(data, area_effect=None).fit(), nc_model(data).fit()
        outcome = full.test("sd_area", 999, seed=1)
        if full.params["sd_area"] == 0:
            assert outcome["p_value"] == 1
        else:
            assert outcome["p_value"] == pytest.approx(stats.chi2.sf(2 * (full.loglik - null.loglik), 1) / 2, abs=0.17)


def test_scenario_changes_and_their_intervals(fit, boot, nc):
    changed = nc.assign(nonwhite=np.where(nc.index < 60, 0.9 * nc["nonwhite"], nc["nonwhite"])).sample(
        frac=1, random_state=0
    )
    table = boot.scenario(changed, fdr=0.05).sort_index()
    factor = np.exp(-0.1 * fit.params["nonwhite"] * nc["nonwhite"]) - 1
    np.testing.assert_allclose(table["change"][:60], (fit.predict()["mean"] * factor)[:60])
    assert (table["lower"] < table["change"])[:60].all() and (table["change"] < table["upper"])[:60].all()
    assert table["significant"][:60].mean() > 0.9
    assert (table.loc[60:, ["change", "lower", "upper", "significant"]] == 0).all(axis=None)
    np.testing.assert_allclose(table["p_adjusted"][:60], stats.false_discovery_control(table["p_value"][:60]))
    with pytest.raises(cz.InputError, match="99999"):
        boot.scenario(nc.head(1).assign(fips=99999))


def test_totals_and_benchmarks(fit, boot, nc):
    total = boot.totals()
    assert total["mean"].item() == pytest.approx(fit.predict()["mean"].sum())
    # The estimates add up to the observed total, so its error is Poisson.
    assert total["mse"].item() == pytest.approx(nc["deaths"].sum(), rel=0.1)
    data = nc.assign(half=np.where(nc.index % 2, "odd", "even"))
    scaled = fit.benchmark({"odd": 300, "even": 400}, by="half", data=data)
    assert scaled.groupby(data["half"])["mean"].sum().to_dict() == pytest.approx({"odd": 300, "even": 400})
    assert fit.totals("half", data)["half"].tolist() == ["even", "odd"]
    exact = boot.benchmark(nc["deaths"].sum())
    assert 0.8 < exact["mse"].sum() / boot.predict()["mse"].sum() < 1
    with pytest.raises(cz.InputError, match="no known total for 'even'"):
        fit.benchmark({"odd": 300}, by="half", data=data)
