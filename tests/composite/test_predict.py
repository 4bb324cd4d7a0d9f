"""Predictions, sums, conversions and saved results."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.composite import cases, textbook


def test_allocated_gives_each_count_back_although_weeks_are_split(wide):
    counts, _ = cases.tables()
    totals = wide.aggregate("district", "period").rename(columns={"time": "month"}).merge(counts)
    np.testing.assert_allclose(totals["allocated"], totals["cases"], rtol=1e-10)
    monthly = wide.aggregate(time="month")
    np.testing.assert_allclose(monthly["allocated"], counts.groupby("month")["cases"].sum())
    assert wide.predict()["allocated"].sum() == pytest.approx(counts["cases"].sum())


def test_summing_by_cell_and_step_is_the_prediction(rich):
    pd.testing.assert_frame_equal(rich.aggregate("cell", "step"), rich.predict(), rtol=1e-8)


def test_a_crosswalk_with_shares_divides_cells(wide):
    walk = pd.DataFrame({"cell": ["c00", "c00", "c01"], "zone": ["a", "b", "b"], "share": [0.25, 0.75, 1]})
    cells = wide.predict().groupby("cell")[["mean", "allocated"]].sum().to_numpy()
    expected = [0.25 * cells[0], 0.75 * cells[0] + cells[1]]
    np.testing.assert_allclose(wide.aggregate(walk)[["mean", "allocated"]], expected)
    with pytest.raises(cz.InputError, match=r"unknown cell.*'nowhere'"):
        wide.aggregate(walk.assign(cell="nowhere"))


def test_new_cells_match_the_fitted_ones_and_follow_their_exposure(rich):
    cells, full = cases.tables()[1].iloc[[7, 20]], rich.predict()
    alone = rich.predict(cells)
    pd.testing.assert_frame_equal(alone, full[full["cell"].isin(cells["cell"])][alone.columns].reset_index(drop=True))
    doubled = rich.predict(cells.assign(people=2 * cells["people"]))
    np.testing.assert_array_equal(doubled["mean"], 2 * alone["mean"])
    np.testing.assert_array_equal(doubled["rate"], alone["rate"])
    with pytest.raises(cz.InputError, match=r"'x' is out of range in row 7"):
        rich.predict(cells.assign(x=[50, 1]))


def test_an_unseen_unit_is_integrated_over(rich):
    cell, variance = cases.tables()[1].iloc[[7]], rich.params["sd_unit"] ** 2
    trend, unseen = rich.predict(cell, "trend"), rich.predict(cell.assign(district="new"))
    np.testing.assert_allclose(unseen["mean"], trend["mean"] * np.exp(variance / 2))
    np.testing.assert_allclose(unseen["se_log"] ** 2, trend["se_log"] ** 2 + variance)
    np.testing.assert_allclose(rich.predict(cell)["mean"], trend["mean"] * np.exp(rich.unit_effects["effect"]["01"]))


def test_an_unseen_category_is_named():
    cells = cases.tables()[1].assign(soil=lambda cells: np.where(cells["wet"] > 0, "clay", "sand"))
    fit = cases.rich(cells=cells, covariates=["soil"]).fit()
    with pytest.raises(cz.InputError, match=r"'soil' has an unseen category.*'peat'.*'clay', 'sand'"):
        fit.predict(cells.head(1).assign(soil="peat"))


def test_cells_without_exposure_get_nothing():
    cells = cases.tables()[1]
    cells.loc[0, "people"] = 0
    fit = cases.wide(cells=cells).fit()
    frame = fit.predict()
    assert fit.status.usable
    assert np.isfinite(frame.select_dtypes("number")).all(axis=None)
    assert (frame.loc[frame["cell"] == "c00", ["mean", "allocated", "upper"]] == 0).all(axis=None)
    assert fit.aggregate("cell").loc[0, ["mean", "lower", "upper"]].tolist() == [0, 0, 0]


def test_changing_boundaries_equal_the_matrix_written_out():
    x = np.arange(12)
    early, late = x // 3, np.searchsorted([4, 6, 9], x, side="right")
    cells = pd.DataFrame({"cell": [*x, *x], "x": [*x, *x], "unit": [*early, *late], "from": [2001] * 12 + [2003] * 12})
    cells["people"] = np.repeat([10.0, 20.0], 12)
    counts = pd.DataFrame({"year": np.repeat([2001, 2002, 2003, 2006], 4), "unit": np.tile(range(4), 4)})
    counts["n"] = np.random.default_rng(1).poisson(30 + 10 * counts["unit"])
    keys = {"count": "n", "unit": "unit", "cell": "cell", "coords": "x", "period": "year", "exposure": "people"}
    fit = cz.CompositeLink(counts, cells, **keys, since="from", segments=2).fit(smoothing=1.0)

    years = np.arange(2001, 2007)
    rows = [np.kron((early if year < 2003 else late) == unit, years == year) for year, unit, _ in counts.to_numpy()]
    spline = textbook.tensor([np.repeat(x, 6), np.tile(years, 12)], [2, 2])
    exposure = np.tile(np.where(years < 2003, 10.0, 20.0), 12)
    dense = textbook.fit(counts["n"].to_numpy(), np.array(rows), exposure, *spline, smoothing=[1.0, 1.0])
    frame = fit.predict()
    assert frame["time"].tolist() == np.tile(years, 12).tolist()
    np.testing.assert_allclose(frame["mean"], dense.mean, rtol=1e-4)
    np.testing.assert_allclose(np.array(rows) @ frame["allocated"], counts["n"])
    on_new_map = frame.groupby([np.repeat(late, 6), "time"])["allocated"].sum()
    np.testing.assert_allclose(fit.aggregate("unit", "step")["allocated"], on_new_map)


def test_bins_that_split_cells_get_their_counts_back():
    edges, counts = [0, 2.5, 4, 7.25, 10], [5, 9, 30, 11]
    fit = cz.CompositeLink.from_bins(edges, counts, exposure=np.arange(1, 11)).fit(smoothing=1.0)
    np.testing.assert_allclose(fit.aggregate("bin")["allocated"], counts)
    np.testing.assert_allclose(fit.aggregate(["bin"])["mean"], counts - fit.residuals("response"))


def test_xarray_and_geopandas_hold_the_predictions(wide):
    frame = wide.predict()
    row = frame[frame["cell"] == "c08"].iloc[3]
    assert wide.to_xarray()["mean"].sel(cell="c08", time=row["time"]) == row["mean"]
    grid = wide.to_xarray(grid=True)
    assert grid["rate"].dims == ("time", "y", "x")
    assert grid["rate"].sel(x=2, y=1, time=row["time"]) == row["rate"]
    shapes = wide.to_geopandas()
    assert shapes.geometry[row.name].bounds == (1.5, 0.5, 2.5, 1.5)
    pd.testing.assert_frame_equal(pd.DataFrame(shapes.drop(columns="geometry")), frame)


def test_bins_convert_without_a_time_axis(binned):
    assert binned.to_xarray()["mean"].dims == ("cell",)
    assert binned.to_xarray(grid=True)["mean"].dims == ("x",)
    with pytest.raises(cz.InputError, match="two coordinates"):
        binned.to_geopandas()


@pytest.mark.parametrize("name", ["wide", "rich", "binned", "bootstrap", "posterior"])
def test_results_save_and_load_whole(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "saved")
    loaded = cz.load(tmp_path / "saved")
    assert repr(loaded) == repr(result)
    pd.testing.assert_frame_equal(loaded.predict(), result.predict(), rtol=1e-10)
