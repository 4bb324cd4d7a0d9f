"""What goes wrong for users of similar tools."""

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

import countzoo as cz
from tests.area.support import fires_model, nc_model
from tests.compilations import new_code


def changed(frame, column, rows, value):
    return frame.assign(
        **{
            column: frame[column]
            .astype(object if isinstance(value, str) else float)
            .mask(frame.index.isin(rows), value)
        }
    )


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("births", [3, 4], 0, r"'births' is 0 beside a positive count in rows 3 \(fips=37053"),
        ("births", [4], -1, r"'births' is negative in row 4"),
        ("deaths", [2], 1.5, r"'deaths' is not a whole number in row 2"),
        ("deaths", [2], -9, r"'deaths' is negative in row 2"),
        ("deaths", range(100), 0, "All counts in column 'deaths' are 0"),
        ("nonwhite", [1, 5, 9], np.nan, r"'nonwhite' is blank in rows 1 .*, 5 .*, 9 .*missing=\"drop\""),
        ("nonwhite", [7], "high", r"'nonwhite' is not a number in row 7 .*'high'"),
        ("nonwhite", [7], np.inf, "is infinite in row 7"),
        ("nonwhite", range(100), 0.3, "'nonwhite' does not vary"),
        ("fips", [1], 37009, r"more than once: rows 0 .*, 1 .*time="),
        ("fips", [99], "Total", "looks like a total in row 99"),
    ],
)
def test_bad_values_are_named(nc, column, rows, value, message):
    with pytest.raises(cz.InputError, match=message):
        nc_model(changed(nc, column, rows, value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "deaths ~ nonwite"}, "no column 'nonwite'. Did you mean 'nonwhite'"),
        (
            {"formula": "deaths ~ nonwhite + I(2 * nonwhite + 1)"},
            r"'nonwhite', 'I\(2 \* nonwhite \+ 1\)' are collinear",
        ),
        ({"formula": "deaths ~ nonwhite + (1 | fips)"}, "same groups as the area effect"),
        ({"formula": "log(deaths) ~ nonwhite"}, "untransformed"),
        ({"formula": "deaths ~ log(deaths)"}, "is not finite in rows 1 "),
        ({"area_effect": "sar"}, "graph="),
        ({"area_effect": "car"}, "Did you mean 'icar'"),
        ({"time_effect": "ar1"}, "time="),
        ({"area_effect": "sar", "graph": {"x1": ["x2"]}}, "no area '37009'.* look like 'x1'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(cz.InputError, match=message):
        nc_model(**options)


def test_a_totals_row_under_any_name_is_caught(nc):
    state = {"fips": 37000, "deaths": nc["deaths"].sum(), "births": nc["births"].sum(), "nonwhite": 0.3}
    data = pd.concat([nc, pd.DataFrame([state])], ignore_index=True)
    with pytest.raises(cz.InputError, match=r"sum of all other counts and exposures in row 100 \(fips=37000"):
        nc_model(data)
    with pytest.warns(cz.FitWarning, match="exactly the sum of all the others, in row 100"):
        cz.AreaPoisson("deaths ~ nonwhite", data, area="fips")


def test_panel_errors(fires):
    with pytest.raises(cz.InputError, match=r"rows 0 \(area='u001', year=1998\), 630"):
        fires_model(pd.concat([fires, fires.head(1)], ignore_index=True))
    with pytest.raises(cz.InputError, match="two periods"):
        fires_model(fires[fires["year"] == 2000])
    with pytest.raises(cz.InputError, match="single independent effect"):
        fires_model().fit("quadrature")


def test_oversized_models_are_refused():
    size = 5000
    scattered = pd.DataFrame({"area": range(size), "day": range(size), "count": 1})
    with pytest.raises(cz.InputError, match="5,000 areas × 5,000 periods would need"):
        cz.AreaPoisson("count ~ 1", scattered, area="area", time="day")
    size = 12_000
    links = np.c_[np.repeat(np.arange(size), 4), np.random.default_rng(0).integers(size, size=4 * size)]
    with pytest.raises(cz.InputError, match=r"12,000 linked effects would need about .* and \d+ GB"):
        cz.AreaPoisson(
            "count ~ 1", pd.DataFrame({"area": range(size), "count": 1}), area="area", area_effect="sar", graph=links
        )


def test_blank_counts_and_zero_exposure_add_nothing(nc):
    without = nc_model(nc.drop(index=[1, 5, 9])).fit()
    dropped = nc_model(changed(nc, "nonwhite", [1, 5, 9], np.nan), missing="drop").fit()
    blank = nc_model(changed(nc, "deaths", [1, 5, 9], np.nan)).fit()
    unexposed = nc_model(changed(changed(nc, "deaths", [1, 5, 9], 0), "births", [1, 5, 9], 0)).fit()
    for fit in (dropped, blank, unexposed):
        np.testing.assert_allclose(
            [*fit.params, *fit.se, fit.bic], [*without.params, *without.se, without.bic], rtol=1e-7
        )
    assert dropped.bootstrap(20, seed=1).predict().equals(without.bootstrap(20, seed=1).predict())
    assert "blank count, predicted only: 3" in repr(blank.summary()) and "dropped for a blank: 3" in repr(dropped)
    inflation = blank.predict()["rate"] / blank.predict(kind="synthetic")["rate"]
    np.testing.assert_allclose(inflation[[1, 5, 9]], np.exp(blank.params["sd_area"] ** 2 / 2))
    assert blank.simulate(seed=0)["deaths"].isna().sum() == 3
    assert unexposed.bootstrap(20, seed=1).predict()["rate_mse"].gt(0).all()


def test_new_rows_new_areas_and_exposure(fit):
    rows = pd.DataFrame({"fips": ["037009", "new"], "nonwhite": [0.2, 0.2], "births": [100, 100]})
    once, twice = fit.predict(rows), fit.predict(rows.assign(births=200))
    assert (twice["mean"] == 2 * once["mean"]).all()
    intercept, slope, sd = fit.params
    assert once["rate"][1] == pytest.approx(np.exp(intercept + 0.2 * slope + sd**2 / 2))
    assert once["rate"][0] == pytest.approx(fit.predict()["rate"][0] * np.exp(slope * (0.2 - 0.009166)))


def test_one_row_alone_keeps_its_transforms_and_categories(nc, tmp_path):
    data = nc.assign(**{"Région type": np.resize(["a", "b", "c"], 100), "code": np.resize([1, 1, 2, 2, 1], 100)})
    formula = "deaths ~ poly(nonwhite, 2) + bs(log(births), df=3) + scale(births) + `Région type` + C(code)"
    fit = nc_model(data, formula, area_effect=None).fit()
    fit.save(tmp_path / "fit")
    for source in (fit, cz.load(tmp_path / "fit")):
        assert source.predict(data.iloc[[17]])["rate"].item() == pytest.approx(fit.predict()["rate"][17], rel=1e-12)
    with pytest.raises(cz.InputError, match=r"'Région type' has an unseen category .*'z'.* 'a', 'b', 'c'"):
        fit.predict(data.head(1).assign(**{"Région type": "z"}))
    with pytest.raises(cz.InputError, match=r"'code' has an unseen category"):
        fit.predict(data.head(1).assign(code=3))


def test_a_category_without_events_has_no_finite_estimate(nc):
    fit = nc_model(nc.assign(quiet=nc["deaths"] == 0), "deaths ~ quiet").fit()
    assert fit.status == "boundary" and "quiet" in fit.at_boundary
    assert fit.predict()["mean"][nc["deaths"] == 0].max() < 1e-6


@given(st.integers(-9, 9), st.floats(-1e4, 1e4), st.integers(0, 1000))
def test_units_and_order_change_nothing_and_compile_nothing(fit, power, shift, seed):
    nc = cz.load_example("nc_sids")
    data = nc.assign(nonwhite=(nc["nonwhite"] + shift) * 10.0**power).sample(frac=1, random_state=seed)
    with new_code() as compiled:
        other = nc_model(data).fit()
    assert not compiled
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    assert other.se["nonwhite"] * 10.0**power == pytest.approx(fit.se["nonwhite"], rel=1e-5)
    np.testing.assert_allclose(other.predict()["rate"], fit.predict()["rate"][data.index], rtol=1e-6)


def test_polars_and_paths_give_the_same_fit(fit, nc, tmp_path):
    nc.rename(columns=lambda name: f" {name.upper()}").to_csv(tmp_path / "nc.csv", index=False)
    for data in (polars.from_pandas(nc), tmp_path / "nc.csv"):
        pd.testing.assert_frame_equal(nc_model(data).fit().predict(), fit.predict())


def test_a_failed_fit_says_so(nc, monkeypatch):
    model = nc_model()
    monkeypatch.setitem(vars(model.problem), "start", np.array([900.0, 0.0, 0.1]))
    with pytest.warns(cz.FitWarning, match="FAILED"):
        fit = model.fit()
    assert fit.status == "non_finite" and "FAILED" in repr(fit)
    with pytest.raises(cz.InputError, match="FAILED"):
        fit.predict()
