import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, special, stats

import countzoo as cz
from countzoo.forecasting import baselines
from countzoo.models.synthesis.agents import regression, sihr
from tests.reference import external
from tests.synthesis.conftest import COLUMNS, EXTRAS, briefly

RNG = np.random.default_rng(0)
COVARIATE = np.sin(np.arange(50) / 4) + RNG.normal(0, 0.3, 50)
COUNTS = RNG.poisson(np.exp(4 + 0.8 * COVARIATE)) * 1.0


@pytest.fixture
def flat_prior(monkeypatch):
    monkeypatch.setattr(regression, "_PRIOR_VARIANCE", 1e10)


def assert_is_glm(moments, design, rows, target):
    fitted = sm.GLM(COUNTS[rows], design[rows], sm.families.Poisson()).fit()
    variance = design[target] @ fitted.cov_params() @ design[target]
    assert (moments[0][0], moments[1][0]) == pytest.approx((design[target] @ fitted.params, variance), rel=1e-4)


def test_the_autoregression_is_a_poisson_regression_on_the_lagged_log_count(flat_prior):
    near, far = (np.log1p(np.roll(COUNTS, lag)) for lag in (3, 6))
    design = np.column_stack([np.ones(50), COVARIATE, COVARIATE**2, near, np.where(np.arange(50) < 6, near, far)])
    assert_is_glm(regression.inar(COUNTS, COVARIATE, np.array([40]), 3), design, slice(3, 41), 43)


def test_the_additive_model_spans_natural_splines(flat_prior):
    def basis(x):
        knots = np.linspace(x[:41].min(), x[:41].max(), 5)
        spline, inside = interpolate.CubicSpline(knots, np.eye(5), bc_type="natural"), x.clip(knots[0], knots[-1])
        return (spline(inside) + spline(inside, 1) * (x - inside)[:, None])[:, 1:]

    design = np.column_stack([np.ones(50), basis(COVARIATE), basis(np.arange(50.0))])
    assert_is_glm(regression.gam(COUNTS, COVARIATE, np.array([40]), 2), design, slice(41), 42)


def test_an_undiscounted_level_is_the_gamma_posterior():
    mean, variance = regression.dglm(COUNTS[None], np.zeros((1, 50)), 1, 1.0)
    shape = regression._inverse_trigamma(np.array(25.0))
    assert special.polygamma(1, shape) == pytest.approx(25)
    total, rate = shape + COUNTS[:49].sum(), np.exp(special.digamma(shape)) + 49
    assert (mean[0, -1], variance[0, -1]) == pytest.approx(
        (special.digamma(total) - np.log(rate), float(special.polygamma(1, total)))
    )


def test_the_dynamic_regression_follows_its_covariate_and_widens_with_the_horizon():
    (near, near_variance), (_, far_variance) = (regression.dglm(COUNTS[None], COVARIATE[None], h, 0.9) for h in (1, 5))
    assert np.abs(near[0, 20:] - 4 - 0.8 * COVARIATE[21:]).mean() < 0.06
    assert far_variance[0, 20:].mean() > near_variance[0, 20:].mean()


def test_the_dynamic_regression_stays_stable_over_many_periods():
    mean, variance = regression.dglm(np.tile(COUNTS, (1, 20)), np.tile(COVARIATE, (1, 20)), 1, 0.8)
    assert np.abs(mean[0, -50:] - 4 - 0.8 * COVARIATE).max() < 1 and (variance > 0).all()


def test_sihr_solves_its_equations_and_forecasts_their_course():
    def slope(_, state):
        susceptible, infected, hospitalised = state
        new = 0.6 * infected * susceptible / 1e6
        return [-new, new - 0.35 * infected, 0.1 * infected - 0.3 * hospitalised]

    exact = integrate.solve_ivp(slope, (0, 22), [1e6 - 3500, 3000, 500], t_eval=range(23), rtol=1e-9).y[2]
    parameters = np.array([*special.logit([0.6, 0.1, 0.25, 0.3]), np.log(3000), np.log(500)])
    np.testing.assert_allclose(sihr.trajectory(parameters, np.array(1e6), np.ones(23)), exact, rtol=1e-3)
    mean, _ = sihr.sihr(exact[:20, None].round(), np.array([1e6]), 3)
    assert np.exp(mean[0]) == pytest.approx(exact[22], rel=0.05)


def test_sihr_follows_a_turn_within_three_periods():
    course = 1000 * np.exp(0.25 * np.abs(np.arange(-6, 5)))
    mean, _ = sihr.sihr(course[:-1, None].round(), np.array([1e7]), 1)
    assert course[-2] < np.exp(mean[0]) == pytest.approx(course[-1], rel=0.15)


@pytest.mark.parametrize(
    ("name", "horizon", "first", "totals"),
    [("japan", 1, "2022-04-06", (106_686, 80_306)), ("korea", 7, "2021-08-01", (446_050, 417_227))],
)
def test_baselines_match_the_reference_totals(name, horizon, first, totals):
    wide = pd.read_csv(external(f"covid_{name}.csv")).pivot(index="region", columns="date", values="y")
    for rule, total in zip((baselines.last_value, baselines.damped_trend), totals, strict=True):
        errors = np.abs(np.expm1(rule(wide.to_numpy(float), horizon)) - wide.to_numpy())
        assert errors[:, wide.columns >= first].sum() == pytest.approx(total, rel=1e-4)


@settings(max_examples=10)
@given(st.lists(st.one_of(st.just(np.nan), st.just(0.0), st.integers(0, 10**8).map(float)), min_size=14, max_size=14))
@pytest.mark.filterwarnings("ignore:Many forecasts", "ignore:.*blanks in 16 rows")
def test_any_counts_give_usable_forecasts(counts):
    table = pd.DataFrame({"y": [3, *counts, 5], "id": "a", "t": range(16)})
    forecasts = cz.Synthesis(table, count="y", series="id", time="t").agent_forecasts()
    assert np.isfinite(forecasts["mean"]).all() and forecasts["variance"].between(0, 25, "right").all()


def test_the_units_of_the_covariate_do_not_matter(data, agents):
    scaled = data.assign(log_cases=data["log_cases"] * 1e6)
    forecasts = cz.Synthesis(scaled, **COLUMNS, **EXTRAS, agents=["dglm", "gam", "inar"]).agent_forecasts()
    np.testing.assert_allclose(forecasts["mean"], agents["mean"][: len(forecasts)], atol=1e-6)


def test_draws_and_hubverse_quantiles_give_the_same_moments(build, agents, tmp_path):
    own = agents[agents["agent"] == "inar"].reset_index(drop=True)

    def spread(shares):
        rows = own.merge(pd.DataFrame({"output_type_id": shares}), how="cross")
        value = np.exp(stats.norm.ppf(rows["output_type_id"], rows["mean"], rows["variance"] ** 0.5)) - 0.5
        return rows[["region", "week", "output_type_id"]].assign(value=value.clip(0))

    draws = spread((np.arange(100) + 0.5) / 100).drop(columns="output_type_id")
    hub = spread([0.1, 0.25, 0.5, 0.75, 0.9]).rename(columns={"region": "location", "week": "target_end_date"})
    hub = hub.assign(output_type="quantile", horizon=1)
    pd.concat([hub, hub.assign(horizon=2, value=1.0)]).to_csv(tmp_path / "hub.csv", index=False)
    read = build(agents=[draws, tmp_path / "hub.csv"]).agent_forecasts()
    assert list(read["agent"].unique()) == ["agent1", "hub"]
    for _, part in read.groupby("agent"):
        np.testing.assert_allclose(part["mean"], own["mean"], atol=1e-3)
        np.testing.assert_allclose(part["variance"], own["variance"], rtol=0.01)


def test_a_failing_agent_is_reported_and_does_not_spoil_the_synthesis(build, agents, posterior):
    broken = agents.copy()
    rows = np.flatnonzero(broken["agent"] == "inar")
    broken.loc[rows[::25], "mean"] += 9
    broken.loc[rows[1::25], "mean"] = np.nan
    model = build(agents=broken.drop(index=rows[2::25]))
    problems = model.agent_forecasts().query("agent == 'inar'")["problem"].value_counts()
    assert (problems["implausible"], problems["missing"]) == (24, 48)
    result = briefly(model, draws=30, warmup=20)
    assert "inar 72" in " ".join(result.summary().notes)
    np.testing.assert_allclose(result.forecast()["mean"], posterior.forecast()["mean"], rtol=0.15)


def test_the_last_value_stands_in_when_every_agent_fails(build, data, agents):
    late = agents[agents["week"] >= "2024-01-01"]
    with pytest.warns(cz.FitWarning, match="Many forecasts"):
        first = build(agents=late).agent_forecasts().iloc[0]
    assert first["mean"] == pytest.approx(np.log(data["inpatients"][20] + 0.5))


def test_a_count_arma_model_is_refitted_at_each_origin(data):
    table = data[data["region"].isin(["City A", "Rural A"])]

    def forecasts(table):
        arma = cz.CountARMA("inpatients ~ log_cases", table, time="week", by="region", family="nb")
        return cz.Synthesis(table, **COLUMNS, agents=[arma], horizon=2, start="2024-06-17")

    with pytest.raises(cz.InputError, match="by='region'"):
        single = cz.CountARMA("inpatients ~ 1", table.iloc[:80], time="week", family="nb")
        cz.Synthesis(table, **COLUMNS, agents=[single])
    table = table.assign(inpatients=table["inpatients"].mask(table["week"] > "2024-06-24"))
    found = forecasts(table).agent_forecasts().set_index(["region", "week"])
    assert len(found) == 8 and (found["problem"] == "").all()
    for origin, target in (("2024-06-10", "2024-06-24"), ("2024-06-24", "2024-07-08")):
        own = table[table["region"] == "City A"].set_index("week")
        past = own[:origin]
        fitted = sm.NegativeBinomial(past["inpatients"].astype(float), sm.add_constant(past["log_cases"])).fit(disp=0)
        expected = fitted.params["const"] + fitted.params["log_cases"] * own.loc[target, "log_cases"]
        assert found.loc[("City A", target), "mean"] == pytest.approx(expected, abs=0.1)
