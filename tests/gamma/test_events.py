import numpy as np
import pandas as pd
import pytest

import countzoo as cz

EVENTS = pd.DataFrame(
    {
        "zone": ["02", "01", "02", "02"],
        "day": ["2020-12-28", "2021-01-12", "2021-01-03 14:30", "2021-01-04"],
        "ha": [1.0, 5.0, 2.0, 0.5],
        "kind": list("abab"),
    }
)


def aggregate(events=EVENTS, **options):
    return cz.aggregate_events(events, amount="ha", area="zone", date="day", **options)


def test_weeks_are_iso_and_gaps_are_zeros():
    table = aggregate(areas=["01", "02", "03"])
    assert table["period"][:3].tolist() == ["2020-W53", "2021-W01", "2021-W02"]
    assert table[["year", "week"]].iloc[0].tolist() == [2020, 53]
    assert table["ha"].tolist() == [0, 0, 5, 3, 0.5, 0, 0, 0, 0] and table["events"].sum() == 4


def test_means_by_month_and_kind():
    table = aggregate(period="month", statistic="mean", by="kind", start="2020-11", end="2021-01-31")
    assert len(table) == 2 * 3 * 2
    assert table.set_index(["zone", "period", "kind"])["ha"].loc[lambda ha: ha > 0].to_dict() == {
        ("01", "2021-01", "b"): 5,
        ("02", "2020-12", "a"): 1,
        ("02", "2021-01", "a"): 2,
        ("02", "2021-01", "b"): 0.5,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"areas": ["02"]}, "not among the given areas in row 1"),
        ({"end": "2021-01-05"}, "outside start to end in row 1"),
    ],
)
def test_no_event_is_lost(options, message):
    with pytest.raises(cz.InputError, match=message):
        aggregate(**options)


def test_planted_clusters_are_found_whatever_the_units():
    generator, planted = np.random.default_rng(0), np.repeat([2, 0, 1], [20, 200, 80])
    noise = generator.normal(0, 0.1, (2, 300))
    events = pd.DataFrame({"ha": np.exp(3 * (planted + noise[0]) + 1), "hours": 1e6 * ((planted == 1) + noise[1])})
    assert cz.cluster_events(events, ["ha", "hours"], 3, log=["ha"]).tolist() == planted.tolist()
    table = cz.choose_clusters(events, ["ha", "hours"], 5, log=["ha"])
    assert table.index[table["suggested"]].tolist() == [3] and table["smallest"][3] == 20
