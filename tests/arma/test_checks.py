import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import countzoo as cz
from tests.arma.support import TRUTH, by_the_paper, count_law, full_model, model


def test_predictions_residuals_and_measures_follow_their_definitions(fit, data):
    mean, extra, log_mass = by_the_paper(data, fit.params)
    counts, dispersion, overall = data["cases"].to_numpy(), fit.params["dispersion"], mean * (1 - extra)
    law = count_law(mean, dispersion)
    expected = np.column_stack([data["t"], overall, mean, extra, extra + (1 - extra) * law.pmf(0)])
    assert fit.predict()[["t", "mean", "count_mean", "p_extra_zero", "p_zero"]].to_numpy() == pytest.approx(expected)
    static = fit.params.where(~fit.params.index.str.contains("ar|ma"), 0)
    assert fit.predict(kind="regression")["count_mean"].to_numpy() == pytest.approx(by_the_paper(data, static)[0])

    pearson = (counts - overall) / np.sqrt(overall * (1 + mean * extra + mean / dispersion))
    deviance = 2 * np.sum(count_law(counts, dispersion).logpmf(counts) - log_mass)
    assert fit.residuals().to_numpy() == pytest.approx(pearson)
    assert (fit.residuals("deviance") ** 2).sum() == pytest.approx(deviance)
    assert fit.goodness().to_dict() == pytest.approx(
        {
            "loglik": log_mass.sum(),
            "aic": 18 - 2 * log_mass.sum(),
            "bic": 9 * np.log(156) - 2 * log_mass.sum(),
            "deviance": deviance,
            "pearson_chi2": np.sum(pearson**2),
            "df": 147,
            "mse": np.mean((counts - overall) ** 2),
            "mad": np.mean(np.abs(counts - overall)),
        }
    )
    found = fit.zero_detection([2.5]).loc[2.5].tolist()
    assert found == pytest.approx([np.mean(overall[counts == 0] < 2.5), np.mean(overall[counts > 0] >= 2.5)])

    upto = extra + (1 - extra) * law.cdf(counts)
    below = upto - np.exp(log_mass)
    shares = stats.norm.cdf(fit.residuals("quantile", seed=1))
    assert np.all((below - 1e-9 <= shares) & (shares <= upto + 1e-9))
    spread = below + np.exp(log_mass) * np.linspace(0.0005, 0.9995, 1000)[:, None]
    assert fit.pit(5)["density"].to_numpy() == pytest.approx(np.histogram(spread, 5, (0, 1), density=True)[0], abs=2e-3)


def test_autocorrelations_agree_with_statsmodels(fit):
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.stattools import acf, pacf

    ours, residuals = fit.autocorrelation(10), fit.residuals().to_numpy()
    assert ours["acf"].to_numpy() == pytest.approx(acf(residuals, nlags=10)[1:])
    assert ours["pacf"].to_numpy() == pytest.approx(pacf(residuals, 10, "ldb")[1:])
    theirs = acorr_ljungbox(residuals, 10, model_df=2).to_numpy()
    assert ours[["ljung_box", "p_value"]].to_numpy() == pytest.approx(theirs, nan_ok=True)


def test_wald_tests(fit):
    assert fit.wald_test("ma2")["p_value"] == pytest.approx(fit.summary().loc["ma2", "p_value"])
    matrix = np.zeros((2, 9))
    matrix[0, [3, 4]], matrix[1, 6] = (1, 2), 1
    gap = matrix @ fit.params - [0.5, 0]
    statistic = gap @ np.linalg.inv(matrix @ fit.cov.to_numpy() @ matrix.T) @ gap
    for hypothesis in (
        "ar1 + 2 * ma2 = 0.5, zero.cos52 = 0",
        ["ar1 = 0.5 - 2 * ma2", "zero.cos52"],
        (matrix, [0.5, 0]),
    ):
        assert cz.wald_test(fit, hypothesis).tolist() == pytest.approx([statistic, 2, stats.chi2.sf(statistic, 2)])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("ar7 = 0", "not a set of linear"),
        ("ar1 * ma2 = 0", "not a set of linear"),
        ("", "not a set of linear"),
        (np.ones((1, 3)), "not a set of linear"),
        ("ar1 = 0, 2 * ar1 = 1", "repeat or contradict"),
        ("dispersion", "boundary"),
    ],
)
def test_bad_hypotheses_are_refused(fit, hypothesis, message):
    with pytest.raises(cz.InputError, match=message):
        fit.wald_test(hypothesis)


def test_likelihood_ratio_tests(fit, data):
    smaller, poisson = full_model(data, ma=0, zero_ma=0).fit(), full_model(data, family="zip").fit()
    statistic = 2 * (fit.loglik - smaller.loglik)
    assert fit.lr_test(smaller).tolist() == pytest.approx([statistic, 2, stats.chi2.sf(statistic, 2)])
    halved = stats.chi2.sf(2 * (fit.loglik - poisson.loglik), 1) / 2
    assert cz.lr_test(poisson, fit)["p_value"] == pytest.approx(halved, rel=1e-6, abs=0)
    with pytest.warns(cz.FitWarning, match="rough guide"):
        fit.lr_test(model(data, family="nb", ar=1).fit())
    with pytest.raises(cz.InputError, match="Swap them"):
        smaller.lr_test(fit)
    with pytest.raises(cz.InputError, match="different residuals"):
        fit.lr_test(full_model(data, ma=0, feedback="log").fit())


def test_profile_intervals_end_where_the_likelihood_ratio_is_critical(data):
    fit = model(data, "cases ~ 1", family="nb", ar=1).fit()
    intervals = fit.profile()
    for name, others in (("ar1", ["Intercept", "dispersion"]), ("dispersion", ["Intercept", "ar1"])):
        assert intervals.loc[name, "lower"] < fit.params[name] < intervals.loc[name, "upper"]

        def loss(values, name=name, others=others):
            params = {name: intervals.loc[name, "upper"], **dict(zip(others, values, strict=True))}
            return -by_the_paper(data, params)[2].sum()

        held = optimize.minimize(loss, fit.params[others], method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-3})
        assert 2 * (fit.loglik + held.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_compare_takes_any_family_and_refuses_other_data(fit, data):
    regression = cz.AreaPoisson("cases ~ cos52", data, area="t", area_effect=None).fit()
    table = cz.compare({"arma": fit, "area": regression, "same": model(data, "cases ~ cos52", family="poisson").fit()})
    assert table.loc["same", "aic"] == pytest.approx(table.loc["area", "aic"])
    assert table["delta_aic"].tolist() == pytest.approx([0, *[regression.aic - fit.aic] * 2])
    assert table["mse"].isna().tolist() == [False, True, False]
    assert len(cz.compare([fit, fit])) == 2
    data.loc[3, "cases"] += 1
    with pytest.raises(cz.InputError, match="different data"):
        cz.compare([fit, model(data).fit()])
    for wrong in ([], [fit.model], fit):
        with pytest.raises(cz.InputError):
            cz.compare(wrong)


def test_search_ranks_orders_and_respects_nesting(measles, tmp_path):
    search = model(measles, family="nb").search(2, 1, checkpoint=tmp_path / "search.npz")
    table = search.table.set_index(["ar", "ma"])
    assert len(table) == 6
    assert search.best.bic == table["bic"].min() == table["bic"].iloc[0]
    assert search.best.loglik == pytest.approx(model(measles, family="nb", ar=1, ma=1).fit().loglik)
    grid = table["loglik"].unstack().loc[["none", "1", "1 2"], ["none", "1"]].to_numpy()
    assert (np.diff(grid, axis=0) >= 0).all() and (np.diff(grid, axis=1) >= 0).all()
    search.save(tmp_path / "saved")
    assert repr(cz.load(tmp_path / "saved")) == repr(search)
    pd.testing.assert_frame_equal(search.predict(), search.best.predict())
    cz.report(search, tmp_path / "report.html")
    assert "Best fit" in (tmp_path / "report.html").read_text("utf-8")


def test_a_study_recovers_the_truth(fit):
    table = fit.model.study(TRUTH, runs=60, seed=1).loc["newton"]
    assert (table["bias"].abs() < 0.5 * table["rmse"]).all()
    assert table["coverage"].mean() > 0.9
    assert not table["failed"].any()
