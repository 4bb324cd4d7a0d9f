"""The classical fit against reference results, dense algebra and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import countzoo as cz
from countzoo.models.composite.kernels import estimate
from countzoo.models.composite.solve import starting_plan
from tests.compilations import new_code
from tests.composite import cases, textbook
from tests.lowering import assert_lowers_for_cuda
from tests.reference import external

BINS = np.kron(np.eye(10), np.ones(3))


def assert_same(fit, dense):
    frame = fit.predict()
    np.testing.assert_allclose(fit.smoothing, dense.smoothing, rtol=5e-4)
    np.testing.assert_allclose(fit.effective_dimensions.iloc[:-1], dense.dimensions, atol=1e-3)
    np.testing.assert_allclose(frame["mean"], dense.mean, rtol=2e-4)
    np.testing.assert_allclose(frame["se_log"], np.sqrt(np.diag(dense.log_covariance)), rtol=2e-4)


@pytest.mark.optimised
@pytest.mark.reference
def test_fires_agree_with_the_reference():
    expected = json.loads((Path(__file__).parents[1] / "cases" / "fires_grouped_expected.json").read_text())
    counts, cells, truth = (cz.load_example(f"fires_grouped_{name}") for name in ("counts", "cells", "truth"))
    keys = {"count": "fires", "unit": "unit", "cell": "cell", "coords": ["x", "y"], "period": "month", "step": "week"}
    fit = cz.CompositeLink(counts, cells, **keys, exposure="km2", shrink=False).fit()
    frame = fit.predict()
    assert (fit.status, len(frame)) == ("converged", 262_562)
    assert fit.steps <= 12
    np.testing.assert_allclose(fit.smoothing, expected["smoothing"], rtol=1e-3)
    assert fit.effective_dimension == pytest.approx(expected["effective_dimension"], abs=0.01)
    assert fit.deviance == pytest.approx(expected["deviance"], abs=0.01)
    np.testing.assert_allclose(frame.groupby("time")["mean"].sum(), expected["weekly_total"], rtol=1e-4)
    weeks = pd.to_datetime(truth["date"]).dt.to_period("W").dt.start_time.clip(lower=pd.Timestamp("2004-01-01"))
    at_fires = truth.assign(time=weeks).merge(frame, on=["cell", "time"])
    assert np.log(at_fires["mean"]).mean() == pytest.approx(expected["log_score"]["smooth"], abs=1e-4)
    assert np.log(at_fires["allocated"]).mean() == pytest.approx(expected["log_score"]["conserving"], abs=1e-4)
    shrunk = at_fires[["cell", "time"]].merge(fit.model.replaced(shrink=True).fit().predict())
    assert np.log(shrunk["allocated"]).mean() >= expected["log_score"]["even"]


def test_deaths_by_age_are_recovered_as_well_as_by_ungroup():
    deaths = pd.read_csv(external("deaths_by_age.csv"))["deaths"].to_numpy()
    edges = np.r_[0, 1, 5:86:5, 111]
    frame = cz.CompositeLink.from_bins(edges, np.add.reduceat(deaths, edges[:-1])).fit().predict()
    assert frame["cell"].tolist() == list(range(111))
    assert np.abs(frame["mean"] - deaths).mean() <= 38.0
    assert np.abs(frame["allocated"] - deaths).mean() <= 38.0


def test_bins_equal_the_textbook(binned):
    counts = np.array(cases.BINNED)
    dense = textbook.fit(counts, BINS, np.ones(30), *textbook.tensor([np.arange(30)], [15]))
    assert_same(binned, dense)
    loglik = stats.poisson.logpmf(counts, dense.coarse).sum()
    assert binned.loglik == pytest.approx(loglik, abs=1e-3)
    assert binned.aic == pytest.approx(2 * dense.dimension - 2 * loglik, abs=1e-3)
    assert binned.bic == pytest.approx(np.log(10) * dense.dimension - 2 * loglik, abs=1e-3)
    assert binned.deviance == pytest.approx(2 * (stats.poisson.logpmf(counts, counts).sum() - loglik), abs=1e-3)


def test_space_and_time_equal_the_textbook(wide):
    counts, cells = cases.tables()
    dense = textbook.fit(counts["cases"].to_numpy(), *textbook.space_time(counts, cells, [3, 3, 3]))
    assert_same(wide, dense)
    np.testing.assert_allclose(wide.residuals("response"), counts["cases"] - dense.coarse, atol=1e-3)


def test_covariates_and_unit_effects_equal_the_textbook():
    counts, cells = cases.tables()
    composition, exposure, basis, penalties = textbook.space_time(counts, cells, [2, 1, 3])
    extra = np.repeat(np.column_stack([cells["wet"], pd.get_dummies(cells["district"])]).astype(float), 18, axis=0)
    penalties = np.vstack([np.pad(penalties, ((0, 0), (0, 10))), np.arange(130) > 120])
    dense = textbook.fit(counts["cases"].to_numpy(), composition, exposure, np.hstack([basis, extra]), penalties)
    fit = cases.rich(counts).fit()
    assert_same(fit, dense)
    assert fit.params["wet"] == pytest.approx(dense.beta[-1], abs=1e-4)
    errors = [fit.se["wet"], *fit.unit_effects["se"]]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(dense.covariance))[120:], rtol=2e-4)

    weights = np.kron(cells["x"] < 3, np.ones(18)) * dense.mean
    west = fit.aggregate(pd.Series(np.where(cells["x"] < 3, "west", "east"), cells["cell"])).iloc[0]
    assert west["mean"] == pytest.approx(weights.sum(), rel=1e-4)
    assert west["se_log"] == pytest.approx(np.sqrt(weights @ dense.log_covariance @ weights) / weights.sum(), rel=2e-4)


def test_identity_composition_is_the_poisson_smoother():
    x, people = np.linspace(0, 1, 25) ** 1.5, np.linspace(50, 90, 25)
    data = pd.DataFrame({"place": range(25), "x": x, "people": people})
    data["cases"] = np.random.default_rng(1).poisson(people * np.exp(np.sin(6 * x) - 1))
    fit = cz.CompositeLink(data, data, count="cases", unit="place", cell="place", coords="x", exposure="people").fit()
    assert_same(fit, textbook.fit(data["cases"].to_numpy(), np.eye(25), people, *textbook.tensor([x], [12])))
    np.testing.assert_allclose(fit.predict()["allocated"], data["cases"], atol=1e-9)


def test_suppressed_counts_enter_by_the_probability_of_their_range(rich):
    counts, cells = cases.tables()
    composition, _, basis, penalties = textbook.space_time(counts, cells, [2, 1, 3])
    hidden, frame = counts["cases"].between(1, 20), rich.predict()
    means = composition @ frame["mean"]
    chances = stats.poisson.pmf(np.arange(1, 21)[:, None], means)
    expected = np.where(hidden, np.log(chances.sum(axis=0) + 1e-300), stats.poisson.logpmf(counts["cases"], means))
    assert hidden.sum() == 5
    assert rich.loglik == pytest.approx(expected.sum(), abs=1e-8)
    # At the maximum the unpenalised terms' scores vanish, with each hidden count at its conditional mean.
    completed = counts["cases"].to_numpy(float, copy=True)
    completed[hidden] = np.arange(1, 21) @ chances[:, hidden] / chances[:, hidden].sum(axis=0)
    slopes = composition * frame["mean"].to_numpy() @ basis[:, penalties.sum(axis=0) == 0]
    np.testing.assert_allclose((completed / means - 1) @ slopes, 0, atol=1e-4)
    totals = rich.aggregate("district", "period").merge(counts.assign(full=completed, time=counts["month"]))
    np.testing.assert_allclose(totals["allocated"], totals["full"], rtol=1e-9)
    assert rich.residuals().isna().tolist() == hidden.tolist()
    assert "5 of them suppressed (1 to 20)" in repr(rich)


def test_a_blank_count_adds_nothing_and_is_predicted():
    counts = np.array(cases.BINNED, float)
    counts[4] = np.nan
    fit, kept = cases.bins(counts).fit(), ~np.isnan(counts)
    assert_same(fit, textbook.fit(counts[kept], BINS[kept], np.ones(30), *textbook.tensor([np.arange(30)], [15])))
    gap = fit.predict().iloc[12:15]
    np.testing.assert_allclose(gap["allocated"], gap["mean"])
    assert "1 blank" in repr(fit)
    assert fit.model.problem.responses().tolist() == counts[kept].tolist()
    assert fit.simulate(seed=1)["count"].isna().tolist() == list(~kept)


def test_given_smoothing_is_held(binned):
    fit = binned.model.fit(smoothing=7.0)
    spline = textbook.tensor([np.arange(30)], [15])
    assert_same(fit, textbook.fit(np.array(cases.BINNED), BINS, np.ones(30), *spline, smoothing=[7.0]))
    assert np.isnan(fit.se["sd_x"])
    assert binned.model.fit(smoothing=np.inf).effective_dimension == pytest.approx(2)


def test_a_log_linear_truth_ends_at_the_boundary_with_the_plain_poisson_fit():
    counts, x = np.round(BINS @ np.exp(1 + np.arange(30) / 10)), np.arange(30)
    fit = cases.bins(counts).fit()
    assert (fit.status, fit.at_boundary, fit.smoothing["x"]) == ("boundary", ["sd_x"], np.inf)
    best = optimize.minimize(
        lambda b: -stats.poisson.logpmf(counts, BINS @ np.exp(b[0] + b[1] * x / 10)).sum(), [1, 1], method="Nelder-Mead"
    )
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert np.isfinite(fit.se[["Intercept", "trend.x"]]).all()


def test_leading_zeros_give_finite_rates_and_limits():
    frame = cases.bins([0, 0, 0, 0, 0, 0, 1, 3, 9, 20]).fit().predict()
    assert (np.isfinite(frame) & (frame >= 0)).all(axis=None)
    assert frame[["mean", "allocated"]].sum().tolist() == pytest.approx([33, 33], abs=1e-3)


def test_events_at_one_edge_alone_warn_of_an_infinite_trend():
    with pytest.warns(cz.FitWarning, match="no finite estimate of .*'trend.x'"):
        fit = cases.bins([0] * 9 + [5]).fit()
    assert fit.status == "boundary"
    assert np.isfinite(fit.predict()).all(axis=None)


def test_a_fit_that_runs_out_of_steps_says_so(binned):
    with pytest.warns(cz.FitWarning, match="FAILED"):
        assert binned.model.fit(max_steps=2).status == "step_limit"


def test_too_stiff_a_surface_is_noted():
    assert "vary more" in repr(cases.bins(np.array(cases.BINNED) * 50).fit(smoothing=1e6))


@given(st.lists(st.integers(0, 40), min_size=10, max_size=10), st.sampled_from([1, 100, 10**6]))
def test_any_bins_converge_and_keep_their_counts(counts, scale):
    counts = (np.array(counts) + np.isin(np.arange(10), [3, 6])) * scale
    fit = cases.bins(counts).fit()
    frame = fit.predict()
    assert fit.status.usable
    np.testing.assert_allclose(BINS @ frame["allocated"], counts, rtol=1e-9, atol=1e-9)
    assert frame["mean"].sum() == pytest.approx(counts.sum(), rel=1e-4)


def test_row_order_ids_and_units_of_measure_do_not_matter(rich):
    counts, cells = (rich.model.arguments[name].sample(frac=1, random_state=1) for name in ("counts", "cells"))
    counts["district"] = counts["district"].astype(float)
    other = cases.rich(counts, cells.assign(wet=cells["wet"] * 1e6, x=cells["x"] * 1e3 + 5e6)).fit()
    assert other.loglik == pytest.approx(rich.loglik, abs=1e-6)
    assert other.params["wet"] * 1e6 == pytest.approx(rich.params["wet"], rel=1e-5)
    frame = other.predict()
    assert frame["cell"].unique().tolist() == cells["cell"].tolist()
    pd.testing.assert_frame_equal(frame.sort_values(["cell", "time"], ignore_index=True), rich.predict(), rtol=1e-5)
    pd.testing.assert_series_equal(other.residuals().sort_index(), rich.residuals(), atol=1e-5)


def test_data_of_one_shape_compile_once(binned):
    with new_code() as compiled:
        for seed in range(50):
            cases.bins(binned.simulate(seed)["count"]).fit()
    assert "estimate" not in compiled


def test_a_study_recovers_the_parameters(binned):
    table = binned.model.study({"Intercept": 3.0, "trend.x": 0.3, "sd_x": 0.15}, runs=40, seed=1)
    assert (table["failed"] == 0).all()
    assert (table["bias"].abs() < 3 * table["bias_mcse"]).all()


@pytest.mark.parametrize("model", [cases.wide, cases.rich])
def test_the_fit_lowers_for_cuda(model):
    model = model()
    assert_lowers_for_cuda(estimate, model.problem.arrays, starting_plan(model.problem, 10))
