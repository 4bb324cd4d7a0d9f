import pytest

import countzoo as cz
from tests.arma.support import TRUTH, full_model


@pytest.fixture
def measles():
    return cz.load_example("measles_bavaria")


@pytest.fixture(scope="session")
def fit():
    return full_model(full_model(cz.load_example("measles_bavaria")).simulate(TRUTH, seed=1)).fit()


@pytest.fixture
def data(fit):
    """The simulated series behind `fit`."""
    return fit.model.arguments["data"].copy()
