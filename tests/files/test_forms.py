"""Tables in the layouts of agencies' downloads."""

import numpy as np
import pytest

import countzoo as cz
from countzoo.data.time.periods import Timeline
from tests.files.support import FORMS, warned

WIDE = ("period", "n")


def test_empty_cells_that_mean_zero():
    path = FORMS / "empty_means_zero_utf16.csv"
    table = cz.read_table(path, wide=WIDE, as_zero=[""])
    assert (len(table), table["n"].sum(), table["n"].isna().sum()) == (24, 26, 0)
    with warned("14 blanks and not one 0.*as_zero"):
        table = cz.read_table(path, wide=WIDE)
    with warned("'n' has 14 blanks in 24 rows and not one 0"):
        cz.AreaPoisson("n ~ 1", table, area=table.columns[0], time="period")
    with warned():
        cz.AreaPoisson("n ~ 1", cz.read_table(path, wide=WIDE, blank=[""]), area=table.columns[0], time="period")


def test_dashes_that_mean_zero():
    with warned("column 'Total' were not taken for a period"):
        table = cz.read_table(FORMS / "dash_means_zero.csv", wide=WIDE, as_zero=["-"])
    assert (len(table), table["n"].sum(), table["n"].isna().sum()) == (24, 26, 0)
    with warned("'Total'", "'-' in 14 rows.*as_zero"):
        cz.read_table(FORMS / "dash_means_zero.csv", wide=WIDE)


def test_portuguese_months():
    with warned("Windows-1252", r"1 Total row .*line 11", "column 'Total'"):
        table = cz.read_table(FORMS / "wide_portuguese_months.csv", wide=WIDE, as_zero=["-"])
    assert (table["Município"].nunique(), len(table), table["n"].sum()) == (6, 72, 217)
    assert Timeline(table["period"], "period").positions.tolist() == list(range(12)) * 6


def test_days_above_the_columns():
    table = cz.read_table(FORMS / "wide_day_first.csv", wide=WIDE)
    assert len(table) == 36 and table["period"][[0, 4, 5]].tolist() == ["2021-01-04", "2021-02-01", "2021-02-08"]


@pytest.mark.parametrize("names", ["Nr;Ort", ";"])
def test_year_end_dates(read, names):
    table = read((FORMS / "wide_year_end_dates.csv").read_text("utf-8").replace("Nr;Ort", names), wide=WIDE)
    assert table.shape == (18, 4) and table.iloc[2].tolist() == ["09001", "Altdorf", "2021-12-31", 39]
    assert table["period"].unique().tolist() == ["2019-12-31", "2020-12-31", "2021-12-31"]


def test_two_blank_header_cells():
    table = cz.read_table(FORMS / "two_blank_header_cells.csv", encoding="cp1252")
    assert list(table.columns[2:]) == ["2019", "2020", "2021"] and len(table) == 6
    assert table.iloc[0].tolist() == ["09001", "Altdorf", 41, 44, 39]


def test_suppressed_last_rows():
    table = cz.read_table(FORMS / "suppressed_last_rows.csv")
    assert table["cases"].isna().tolist() == [False] * 5 + [True] * 2


def test_flags_and_packed_keys():
    with warned("flagged numbers .'128 p'"):
        table = cz.read_table(FORMS / "flags_and_packed_keys.tsv", wide=WIDE)
    assert list(table.columns) == ["freq", "sex", "geo", *WIDE] and len(table) == 18
    np.testing.assert_array_equal(table["n"][:9], [120, 131, 128, 45, 52, np.nan, np.nan, 9, 11])


def test_notes_totals_and_unreliable_rates():
    with warned("4 Total rows", "2021 .provisional."):
        table = cz.read_table(FORMS / "notes_totals_unreliable.txt")
    assert (len(table), table["Deaths"].count(), table["Deaths"].sum()) == (6, 5, 155)
    assert table["Year"].tolist() == [2020, 2021] * 3 and table["Crude Rate"].count() == 4


def test_label_row_under_the_header():
    with warned("Line 2 .* labels"):
        table = cz.read_table(FORMS / "label_row_under_header.csv")
    assert list(table.columns) == ["GEO_ID", "NAME", "T01_001E", "T01_002E"]
    assert table["T01_001E"].tolist() == [4100, 23000, 7700, 1200, 10500, 5800] and table["T01_002E"][3] == "250,000+"


def test_numbered_footnotes():
    table = cz.read_table(FORMS / "numbered_footnotes.csv")
    assert table.shape == (6, 4) and table["2021"].tolist() == [12400, 14100, 13900, 9800, 2100, 11]


def test_space_aligned():
    table = cz.read_table(FORMS / "space_aligned.txt")
    assert table.shape == (6, 5) and table["Age"].tolist() == ["0", "1-4", "5-9", "10-49", "50-109", "110+"]


def test_two_level_header():
    with warned("1 Total row"):
        table = cz.read_table(FORMS / "two_level_header_sjis.csv", encoding="cp932", as_zero=["-"])
    assert list(table.columns[1:]) == ["病気甲 報告", "病気甲 定当", "病気乙 報告", "病気乙 定当"]
    assert (len(table), table["病気甲 報告"].sum(), table["病気乙 報告"].sum()) == (6, 60, 9)
    kept = cz.read_table(FORMS / "two_level_header_sjis.csv", encoding="cp932", as_zero=["-"], total_rows="keep")
    with pytest.raises(cz.InputError, match=r"looks like a total.*総数"):
        cz.AreaPoisson("`病気甲 報告` ~ 1", kept, area=kept.columns[0])


def test_stacked_tables():
    path = FORMS / "stacked_tables.csv"
    with pytest.raises(cz.InputError, match=r"second table starts in line 11 .* header in line 14"):
        cz.read_table(path)
    with warned("Only the rows above"):
        assert cz.read_table(path, header=4)["cases"].tolist() == [4, 9, 7, 3]
    assert cz.read_table(path, header=14)["cases"].tolist() == [5, 8, 6, 2]


@pytest.mark.parametrize("name", ["plain.csv.gz", "csv_and_readme.zip", "really_xlsx.xls"])
def test_packed_and_misnamed_files(name):
    table = cz.read_table(FORMS / name)
    assert table.shape == (6, 4) and table.iloc[0].tolist() == ["Ash", 41, 4400, 12.5]
