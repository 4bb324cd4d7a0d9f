"""The bounded, endemic and averaged feedbacks, against their equations in plain Python."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.arma.support import count_law, model

pytestmark = pytest.mark.slow

ENDEMIC = {"Intercept": -1.0, "epidemic.Intercept": -0.3, "decay": 0.5, "dispersion": 6.0}
SCORE = {"Intercept": 0.5, "ar1": 0.7, "ma1": -0.1, "dispersion": 6.0}
ZEROS = {"zero.Intercept": -1.5}


def simulated(params, size=150, seed=1, **options):
    frame = pd.DataFrame({"t": np.arange(size), "cases": 4, "people": np.linspace(5, 12, size)})
    return model(frame, "cases ~ 1", exposure="people", **options).simulate(params, seed=seed)


def means_by_hand(data, params):
    means, extra = [], 1 / (1 + np.exp(-params["zero.Intercept"]))
    past, dynamic = data["cases"].iloc[0] / data["people"].iloc[0], 0.0
    for count, people in zip(data["cases"], data["people"], strict=True):
        if "decay" in params:
            means.append(people * (np.exp(params["Intercept"]) + np.exp(params["epidemic.Intercept"]) * past))
            past = past if np.isnan(count) else params["decay"] * past + (1 - params["decay"]) * count / people
        else:
            means.append(people * np.exp(params["Intercept"] + dynamic))
            overall = (1 - extra) * means[-1]
            score = 0.0 if np.isnan(count) else (count - overall) / (1 + (count + overall) / 2)
            dynamic = params["ar1"] * (dynamic + score) + params["ma1"] * score
    return np.array(means), extra


@pytest.mark.parametrize(("feedback", "truth"), [("endemic", ENDEMIC), ("score", SCORE)])
def test_likelihood_and_predictions_follow_the_equations_and_recover_the_truth(feedback, truth):
    options = {"feedback": feedback, "ar": 1, "ma": 1}
    data = simulated(truth | ZEROS, **options).astype({"cases": float})
    data.loc[[7, 60, 61], "cases"] = np.nan
    fit = model(data, "cases ~ 1", exposure="people", **options).fit()
    means, extra = means_by_hand(data, fit.params)
    chances = extra * (data["cases"] == 0) + (1 - extra) * count_law(means, fit.params["dispersion"]).pmf(data["cases"])
    assert fit.loglik == pytest.approx(np.nansum(np.log(chances)))
    assert fit.predict()["count_mean"].to_numpy() == pytest.approx(means)
    assert fit.forecast(1, data.tail(1).assign(t=150), uncertainty=False, seed=1)["mean"].item() == pytest.approx(
        (1 - extra) * means_by_hand(pd.concat([data, data.tail(1)]), fit.params)[0][-1]
    )
    assert ((fit.params - pd.Series(truth | ZEROS)).abs() / fit.se).max(skipna=False) < 3
    assert ("ar and ma are not used" in str(fit.summary())) == (feedback == "endemic")


def test_a_stray_count_in_a_quiet_season_is_named_and_the_steadier_feedbacks_ignore_it():
    weeks = np.arange(1, 158)
    noise = np.random.default_rng(0).normal(size=len(weeks))
    log_mean = 7 * np.cos(2 * np.pi * (weeks - 33) / 52) + 1 + np.convolve(noise, 0.4 * 0.8 ** np.arange(12))[:157]
    data = pd.DataFrame({"t": weeks, "cases": np.random.default_rng(1).poisson(np.exp(log_mean))})
    params = model(data, "cases ~ season(52)", family="nb", ar=1, ma=1).fit().params
    assert params["ar1"] + params["ma1"] > 0.2
    data = pd.concat([data, pd.DataFrame({"t": np.arange(158, 166), "cases": [0] * 7 + [3]})])

    def forecast(feedback):
        return model(data, "cases ~ season(52)", family="nb", ar=1, ma=1, feedback=feedback).fit().forecast(1, seed=1)

    with pytest.warns(cz.FitWarning, match="One residual drives .* count 3 at t 165 .*feedback='score'"):
        assert forecast("pearson")["median"].item() > 12
    assert forecast("score")["median"].item() <= 3
    assert forecast("auto")["median"].item() <= 3


@pytest.fixture(scope="module")
def averaged():
    data = simulated(ENDEMIC | ZEROS, feedback="endemic").drop(columns="people")
    return model(data, "cases ~ 1", feedback="auto")


def test_auto_forecasts_the_mean_of_its_two_models_and_survives_saving(averaged, tmp_path):
    fit, parts = averaged.fit(), [own.fit() for own in averaged.averaged]
    assert fit.aic == min(part.aic for part in parts)
    means = [part.forecast(1, uncertainty=False, seed=1)["mean"].item() for part in parts]
    assert fit.forecast(1, uncertainty=False, seed=1)["mean"].item() == pytest.approx(np.mean(means))
    assert "second model" in str(fit.summary())
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit").forecast(3, seed=2), fit.forecast(3, seed=2))

    both = pd.concat([averaged.arguments["data"].assign(place=name) for name in "ab"])
    averaged.replaced(data=both, by="place").fit().save(tmp_path / "fits")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fits")["b"].forecast(3, seed=2), fit.forecast(3, seed=2))


def test_an_auto_backtest_is_the_forecast_of_the_earlier_counts(averaged):
    data = averaged.arguments["data"]
    found = averaged.backtest(146, 146, uncertainty=False, seed=1).forecasts
    alone = averaged.replaced(data=data[data["t"] < 146]).fit().forecast(1, uncertainty=False, seed=1)
    assert found["mean"].item() == pytest.approx(alone["mean"].item(), rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample|divergences)")
def test_the_posteriors_of_auto_agree_with_the_fits(averaged):
    post = averaged.sample(300, 300, 1, seed=1)
    for result, own in zip((post, post.partner), averaged.averaged, strict=True):
        fit = own.fit()
        assert ((result.params.median() - fit.params).abs() < result.params.std()).all()
    assert post.forecast(1, seed=1)["mean"].item() == pytest.approx(averaged.fit().forecast(1)["mean"].item(), rel=0.1)


def test_what_cannot_apply_is_refused(averaged):
    with pytest.raises(cz.InputError, match="Add feedback='endemic'"):
        averaged.replaced(feedback="log", epidemic="~ trend")
    with pytest.raises(cz.InputError, match="no orders"):
        averaged.search()
    with pytest.raises(cz.InputError, match=r"model\.averaged"):
        averaged.program()
