import pytest

import countzoo as cz
from tests.area.support import nc_model


@pytest.fixture
def nc():
    return cz.load_example("nc_sids")


@pytest.fixture
def fires():
    return cz.load_example("fires_panel")


@pytest.fixture(scope="session")
def fit():
    return nc_model().fit()


@pytest.fixture(scope="session")
def boot(fit):
    return fit.bootstrap(2000, seed=1)
