"""Mortality by age group, on a simulated population whose law is not the model's."""

import shlex
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import countzoo as cz
from benchmarks.external import external_path
from countzoo.cli import main
from countzoo.models.composite.exposures import smooth_split
from countzoo.models.composite.life_table import life_columns

pytestmark = pytest.mark.slow

EDGES, AGES = np.r_[0, 1, 5:86:5, 111], np.arange(111) + 0.5


def grouped(values):
    return np.add.reduceat(np.asarray(values, float), EDGES[:-1], axis=0)


def population(level=1.0, seed=0):
    """Rates after Heligman and Pollard, in a population that grows by 1% a year."""
    odds = 0.001 ** ((AGES - 0.48) ** 0.11) + 8e-4 * np.exp(-9 * np.log(AGES / 21) ** 2) + 4e-5 * 1.1**AGES
    rates = level * np.log1p(odds)
    exposure = 6e4 * np.exp(rates / 2 - np.cumsum(rates) - 0.01 * AGES)
    return rates, exposure, np.random.default_rng(seed).poisson(rates * exposure)


@pytest.fixture(scope="module")
def fit():
    _, exposure, deaths = population()
    return cz.CompositeLink.from_ages(EDGES, grouped(deaths) + 0.25, exposure=grouped(exposure)).fit()


def test_rates_and_life_expectancy_are_recovered_from_groups(fit, tmp_path):
    (rates, _, deaths), found = population(), fit.predict()
    errors = np.abs(np.log(found["rate"] / rates))
    assert errors[30:95].max() < 0.12
    assert errors.max() < 0.5
    assert grouped(found["allocated"]) == pytest.approx(grouped(deaths) + 0.25)
    table = fit.life_table()
    truth = np.sum(np.exp(rates - np.cumsum(rates)) * -np.expm1(-rates) / rates)
    assert table["ex"][0] == pytest.approx(truth, abs=0.25)
    limits = fit.interval()
    assert np.mean((limits["lower"] <= deaths + 0.25) & (deaths <= limits["upper"])) > 0.9
    assert grouped(fit.draws(n=5, seed=1).T) == pytest.approx(np.tile(grouped(deaths)[:, None] + 0.25, 5))
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cz.load(tmp_path / "fit").life_table(), table, rtol=1e-4)


def test_the_interval_of_life_expectancy_has_the_width_that_poisson_deaths_imply(fit):
    def expectancy(rates):
        return np.sum(np.exp(rates - np.cumsum(rates)) * -np.expm1(-rates) / rates)

    rates, exposure, _ = population()
    variance = optimize.approx_fprime(rates, expectancy) ** 2 @ (rates / exposure)
    birth = fit.life_table().iloc[0]
    assert birth["ex_upper"] - birth["ex_lower"] == pytest.approx(3.92 * np.sqrt(variance), rel=0.1)


def test_a_constant_rate_gives_the_exponential_life_table():
    table = life_columns(np.full(40, 0.05), from_birth=False)
    assert table["ex"] == pytest.approx(20)
    assert table["lx"] == pytest.approx(1e5 * np.exp(-0.05 * np.arange(40)))
    assert table["Tx"] == pytest.approx(np.cumsum(table["Lx"][::-1])[::-1])


def test_an_exponential_exposure_is_split_exactly():
    truth, shares = 1e4 * np.exp(-0.03 * AGES), 1.0 * (np.searchsorted(EDGES, AGES) - 1 == np.arange(19)[:, None])
    assert smooth_split(grouped(truth), shares, np.ones(111)) == pytest.approx(truth, rel=1e-4)
    totals = grouped(truth) * (np.arange(19) != 3)
    assert grouped(smooth_split(totals, shares, np.ones(111), run_out=True)) == pytest.approx(totals)


def test_from_bins_lets_a_grouped_exposure_run_out():
    _, exposure, deaths = population()
    found = cz.CompositeLink.from_bins(EDGES, grouped(deaths), exposure=grouped(exposure)).fit()
    assert found.predict()["mean"][100:].sum() < 0.03 * deaths[85:].sum()
    assert "Use from_ages" in str(found.summary())


def test_a_column_per_year_from_python_and_the_shell(tmp_path):
    years = {year: population(0.97 ** (year - 2000), year) for year in range(2000, 2006)}
    exposure, deaths = (pd.DataFrame({year: grouped(own[part]) for year, own in years.items()}) for part in (1, 2))
    found = cz.CompositeLink.from_ages(EDGES[:-1], deaths, exposure=exposure.iloc[:, ::-1]).fit()
    rates = found.predict().pivot(index="cell", columns="time", values="rate")
    assert np.abs(np.log(rates / np.transpose([own[0] for own in years.values()])))[30:].max().max() < 0.35

    labels = [f"{low}-{high - 1}" for low, high in pairwise(EDGES[:-1])] + ["85+"]
    columns = {name: table.set_axis(labels).stack() for name, table in {"deaths": deaths, "py": exposure}.items()}
    pd.DataFrame(columns).rename_axis(["age", "year"])[::-1].to_csv(tmp_path / "deaths.csv")
    options = shlex.split("--count deaths --bins age --end 111 --period year --exposure py --intervals --out")
    assert main(["ungroup", str(tmp_path / "deaths.csv"), *options, str(tmp_path / "out")]) == 0
    written = pd.read_csv(tmp_path / "out" / "life_table.csv")
    assert written["ex"].to_numpy() == pytest.approx(found.life_table()["ex"], rel=1e-4)
    assert len(pd.read_csv(tmp_path / "out" / "intervals.csv")) == 666


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": EDGES + 0.5}, "whole ages"),
        ({"exposure": np.ones(7)}, "one per age"),
        ({"exposure": np.r_[np.nan, np.ones(18)]}, "blank or negative at position 0"),
        (
            {"deaths": pd.DataFrame(5, range(19), [2001, 2002]), "exposure": pd.DataFrame(9, range(19), [2001, 2003])},
            "2002",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(cz.InputError, match=message):
        cz.CompositeLink.from_ages(**{"edges": EDGES, "deaths": np.full(19, 5)} | changes)


def test_without_exposures_there_are_deaths_but_no_life_table():
    deaths = population()[2]
    found = cz.CompositeLink.from_ages(EDGES, grouped(deaths)).fit()
    assert found.predict()["mean"][85:].to_numpy() == pytest.approx(deaths[85:], rel=0.25, abs=25)
    with pytest.raises(cz.InputError, match="with an exposure"):
        found.life_table()


@pytest.mark.skipif(external_path("mortality.csv") is None, reason="The tables are not here.")
@pytest.mark.optimised
@pytest.mark.study
def test_real_tables_beat_ungroup():
    from validation.composite.outside import table_errors

    errors = table_errors().groupby("method").median()
    assert errors.loc["from_bins", "ratio"] <= 1.05
    assert errors.loc["from_ages", "ratio"] <= 0.85
    assert 0.5 < errors.loc["from_ages", "centenarians"] < 2
    assert 0.9 <= errors.loc["from_ages", "coverage"] <= 0.98
