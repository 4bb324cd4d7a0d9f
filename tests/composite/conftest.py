import pytest

from tests.composite import cases


@pytest.fixture(scope="session")
def wide():
    return cases.wide().fit()


@pytest.fixture(scope="session")
def rich():
    return cases.rich().fit()


@pytest.fixture(scope="session")
def binned():
    return cases.bins(cases.BINNED).fit()


@pytest.fixture(scope="session")
def posterior(binned):
    return binned.model.sample(1000, 300, 2, seed=1, predictive=True)


@pytest.fixture(scope="session")
def bootstrap(rich):
    return rich.bootstrap(20, seed=1)
