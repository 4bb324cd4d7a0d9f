import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import countzoo as cz
from countzoo.models.synthesis import clusters
from tests.compilations import new_code
from tests.reference import external
from tests.synthesis.conftest import BRIEF, COLUMNS, EXTRAS
from validation.synthesis.covid import JAPAN, JAPAN_TEST

pytestmark = pytest.mark.slow


def test_no_forecast_sees_later_data(data):
    """Whatever follows an origin is changed, but for the covariate up to the target, which is known by then."""
    origin, target, rng = "2024-06-03", "2024-06-17", np.random.default_rng(0)
    changed = data.assign(
        inpatients=data["inpatients"].mask(data["week"] > origin, data["inpatients"] * 2 + rng.integers(9, size=800)),
        population=data["population"].mask(data["week"] > origin, 50_000),
        log_cases=data["log_cases"].mask(data["week"] > target, data["log_cases"] + 1),
    )
    before, after = (
        cz.Synthesis(table, **COLUMNS, **EXTRAS, horizon=2).backtest("2024-06-10", **BRIEF) for table in (data, changed)
    )
    early, columns = before.details()["week"] <= target, ["median", "lower", "upper"]
    pd.testing.assert_frame_equal(before.details()[early][columns], after.details()[early][columns])
    draws = [result.forecast_draws().loc[(slice(None), slice(target)), :] for result in (before, after)]
    pd.testing.assert_frame_equal(*draws)
    moved = (before.details()["median"] != after.details()["median"])[~early]
    assert (moved.groupby("model").mean() > 0.5).all()


def test_scores_follow_from_the_forecasts(backtest, data):
    scores, forecasts, draws = backtest.scores(), backtest.forecasts, backtest.forecast_draws().to_numpy()
    assert list(scores.index) == [
        "mbps3",
        "dglm",
        "gam",
        "inar",
        "sihr",
        "agents_mean",
        "agents_median",
        "last_value",
        "damped_trend",
    ]
    assert list(scores)[:5] == ["cape", "coverage", "log_score", "crps", "wis"]
    observed = forecasts.merge(data)["inpatients"].to_numpy(float)
    own = scores.loc["mbps3"]
    assert own["cape"] == np.abs(observed - forecasts["median"]).sum() == backtest.cape()["mbps3"].iloc[-1]
    assert own["coverage"] == np.mean((forecasts["lower"] <= observed) & (observed <= forecasts["upper"]))
    shuffled = np.random.default_rng(0).permuted(draws, axis=1)
    crps = np.abs(draws - observed[:, None]).mean() - np.abs(draws - shuffled).mean() / 2
    assert own["crps"] == pytest.approx(crps, rel=0.02)
    assert own["log_score"] == pytest.approx(np.log((draws == observed[:, None]).mean(axis=1) + 1e-4).mean(), abs=0.06)
    steps = data.groupby("region")["inpatients"].diff().abs()
    assert scores.loc["last_value", "cape"] == pytest.approx(steps[data["week"] >= "2024-05-06"].sum())
    assert backtest.lpdr()["gam"].sum() == pytest.approx(
        len(observed) * (scores.loc["gam", "log_score"] - own["log_score"])
    )


def test_the_synthesis_beats_its_agents_and_is_calibrated(backtest):
    scores = backtest.scores()
    assert scores["crps"].idxmin() == scores["log_score"].idxmax() == "mbps3"
    assert scores.loc["mbps3", "coverage"] >= 0.88


def test_growing_windows_share_one_compilation(backtest, build):
    with new_code() as compiled:
        long = build().backtest("2023-12-11", **BRIEF | {"draws": 2})
    assert len(long.cluster_counts()) == 30 and "advance" not in compiled


def test_a_checkpoint_resumes_a_backtest(build, tmp_path):
    first = build().backtest("2024-06-24", **BRIEF, checkpoint=tmp_path / "run.npz")
    again = build().backtest("2024-06-24", **BRIEF | {"seed": None}, checkpoint=tmp_path / "run.npz")
    pd.testing.assert_frame_equal(again.details(), first.details())
    with pytest.raises(cz.InputError, match="other data, settings"):
        build(discount=0.9).backtest("2024-06-24", **BRIEF, checkpoint=tmp_path / "run.npz")


def test_a_blank_count_is_forecast_but_not_scored(build, data):
    table = data.assign(inpatients=data["inpatients"].mask(data.index == 77))
    backtest = build(table).backtest("2024-06-24", **BRIEF)
    assert backtest.forecasts["median"].notna().all() and backtest.forecasts["observed"].isna().sum() == 1
    assert np.isfinite(backtest.scores()).all(axis=None) and "19 forecasts" in repr(backtest)


def test_hubverse_quantiles_come_back_as_an_agent(backtest, build):
    hub = backtest.hubverse()
    assert len(hub) == 23 * len(backtest.forecasts)
    assert hub.iloc[0, :5].tolist() == ["2024-04-29", "inpatients", 1, "City A", "2024-05-06"]
    medians = hub.query("output_type_id == 0.5")["value"].to_numpy()
    np.testing.assert_array_equal(medians, backtest.forecasts["median"])
    read = build(agents=hub, start="2024-05-06").agent_forecasts().query("problem == ''")
    np.testing.assert_allclose(np.exp(read["mean"]), medians + 0.5, rtol=0.1)


@given(arrays(np.int32, (7, 5), elements=st.integers(0, 3)))
def test_the_representative_partition_is_nearest_to_the_mean(labels):
    together = labels[:, :, None] == labels[:, None]
    np.testing.assert_allclose(clusters.co_clustering(labels), together.mean(axis=0))
    best = clusters.representative(labels)
    distances = ((together - together.mean(axis=0)) ** 2).sum(axis=(1, 2))
    assert (((best[:, None] == best) - together.mean(axis=0)) ** 2).sum() == pytest.approx(distances.min())
    assert clusters.count_clusters(labels).tolist() == [len(set(row)) for row in labels]
    assert clusters.numbered(best, pd.RangeIndex(5)).value_counts().sort_index().is_monotonic_decreasing


def test_r_squared_is_that_of_a_regression():
    draws = np.random.default_rng(0).normal(size=(200, 3)) @ np.triu(np.ones((3, 3)))
    residual = np.linalg.lstsq(np.column_stack([np.ones(200), draws[:, 1:]]), draws[:, 0])[1][0]
    own, paired = (clusters.r_squared(np.cov(draws.T), list("abc"), flag) for flag in (False, True))
    assert own["a"] == pytest.approx(1 - residual / (200 * draws[:, 0].var()))
    assert paired["a:c"] == pytest.approx(np.corrcoef(draws.T)[0, 2] ** 2)


@pytest.mark.optimised
@pytest.mark.study
def test_the_japanese_forecasts_are_calibrated_and_beat_every_agent_and_baseline():
    scores = cz.Synthesis(external("covid_japan.csv"), **JAPAN).backtest(*JAPAN_TEST, seed=1).scores()
    assert 0.92 <= scores.loc["mbps3", "coverage"] <= 0.97
    assert scores["cape"].idxmin() == "mbps3"
