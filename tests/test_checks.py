"""`check()` catches wrong models, passes right ones, and measures what it says."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

import countzoo as cz
from benchmarks.faults import FAULTS
from countzoo.cli import main
from countzoo.data.examples import example_path
from countzoo.results import checks
from countzoo.results.discrepancies import Discrepancies
from tests.area.support import nc_model


@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_model_of_real_data_is_caught_and_its_advice_mends_it(name):
    fault = FAULTS[name]
    if not fault.available:
        pytest.skip("its data are not bundled")
    wrong, mended = fault.checks()
    assert not wrong.loc[fault.check, "ok"] and mended["ok"].all() and (mended["advice"] == "").all()
    assert all(f'{key}="{value}"' in " ".join(wrong["advice"]) for key, value in fault.mend.items())


def test_false_alarms_are_rare():
    fit = nc_model().fit()
    alarms = [not nc_model(fit.simulate(seed)).fit().check(100 + seed)["ok"].all() for seed in range(60)]
    assert np.mean(alarms) <= 0.1


def test_extra_zeros_are_caught():
    model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
    assert 'family="zinb"' in model.replaced(family="nb").fit().check().loc["zeros", "advice"]
    assert model.fit().check()["ok"].all()


def test_the_measures_equal_their_definitions():
    generator, (units, periods) = np.random.default_rng(0), (6, 5)
    values = generator.poisson(3.0, (40, units * periods)).astype(float)
    unit, period = np.divmod(np.arange(units * periods), periods)
    ring = np.roll(np.eye(units), 1, 0) + np.roll(np.eye(units), -1, 0)
    order = generator.permutation(len(unit))
    measured = Discrepancies(values[:, order], unit[order], period[order], links=sparse.csr_array(ring))

    scores = special.ndtri((stats.rankdata(values, axis=0) - 0.5) / len(values))
    grid = (scores - scores.mean(axis=0))[0].reshape(units, periods)
    within, across = grid - grid.mean(axis=1, keepdims=True), grid - grid.mean(axis=0)
    assert measured.shared_time()[0] == pytest.approx(np.mean(within.mean(axis=0) ** 2) / np.mean(within**2))
    assert measured.serial()[0] == pytest.approx(np.mean(across[:, 1:] * across[:, :-1]) / np.mean(across**2))
    assert measured.spatial()[0] == pytest.approx(np.sum(across * (ring / 2 @ across)) / np.sum(across**2))
    assert measured.zeros().tolist() == (values == 0).sum(axis=1).tolist()


def test_weights_that_join_all_pairs_count_only_the_nearest():
    places = np.random.default_rng(0).random(60)
    weights = 1 / (np.abs(places - places[:, None]) + np.diag(np.full(60, np.inf)))
    nearest = weights >= np.sort(weights, axis=1)[:, [-12]]
    values = np.random.default_rng(1).poisson(5.0, (30, 60)).astype(float)
    found = (
        Discrepancies(values, np.arange(60), np.zeros(60, int), links=sparse.csr_array(links)).spatial()
        for links in (weights, 1.0 * nearest)
    )
    np.testing.assert_allclose(*found)


def test_the_order_of_rows_changes_nothing_and_a_seed_repeats():
    data = cz.load_example("nc_sids")
    one, other = (nc_model(own).fit() for own in (data, data[::-1]))
    pd.testing.assert_frame_equal(one.check(3), other.check(3), rtol=1e-6)
    assert not one.check(3).equals(one.check(4))


def test_only_the_checks_that_apply_are_listed():
    data = cz.load_example("nc_sids")
    hidden = data.assign(deaths=data["deaths"].where(data["deaths"] > 2))
    options = {"area": "fips", "exposure": "births", "suppressed": (0, 2)}
    table = cz.AreaModel("deaths ~ nonwhite", hidden, **options).fit().check()
    assert list(table.index) == ["dispersion", "tail"] and table["ok"].all()


def test_large_data_are_checked_in_part_and_it_says_so(monkeypatch):
    monkeypatch.setattr(checks, "MOST_ROWS", 200)
    table = FAULTS["Fires, no shared trend"].build().fit().check()
    assert "The checks use 200 of the 630 rows." in table.notes and not table.loc["shared_time", "ok"]


def test_many_series_are_checked_together():
    fits = cz.CountARMA("fires ~ 1", cz.load_example("fires_panel"), time="year", family="poisson", by="area").fit()
    assert 'family="nb"' in fits.check().loc["dispersion", "advice"]


def test_a_failed_fit_has_no_checks_and_its_report_says_why(tmp_path):
    fit = nc_model().fit()
    fit.status = type(fit.status).STEP_LIMIT
    with pytest.raises(cz.InputError, match="FAILED"):
        fit.check()
    cz.report(fit, tmp_path / "report.html")
    assert "FAILED" in (tmp_path / "report.html").read_text("utf-8").partition("<h2>")[0]


def test_the_command_prints_failures_and_the_report_opens_with_them(tmp_path, capsys):
    command = ["arma", str(example_path("measles_bavaria")), "--formula", "cases ~ season(52)", "--time", "t"]
    assert main([*command, "--family", "nb", "--out", str(tmp_path)]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "Checks FAILED" in printed and 'Use --ar 1 or --feedback "endemic".' in printed
    assert "carries over" in (tmp_path / "report.html").read_text("utf-8").partition("<h2>")[0]
    assert main([*command, "--family", "nb", "--no-check"]) == 0 and "Checks" not in capsys.readouterr().out
