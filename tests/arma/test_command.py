import pandas as pd
import pytest

import countzoo as cz
from countzoo.cli import main


@pytest.fixture
def run(tmp_path):
    def run(data, *options):
        data.to_csv(tmp_path / "data.csv", index=False)
        return main(["arma", str(tmp_path / "data.csv"), "--time", "t", *options, "--out", str(tmp_path / "out")])

    return run


def test_search_forecast_and_backtest_with_dates(run, data, tmp_path, capsys):
    data["t"] = pd.date_range("2001-01-01", periods=len(data), freq="7D")
    options = ["--ar", "1", "--ma", "[2]", "--search", "aic", "--test", "Intercept = 1", "--seed", "1"]
    assert run(data, "--formula", "cases ~ season(52)", *options, "--forecast", "3", "--backtest", "2003-12-08") == 0
    out = tmp_path / "out"
    fit, forecast = cz.load(out / "result.countzoo"), pd.read_csv(out / "forecast.csv")
    assert fit.aic == pytest.approx(pd.read_csv(out / "search.csv")["aic"].min())
    assert forecast["t"].tolist() == ["2003-12-29", "2004-01-05", "2004-01-12"]
    assert forecast["mean"].tolist() == pytest.approx(fit.forecast(3, seed=1)["mean"].tolist())
    assert len(pd.read_csv(out / "backtest_predictions.csv")) == 3
    assert "Ljung-Box" in (out / "report.html").read_text("utf-8")
    assert "Wald test of Intercept = 1" in capsys.readouterr().out


def test_many_series_show_names_as_typed(run, data, tmp_path):
    table = pd.concat([data.assign(place=name) for name in ("<b>A&B</b>", "$x$")])
    assert run(table, "--formula", "cases ~ 1", "--ma", "1,2", "--by", "place") == 0
    assert pd.read_csv(tmp_path / "out" / "series.csv")["place"].tolist() == ["<b>A&B</b>", "$x$"]
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--ar", "one"], "neither an order"),
        (["--forecast", "2"], "A forecast needs 'cos52'"),
        (["--search", "bic"], "highest orders"),
        (["--by", "place", "--sample"], "take one series"),
    ],
)
def test_mistakes_end_with_one_message(run, measles, capsys, options, message):
    assert run(measles, "--formula", "cases ~ cos52", *options) == 2
    assert message in capsys.readouterr().err
