"""Nearly all tests have 10 series, 4 agents and 49 to 64 synthesised periods, so that they share compilations."""

import warnings

import pytest

import countzoo as cz

COLUMNS = {"count": "inpatients", "series": "region", "time": "week"}
EXTRAS = {"covariate": "log_cases", "population": "population"}
BRIEF = {"draws": 8, "warmup": 5, "chains": 1, "thin": 1, "seed": 1}


def briefly(model, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat|The effective", cz.FitWarning)
        return model.sample(**BRIEF | options)


@pytest.fixture(scope="session")
def data():
    return cz.load_example("simulated_epidemic")


@pytest.fixture(scope="session")
def model(data):
    return cz.Synthesis(data, **COLUMNS, **EXTRAS)


@pytest.fixture(scope="session")
def agents(model):
    return model.agent_forecasts()


@pytest.fixture(scope="session")
def build(data, agents):
    """The example's model with its agents as a table, which saves refitting them."""
    return lambda table=data, **options: cz.Synthesis(table, **COLUMNS | {"agents": agents} | options)


@pytest.fixture(scope="session")
def fit(build):
    return build().fit()


@pytest.fixture(scope="session")
def posterior(build):
    return briefly(build(), draws=60, chains=2, thin=2, log_likelihood=True, predictive=True)


@pytest.fixture(scope="session")
def backtest(build):
    return build().backtest("2024-05-06", **BRIEF | {"draws": 15})
