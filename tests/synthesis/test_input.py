import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.synthesis.conftest import COLUMNS, EXTRAS


def changed(column, row, value):
    return lambda data: data.assign(**{column: data[column].astype(object).mask(data.index == row, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (changed("inpatients", 3, -1), "'inpatients' is negative in row 3"),
        (changed("inpatients", 3, 2.5), "not a whole number in row 3"),
        (changed("log_cases", 4, None), "'log_cases' is blank in row 4"),
        (changed("population", 5, 0), "'population' is 0 in row 5"),
        (changed("population", 5, 2), "below the count"),
        (changed("region", 6, "Total"), "looks like a total"),
        (changed("week", 1, "2023-01-02"), "occurs more than once"),
        (lambda data: data.assign(inpatients=0), "All counts"),
        (lambda data: data.assign(inpatients=data["inpatients"].mask(data.index < 80)), "'City A' has no count"),
        (lambda data: data[data["week"] < "2023-02-01"], "too few"),
    ],
)
def test_faulty_tables(data, change, message):
    with pytest.raises(cz.InputError, match=message):
        cz.Synthesis(change(data), **COLUMNS, **EXTRAS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": "inpatient"}, "Did you mean 'inpatients'"),
        ({"variant": "mbps4"}, "variant='mbps4'"),
        ({"agents": ["dglm", "gma"]}, "Did you mean 'gam'"),
        ({"agents": []}, "1 to 12 agents"),
        ({"agents": ["gam", "gam"]}, "is taken"),
        ({"agents": {"mbps3": "gam"}}, "is taken"),
        ({"agents": 3}, "must be a list"),
        ({"discount": 95}, "discount must be a number from 0.5 to 1"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 10**6}, "exceed the limits"),
        ({"start": "2023-05-30"}, "start='2023-05-30' is not a period"),
        ({"start": "2031-01-06"}, "must lie from"),
        ({"variant": "mbps2", "evolution": 0.1}, "discount factor only"),
    ],
)
def test_faulty_arguments(data, options, message):
    with pytest.raises(cz.InputError, match=message):
        cz.Synthesis(data, **COLUMNS | options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.assign(mean=np.exp(table["mean"])), "of the log count"),
        (lambda table: table.assign(variance=-1), "'variance' is negative"),
        (lambda table: table.drop(columns="agent"), "more than once"),
        (lambda table: table.drop(columns="variance"), "needs the columns"),
        (lambda table: table.assign(region="Elsewhere"), "are not the data's"),
        (lambda table: table.assign(horizon=0), "No row has horizon 1"),
        (lambda table: table.assign(value=1), "at least two draws"),
        (lambda table: table.assign(value=1, output_type="quantile", output_type_id=50), "between 0 and 1"),
    ],
)
def test_faulty_agents(build, agents, change, message):
    with pytest.raises(cz.InputError, match=f"Agent 'own'.*{message}"):
        build(agents={"own": change(agents)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.sample(sampler="numpyro"), "evolution=0.02"),
        (lambda model: model.sample(dispersion=50), "takes no dispersion"),
        (lambda model: model.sample(init={"City A": 1}), "one cluster for series 'City B'"),
        (lambda model: model.sample(10**9), "would need about"),
        (lambda model: model.backtest("2023-05-29"), "start plus the horizon"),
        (lambda model: model.backtest("2024-06-03", compare=["arima"]), "compare='arima'"),
        (lambda model: model.study({}), "agent_forecasts"),
        (lambda model: model.replaced(variant="mbps2").fit(), "not a generative model"),
    ],
)
def test_faulty_calls(model, call, message):
    with pytest.raises(cz.InputError, match=message):
        call(model)


def test_rows_that_cannot_be_predicted(fit):
    with pytest.raises(cz.InputError, match="unknown series"):
        fit.predict(pd.DataFrame({"region": ["Atlantis"], "week": ["2024-07-01"]}))
    with pytest.raises(cz.InputError, match="raise horizon"):
        fit.predict(pd.DataFrame({"region": ["City A"], "week": ["2024-07-15"]}))


def test_dropping_blank_covariates_is_leaving_the_rows_out(data):
    gone, options = data.index.isin([10, 40, 41]), COLUMNS | EXTRAS | {"agents": ["dglm", "inar"]}
    dropped = cz.Synthesis(data.assign(log_cases=data["log_cases"].mask(gone)), missing="drop", **options)
    pd.testing.assert_frame_equal(dropped.agent_forecasts(), cz.Synthesis(data[~gone], **options).agent_forecasts())
    assert "Rows dropped for a blank: 3." in dropped.notes()


def test_padded_ids_and_numbered_periods_are_matched():
    table = pd.DataFrame({"id": "01001", "t": [f"t{number}" for number in range(12, 0, -1)], "y": range(12, 0, -1)})
    own = pd.DataFrame({"id": 1001.0, "t": ["t11", "t12", "t13"], "mean": [2.1, 2.2, 2.3], "variance": 0.1})
    forecasts = cz.Synthesis(table, count="y", series="id", time="t", agents=own, start="t11").agent_forecasts()
    assert forecasts[["id", "t", "mean"]].to_numpy().tolist()[-1] == ["01001", "t13", 2.3]
