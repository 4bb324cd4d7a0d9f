import numpy as np
import pytest

from countzoo import InputError
from countzoo.results import scores

DRAWS = np.random.default_rng(1).poisson([0.3, 4, 50], (200, 3)).astype(float)
SEEN = np.array([0.0, 9, 47])


def test_crps_is_the_ranked_probability_score():
    grid = np.arange(200)[:, None]
    expected = (((DRAWS[:, None] <= grid).mean(axis=0) - (grid >= SEEN)) ** 2).sum(axis=0)
    assert scores.crps(SEEN, DRAWS) == pytest.approx(expected)
    assert scores.crps(SEEN, DRAWS[:1]) == pytest.approx(np.abs(SEEN - DRAWS[0]))


def test_wis_follows_its_definition():
    values = scores.quantiles(DRAWS, scores.WIS_SHARES)
    total = np.abs(SEEN - values[11]) / 2
    for share, lower, upper in zip(scores.WIS_SHARES[:11], values, values[::-1], strict=False):
        total += share * (upper - lower) + np.maximum(lower - SEEN, 0) + np.maximum(SEEN - upper, 0)
    assert scores.wis(SEEN, DRAWS) == pytest.approx(total / 11.5)


def test_coverage_includes_the_ends():
    assert scores.interval(np.arange(1, 1001)) == (25, 975)
    assert scores.coverage([0, 1], np.zeros((10, 2))).tolist() == [1, 0]


@pytest.mark.parametrize("score", [scores.crps, scores.wis, scores.coverage])
def test_unknown_values_score_nan_and_wrong_shapes_are_refused(score):
    draws = DRAWS.copy()
    draws[5, 1] = np.nan
    assert np.isnan(score([np.nan, 1, 50], draws)).tolist() == [True, True, False]
    with pytest.raises(InputError, match="first axis"):
        score(SEEN, DRAWS.T)


def test_unpaired_shares_are_refused():
    with pytest.raises(InputError, match="pairs"):
        scores.wis(SEEN, DRAWS, [0.1, 0.5, 0.8])
