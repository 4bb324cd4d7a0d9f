import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.arma.support import TRUTH, by_the_paper, count_law, full_model, model


@pytest.fixture
def future(data):
    return data[:4].assign(t=np.arange(157, 161), cases=np.nan)


def test_two_steps_agree_with_summing_over_the_first(fit, data, future):
    def law_after(*counts):
        rows = future[: len(counts) + 1].assign(cases=[*counts, np.nan])
        mean, extra, _ = (values[-1] for values in by_the_paper(pd.concat([data[-40:], rows]), fit.params))
        return extra * (grid == 0) + (1 - extra) * count_law(mean, fit.params["dispersion"]).pmf(grid)

    grid = np.arange(400)
    first = law_after()
    second = sum(first[count] * law_after(count) for count in range(60))
    options = {"data": future, "paths": 20_000, "uncertainty": False, "seed": 1}
    forecast, paths = fit.forecast(2, quantiles=[0.8], **options), fit.paths(2, **options)
    assert forecast["mean"].tolist() == pytest.approx([first @ grid, second @ grid], rel=0.015)
    assert forecast["p_zero"].tolist() == pytest.approx([first[0], second[0]], abs=0.003)
    for period, law in ((157, first), (158, second)):
        seen = np.bincount(paths[period].astype(int), minlength=400) / len(paths)
        assert np.abs(np.cumsum(seen - law)).max() < 1.95 / np.sqrt(len(paths))
    assert forecast["q0.8"].tolist() == np.quantile(paths, 0.8, axis=0, method="inverted_cdf").tolist()


def test_parameter_draws_have_the_estimates_covariance(fit, future):
    problem = fit.problem
    draws = problem.parameters.to_user(fit._parameter_draws(20_000, True, 1)[0][:, problem.slots])
    assert draws[:, :-1].std(axis=0) == pytest.approx(fit.se.to_numpy()[:-1], rel=0.03)
    assert np.log(draws[:, -1]).std() == pytest.approx(fit.se["dispersion"] / fit.params["dispersion"], rel=0.03)
    wide, narrow = (fit.paths(data=future, paths=20_000, uncertainty=chosen, seed=1) for chosen in (True, False))
    assert wide.sum(axis=1).var() > narrow.sum(axis=1).var()


def test_blank_rows_at_the_end_supply_the_future(fit, data, future):
    extended = full_model(pd.concat([data, future], ignore_index=True)).fit()
    pd.testing.assert_frame_equal(extended.forecast(seed=1), fit.forecast(data=future[::-1], seed=1), rtol=1e-4)
    with pytest.raises(cz.InputError, match=r"needs 'cos52', 'sin52' for t 161, 162"):
        extended.forecast(6)
    for options in ({"steps": 0}, {"steps": 10**6}, {"paths": 10**12}, {"quantiles": [95]}, {"level": 95}):
        with pytest.raises(cz.InputError):
            extended.forecast(**options)


def test_overflow_is_an_error_or_a_flag(fit, future):
    with pytest.raises(cz.InputError, match="overflows in row"):
        fit.model.simulate(TRUTH | {"Intercept": 60.0}, seed=1)
    with pytest.warns(cz.FitWarning, match="paths explode"):
        forecast = fit.forecast(
            data=future.assign(sin52=[0, 0, 1e3 / fit.params["sin52"], 0]), uncertainty=False, seed=1
        )
    assert forecast["mean"].isna().tolist()[:3] == [False, False, True]
    assert forecast["overflowed"][2] == pytest.approx(1 - forecast["p_zero"][2], abs=0.03)
    assert forecast["upper"][2] == np.inf


def test_backtest_refits_on_the_past_alone_and_resumes(fit, data, tmp_path):
    options = {"horizon": 2, "every": 3, "uncertainty": False, "seed": 1}
    test = fit.model.backtest(145, **options, checkpoint=tmp_path / "state.npz")
    table = test.forecasts
    assert table[["origin", "t", "horizon"]][:3].to_numpy().tolist() == [[144, 145, 1], [144, 146, 2], [147, 148, 1]]
    earlier = full_model(data[:147]).fit()
    mean, extra, log_mass = (values[-1] for values in by_the_paper(data[:148], earlier.params))
    assert table.loc[2, ["mean", "log_score"]].tolist() == pytest.approx([mean * (1 - extra), log_mass], rel=1e-4)
    assert table.loc[2, ["observed", "naive"]].tolist() == data["cases"][[147, 146]].tolist()
    assert test.scores()["crps"].tolist() == pytest.approx([table["crps"][::2].mean(), table["crps"][1::2].mean()])

    changed = full_model(data.assign(cases=data["cases"].mask(data["t"] > 147, 30)))
    columns = ["mean", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(changed.backtest(145, 149, **options).forecasts[columns], table[columns][:4])
    pd.testing.assert_frame_equal(
        fit.model.backtest(145, **options, checkpoint=tmp_path / "state.npz").forecasts, table
    )
    with pytest.raises(cz.InputError, match="other data"):
        changed.backtest(145, **options, checkpoint=tmp_path / "state.npz")
    with pytest.raises(cz.InputError, match="later first"):
        fit.model.backtest(5)
    test.save(tmp_path / "saved")
    assert repr(cz.load(tmp_path / "saved")) == repr(test)


def test_bootstrap_with_exposure_centres_on_the_estimate(data, future, tmp_path):
    fit = full_model(data.assign(size=np.resize([100.0, 130.0], len(data))), exposure="size").fit()
    boot = fit.bootstrap(120, seed=1)
    assert set(boot.status) <= {"converged", "boundary"}
    assert ((boot.params.median() - fit.params).abs() < 0.6 * fit.se).all()
    assert boot.params.std()[:5].to_numpy() == pytest.approx(fit.se[:5].to_numpy(), rel=0.3)
    table = boot.predict()
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"]) & (table["mse"] > 0)).all()
    pd.testing.assert_frame_equal(fit.bootstrap(5, seed=1).params, boot.params[:5])

    # The vectorised refit equals a plain fit of the same simulated series.
    refit = full_model(fit.simulate(seed=1), exposure="size").fit()
    assert boot.params.loc[0].to_numpy() == pytest.approx(refit.params.to_numpy(), abs=1e-4)
    boot.save(tmp_path / "boot")
    ahead = {"data": future.assign(size=100.0), "seed": 1}
    forecast = cz.load(tmp_path / "boot").forecast(**ahead)
    pd.testing.assert_frame_equal(forecast, boot.forecast(**ahead))
    assert forecast["mean"].to_numpy() == pytest.approx(fit.forecast(**ahead)["mean"].to_numpy(), rel=0.15)


def test_many_series_equal_their_own_fits_and_survive_a_failure(fit, data, measles, tmp_path):
    parts = {"01": data, "none": data.assign(cases=0), "$x$": measles[10:], "short": data[:4]}
    table = pd.concat(parts, names=["place"]).reset_index(0).sample(frac=1, random_state=1)
    many = full_model(table, by="place")
    with pytest.warns(cz.FitWarning, match="2 of 4 series have no estimate"):
        fits = many.fit(checkpoint=tmp_path / "state.npz")
    assert fits.params.loc["01"].to_numpy() == pytest.approx(fit.params.to_numpy(), abs=1e-5)
    assert fits["$x$"].loglik == pytest.approx(full_model(measles[10:]).fit().loglik)
    assert fits.status[["01", "none", "short"]].tolist() == ["converged", "refused", "refused"]
    assert "All counts" in fits.overview().loc["none", "problem"]
    assert fits[1] is fits["01"]
    predicted = fits.predict()
    assert predicted[["place", "t"]].equals(table[["place", "t"]])
    assert predicted["mean"].isna().equals(table["place"].isin(["none", "short"]))
    pd.testing.assert_frame_equal(fits.predict(table[5:25]), predicted[5:25])
    ahead = data[:2].assign(t=[157, 158], place="01")
    assert (
        fits.forecast(data=ahead, seed=1)["mean"].tolist() == fits["01"].forecast(data=ahead, seed=1)["mean"].tolist()
    )
    fits.save(tmp_path / "fits")
    assert repr(cz.load(tmp_path / "fits").summary()) == repr(fits.summary())
    for refused in (many.sample, many.search, many.backtest, lambda: many.study(TRUTH), lambda: fits["none"]):
        with pytest.raises(cz.InputError, match=r"one series at a time|has no fit"):
            refused()
    with pytest.raises(cz.InputError, match="more than once"):
        model(pd.concat([table, table[:1]]), by="place")
