"""Time axes whose step is not the one that was meant, and weeks of both kinds."""

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from countzoo.data.time.periods import Timeline
from countzoo.errors import already_accepted
from tests.files.support import warned

BUILDERS = {
    "area": lambda table: cz.AreaPoisson("n ~ 1", table, area="id", time="t", time_effect="ar1"),
    "arma": lambda table: cz.CountARMA("n ~ 1", table[table["id"] == "a"], time="t"),
    "many": lambda table: cz.CountARMA("n ~ 1", table, time="t", by="id"),
    "synthesis": lambda table: cz.Synthesis(table, count="n", series="id", time="t", agents=["trend"]),
    "composite": lambda table: cz.CompositeLink(table[table["id"] == "a"], count="n", period="t"),
}


def panel(labels):
    table = pd.DataFrame({"id": np.repeat(list("abc"), len(labels)), "t": list(labels) * 3})
    return table.assign(n=np.random.default_rng(0).poisson(9, len(table)))


@pytest.mark.parametrize("family", BUILDERS)
def test_every_family_checks_its_step(family):
    late = panel(pd.date_range("2021-01-04", periods=40, freq="7D").astype(str))
    late.loc[5, "t"] = "2021-02-09"
    with pytest.raises(cz.InputError, match="'2021-02-09' is off the spacing"):
        BUILDERS[family](late)
    with pytest.raises(cz.InputError, match=r"a year and a week.*weeks='iso'"):
        BUILDERS[family](panel([year + week / 100 for year in (2018, 2019) for week in range(1, 53)]))
    with warned("rows for only 40 of its"):
        BUILDERS[family](panel(np.cumsum(np.random.default_rng(1).integers(1, 7, 40))))


@pytest.mark.parametrize(
    ("labels", "odd"),
    [
        (["2020-01-01", "2020-02-01", "2020-03-02", "2020-04-01", "2020-05-01", "2020-06-01"], "2020-03-02"),
        (["2020-01-31", "2020-02-28", "2020-03-31", "2020-04-30", "2020-05-31", "2020-06-30"], "2020-02-28"),
        ([0, 7, 14, 22, 28, 35, 42], "22"),
        (["2020-01", "2020-04", "2020-07", "2020-11", "2021-01", "2021-04", "2021-07"], "2020-11"),
    ],
)
def test_odd_labels_are_named(labels, odd):
    with pytest.raises(cz.InputError, match=f"'t', '{odd}' is off"):
        Timeline(pd.Series(labels), "t")


def test_uneven_years_only_warn():
    with warned("only 6 of its 23 periods"):
        assert Timeline(pd.Series([2000, 2005, 2010, 2015, 2020, 2022]), "year").length == 23


def test_a_saved_fit_with_such_labels_opens_as_it_was_fitted(tmp_path):
    with already_accepted():
        fit = cz.CountARMA("n ~ trend", panel([0, 7, 14, 22, 28, 35, 42])[:7], time="t", family="poisson").fit()
    fit.save(tmp_path / "old.countzoo")
    assert cz.load(tmp_path / "old.countzoo").predict().equals(fit.predict())


@pytest.mark.parametrize(("year", "last_day"), [(2014, "2015-01-03"), (2025, "2026-01-03")])
@pytest.mark.parametrize("form", ["{}-W{:02d}", "{}.{:02d}", "{}{:02d}", "{},{}"])
def test_us_weeks(read, year, last_day, form):
    weeks = [(year, week) for week in range(40, 54)] + [(year + 1, week) for week in range(1, 11)]
    content = ("year,week,n\n" if "," in form else "week,n\n") + "".join(f"{form.format(*w)},{w[1]}\n" for w in weeks)
    if "," not in form:
        with pytest.raises(cz.InputError, match="weeks='us'"):
            Timeline(read(content)["week"], "week")
    with pytest.raises(cz.InputError, match="has 52 weeks"):
        read(content, weeks="iso")
    table = read(content, weeks="us")
    timeline = Timeline(table["week"], "week")
    assert timeline.positions.tolist() == list(range(24)) and timeline.labels([24])[0] == f"{year + 1}-EW11"
    assert timeline.locate([f"{year}-W53"]).tolist() == [13]
    days = cz.CompositeLink(table[:14], count="n", period="week", step="day").problem.layout.schedule.steps.labels
    assert days[-1] == pd.Timestamp(last_day)


def test_us_weeks_taken_for_iso_weeks_warn():
    with warned("lacks '2015-W53'.*weeks='us'"):
        Timeline(pd.Series(["2015-W51", "2015-W52", "2016-W01", "2016-W02"]), "week")
