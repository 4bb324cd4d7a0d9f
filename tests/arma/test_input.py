import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countzoo as cz
from countzoo.inference.optimisers.status import STEP_LIMIT
from countzoo.models.arma.solve import solve
from tests.arma.support import TRUTH, by_the_paper, full_model, model


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(-6, 6))
def test_row_order_and_units_do_not_matter(fit, seed, power):
    data = fit.model.arguments["data"].sample(frac=1, random_state=seed)
    other = full_model(data.assign(cos52=data["cos52"] * 10**power)).fit()
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert other.params["cos52"] * 10**power == pytest.approx(fit.params["cos52"], abs=1e-5)
    pd.testing.assert_frame_equal(other.predict(), fit.predict().loc[data.index], rtol=1e-4)


def test_missing_counts_and_periods_keep_their_place(data):
    gaps = [20, 21, 90]
    blank = data.assign(cases=data["cases"].mask(data.index.isin(gaps)))
    fit = full_model(blank).fit()
    assert fit.loglik == pytest.approx(np.nansum(by_the_paper(blank, fit.params)[2]))
    assert fit.predict()["mean"].notna().all()
    assert (
        np.flatnonzero(fit.residuals().isna()).tolist()
        == np.flatnonzero(fit.simulate(1)["cases"].isna()).tolist()
        == gaps
    )
    assert "blank count, predicted only: 3" in " ".join(fit.summary().notes)

    holes = data.assign(sin52=data["sin52"].mask(data.index.isin(gaps)))
    with pytest.raises(cz.InputError, match=r"'sin52' is blank in rows 20 .* 21 .* 90"):
        full_model(holes)
    unexposed = blank.fillna(0).assign(size=1.0 - data.index.isin(gaps))
    for same in (
        full_model(data.drop(gaps)),
        full_model(holes, missing="drop"),
        full_model(unexposed, exposure="size"),
    ):
        other = same.fit()
        assert other.loglik == pytest.approx(fit.loglik)
        pd.testing.assert_frame_equal(other.autocorrelation(), fit.autocorrelation())


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        (pd.date_range("2001-01-01", periods=156, freq="7D"), pd.Timestamp("2003-12-29")),
        (pd.period_range("2001-01", periods=156, freq="M").astype(str), "2014-01"),
        ([f"{year}-W{week:02d}" for year in (2001, 2002, 2003) for week in range(1, 53)], "2004-W01"),
        ([f"t{number}" for number in range(1, 157)], "t157"),
        (np.arange(156) * 5 + 1000, 1780),
    ],
)
def test_any_time_labels_carry_trend_and_season_into_forecasts(data, labels, following):
    plain = model(data.assign(n=data["t"]), "cases ~ n + cos52 + sin52", ar=1).fit()
    fit = model(data.assign(t=labels), "cases ~ trend + season(52)", ar=1).fit()
    assert fit.params.to_numpy() == pytest.approx(plain.params.to_numpy(), abs=1e-5)
    forecast = fit.forecast(3, uncertainty=False, paths=100, seed=1)
    assert forecast["t"][0] == following
    assert forecast["mean"][0] == pytest.approx(plain.predict(data[:1].assign(t=157, n=157))["mean"][0], rel=1e-4)


def test_exposure_scales_predictions(fit, data):
    scaled = full_model(data.assign(size=50.0), exposure="size").fit()
    assert scaled.params["Intercept"] == pytest.approx(fit.params["Intercept"] - np.log(50), abs=1e-5)
    new = data[:2].assign(t=[157, 400], size=[3.0, 7.0])
    once, twice = scaled.predict(new), scaled.predict(new.assign(size=[6.0, 14.0]))
    assert twice["mean"].tolist() == (2 * once["mean"]).tolist()
    assert twice["rate"].tolist() == once["rate"].tolist()


def test_one_row_alone_predicts_as_in_the_table_also_after_loading(data, tmp_path):
    data["kind"] = np.resize(["a", "b"], len(data))
    fit = model(data, "cases ~ bs(trend, df=3) + poly(cos52, 2) + scale(sin52) + kind", ar=1).fit()
    fit.save(tmp_path / "fit")
    for result in (fit, cz.load(tmp_path / "fit")):
        pd.testing.assert_frame_equal(result.predict(data[77:78].drop(columns="cases")), fit.predict()[77:78])
    with pytest.raises(cz.InputError, match=r"'kind' has an unseen category.*'c'.*'a', 'b'"):
        fit.predict(data[:1].assign(kind="c"))


def test_underdispersed_counts_end_at_both_boundaries(data):
    fit = model(data.assign(cases=np.resize([4, 5, 5, 6], len(data))), "cases ~ 1").fit()
    assert (fit.status, fit.at_boundary) == ("boundary", ["zero.Intercept", "dispersion"])
    assert fit.predict()["mean"].to_numpy() == pytest.approx(5)
    assert fit.se["Intercept"] == pytest.approx((5 * len(data)) ** -0.5)
    assert fit.forecast(1, uncertainty=False, seed=1)["p_zero"][0] == pytest.approx(np.exp(-5))
    assert np.isfinite(fit.goodness()).all()
    assert fit.simulate(seed=1)["cases"].mean() == pytest.approx(5, abs=0.6)
    assert fit.profile().loc["dispersion", "upper"] == np.inf
    with pytest.raises(cz.InputError, match="no standard error"):
        fit.wald_test("zero.Intercept = 0")


@pytest.mark.parametrize(("level", "dispersion"), [(15, 500), (21, 1e7), (15, 0.5)])
def test_huge_counts_fit(data, level, dispersion):
    truth = TRUTH | {"Intercept": level, "dispersion": dispersion, "zero.Intercept": -1.0}
    # Almost noiseless counts leave a peak so narrow that the default starts can miss it, as the manual says.
    fit = full_model(full_model(data).simulate(truth, seed=2)).fit(start=truth if dispersion > 1e6 else None)
    assert fit.status == "converged"
    assert ((fit.params - pd.Series(truth)).abs() < 4 * fit.se).all()


def test_an_explosive_start_is_passed_over(fit):
    assert fit.model.fit(start=TRUTH | {"ma2": -50.0}).loglik == pytest.approx(fit.loglik)


def test_a_failed_fit_says_so(data, monkeypatch):
    monkeypatch.setattr(
        "countzoo.models.arma.model.solve", lambda maximisation: solve(maximisation)._replace(status=STEP_LIMIT)
    )
    with pytest.warns(cz.FitWarning, match="FAILED"):
        fit = full_model(data).fit()
    assert fit.se.isna().all()
    assert not fit.status.usable
    with pytest.raises(cz.InputError, match="FAILED"):
        fit.forecast(1, data.assign(t=data["t"] + 156))


def test_summaries_say_what_the_zero_part_models(fit):
    assert "chance of an extra zero" in " ".join(fit.summary().notes)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cases": 0}, {}, "All counts"),
        ({"cases": 1.5}, {}, "not a whole number"),
        ({"cases": -1}, {}, "negative"),
        ({"cases": 1e18}, {}, "above 1e"),
        ({"t": np.arange(156) // 2}, {}, r"more than once.*by="),
        ({"size": 0.0}, {"exposure": "size"}, "0 beside a positive count in row"),
        (
            {"copy": lambda data: 2 * data["cos52"]},
            {"formula": "cases ~ cos52 + copy"},
            "'cos52', 'copy' are collinear",
        ),
        ({"t": pd.date_range("2001", periods=156)}, {"formula": "cases ~ t"}, "Write trend"),
        ({"ar1": np.arange(156)}, {"formula": "cases ~ ar1", "ar": 1}, "already uses the name"),
        ({}, {"formula": "cases ~ log1p(cases)"}, "cannot also be a covariate"),
        ({}, {"formula": "cases ~ season(4, 3)"}, "twice the harmonics"),
        ({}, {"formula": "cases ~ trned"}, "no column 'trned'"),
        ({}, {"family": "negbin"}, "not available"),
        ({}, {"family": "nb", "zero_ma": 1}, "has no zero part"),
        ({}, {"family": "poisson", "zero": "~ cos52"}, "has no zero part"),
        ({}, {"zero": "~ 0 + cos52"}, "needs its intercept"),
        ({}, {"ar": -1}, "an order such as"),
        ({}, {"ar": 1.5}, "an order such as"),
        ({}, {"ma": [0, 1]}, "at least 1"),
        ({}, {"ma": [1, 1]}, "repeats a lag"),
        ({}, {"ma": [200]}, "No two counts lie 200"),
        ({}, {"ma": 10**12}, "longest lag"),
        ({}, {"ma": 155}, "too few"),
        ({}, {"ma": 300}, "at most 200"),
        ({}, {"floor": 0}, "floor"),
        ({}, {"time": None}, "time must name"),
    ],
)
def test_bad_input_is_named(measles, change, options, message):
    with pytest.raises(cz.InputError, match=message):
        model(measles.assign(**change), **options)
