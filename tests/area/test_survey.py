import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.models.area.survey import fay_herriot


def test_direct_estimates_by_hand():
    survey = pd.DataFrame({"county": ["b", "a", "a", "a"], "poor": [1, 1, 0, 0], "w": [5, 2, 3, 5]})
    table = cz.direct_estimates(survey, value="poor", area="county", weight="w")
    variance = (2 * 1 * 0.8**2 + 3 * 2 * 0.2**2 + 5 * 4 * 0.2**2) / 100
    assert table.iloc[0].tolist() == ["a", 1, 3, pytest.approx(0.2), pytest.approx(variance)]


def test_fay_herriot_has_a_closed_form_for_equal_variances():
    values = np.random.default_rng(0).normal(3, 2, 30)
    estimate, mse = fay_herriot(np.r_[values, np.nan], np.ones(31), np.ones((31, 1)))
    total = values.var(ddof=1)
    np.testing.assert_allclose(estimate[:30], values - (values - values.mean()) / total, rtol=1e-6)
    np.testing.assert_allclose(mse[:30], 1 - 1 / total + 5 / (30 * total), rtol=1e-6)
    assert [estimate[30], mse[30]] == pytest.approx([values.mean(), total - 1 + total / 30], rel=1e-6)


def test_comparison_joins_direct_estimates_by_id(fit, nc):
    default = fit.compare_direct()
    np.testing.assert_allclose(default["direct"], nc["deaths"] / nc["births"])
    assert np.corrcoef(default["rate"], default["fay_herriot"])[0, 1] > 0.9
    given = fit.compare_direct(default[["fips", "direct", "direct_mse"]].iloc[:0:-1])
    assert np.isnan(given["direct"][0]) and given["fay_herriot"].notna().all()
    np.testing.assert_allclose(given["direct"][1:], default["direct"][1:])
