"""Any table, in any supported layout, comes back whole or is refused."""

import csv
import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import get_month_names
from hypothesis import event, given, settings
from hypothesis import strategies as st

import countzoo as cz
from countzoo.data.time.periods import Timeline
from tests.files.support import warned

PLACES = [
    "Ash",
    "Isle of Oak",
    "Fuente Álamo",
    "St. Mary",
    "Vale of the Yew",
    "Elm, Upper",
    "Notodden",
    "北県",
    "O'Fir",
]
CODES = ["01001", "01003", "01005", "37009", "37011", "37013", "09001", "09002", "09003"]
TITLES = [[], [["Table 3: cases"]], [["Cases by place, 2021"], []], [["Exported:", "2024"], ["Unit:", "persons"], []]]
NOTES = [
    [],
    [["Source: the agency"]],
    [[], ["Footnotes:"], ["1", "These figures are made up."]],
    [["_____"], ["© Agency, 2022"]],
    [[], ["* provisional"], ["Counts under five are not shown in this table."]],
]


@st.composite
def layouts(draw):
    size, width = draw(st.integers(3, 9)), draw(st.integers(1, 4))
    ids = {"place": draw(st.permutations(PLACES))[:size], "code": draw(st.permutations(CODES))[:size]}
    ids = {name: ids[name] for name in draw(st.sampled_from([["place"], ["code"], ["code", "place"]]))}
    names = draw(st.sampled_from([["cases", "deaths", "beds", "tests"], ["2018", "2019", "2020", "2021"]]))[:width]
    row = st.lists(st.none() | st.integers(0, 30) | st.integers(0, 5000), min_size=width, max_size=width)
    values = draw(st.lists(row, min_size=size, max_size=size).filter(lambda rows: sum(any(r) for r in rows) > 1))
    mark = draw(st.sampled_from(["", "NA", "..", ":", "Suppressed"]))
    labels = list(ids) if draw(st.booleans()) or width == 1 else [""] * len(ids)
    units = [[""] * len(ids) + ["persons"] * width] * draw(st.booleans())
    body = [[*key, *(mark if v is None else v for v in row)] for *key, row in zip(*ids.values(), values, strict=True)]
    rows = [*draw(st.sampled_from(TITLES)), [*labels, *names], *units, *body, *draw(st.sampled_from(NOTES))]
    if draw(st.booleans()):
        rows = [row + [""] * (len(ids) + width - len(row)) for row in rows]
    return rows, ids, names, np.array(values, dtype=float)


def written(rows, form):
    if form == "xlsx":
        book, buffer = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        book.save(buffer)
        return buffer.getvalue()
    text = io.StringIO()
    csv.writer(text, delimiter=form[0], quoting=csv.QUOTE_ALL * ("quoted" in form)).writerows(rows)
    content = text.getvalue().encode("utf-16" if "utf-16" in form else "utf-8")
    return gzip.compress(content) if "gz" in form else content


@settings(max_examples=400)
@given(layouts(), st.sampled_from([",", ";", "\t utf-16", "| gz", ", quoted", "xlsx"]), st.booleans())
def test_a_table_comes_back_whole_or_is_refused(read, layout, form, wide):
    rows, ids, names, values = layout
    wide = wide and len(names) > 1 and names[0] == "2018"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cz.FitWarning)
            table = read(written(rows, form), wide=("year", "n") if wide else None)
    except cz.InputError as error:
        event(f"refused: {str(error)[:40]}")
        return
    for place, expected in enumerate(ids.values()):
        assert table.iloc[:: len(names) if wide else 1, place].astype(str).tolist() == expected
    if wide:
        np.testing.assert_array_equal(table["n"], values.ravel())
    else:
        assert list(table.columns[len(ids) :]) == names
        np.testing.assert_array_equal(table[names].apply(pd.to_numeric, errors="coerce"), values)


@given(st.lists(st.tuples(st.sampled_from(PLACES), st.integers(0, 1500), st.integers(0, 50)), min_size=3, max_size=8))
def test_a_row_of_data_never_becomes_the_header_in_silence(read, rows):
    with pytest.raises((cz.InputError, cz.FitWarning), match="header=0"):
        read(written(rows, ","))
    assert read(written(rows, ","), header=0).to_numpy().tolist() == [list(row) for row in rows]


@pytest.mark.parametrize("language", "pt es fr de it nl pl cs hr ru uk el tr fi sv hu id hi th".split())  # noqa: SIM905
@pytest.mark.parametrize("width", ["wide", "abbreviated"])
def test_months_in_other_languages(read, language, width):
    months = [name.title() for name in get_month_names(width, "stand-alone", language).values()]
    dated = read(written([["area", *(f"{name} 2021" for name in months)], ["a", *range(12)]], ";"), wide=("t", "n"))
    assert Timeline(dated["t"], "t").labels(dated["n"]).tolist() == [f"2021-{month:02d}" for month in range(1, 13)]
    bare = read(written([["year", *months], [2021, *range(1, 13)], [2022, *range(1, 13)]], ";"), wide=("month", "n"))
    assert len(bare) == 24 and bare["month"].equals(bare["n"])


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        ("2019,2020*,2021 (p)", [2019, 2020, 2021]),
        ("43831,43838,43845", ["2020-01-01", "2020-01-08", "2020-01-15"]),
        ("2021年1月,2021年2月,2021年3月", ["2021年1月", "2021年2月", "2021年3月"]),
        ("2020-11,2020-12,2020-13", ["2020-11", "2020-12", "2020-13"]),
        ("2014-W52,2014-W53,2015-W01", ["2014-W52", "2014-W53", "2015-W01"]),
        ("Feb 2020,Mrz 2020,Mai 2020", ["Feb 2020", "Mrz 2020", "Mai 2020"]),
        ("T3 2020,T4 2020,T1 2021", ["T3 2020", "T4 2020", "T1 2021"]),
    ],
)
def test_every_period_is_melted(read, names, periods):
    with warned(*["taken for the column names"] * names.startswith("4")):
        assert read(f"area,{names}\na,1,2,3\nb,4,5,6\n", wide=("t", "n"))["t"].tolist() == periods * 2


def test_a_column_that_is_not_melted_is_named(read):
    with warned("'before 2019', 'first half of 2021'"):
        read("fips,before 2019,2019,2020,first half of 2021\n37009,1,2,3,4\n37011,5,6,7,8\n", wide=("t", "n"))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("area,n,size\nUnit,number,km2\na,1,2\nb,3,4\n", {"area": ["a", "b"], "n": [1, 3], "size": [2, 4]}),
        ("day,n\n,(persons)\n2020-01-01,1\n2020-01-02,3\n", {"day": ["2020-01-01", "2020-01-02"], "n": [1, 3]}),
        ("area,n\n,-\na,1\nb,3\n", {"area": ["a", "b"], "n": [1, 3]}),
        ("source,n\na,1\nb,3\n", {"source": ["a", "b"], "n": [1, 3]}),
        ("# t,n\n1,1\n2,3\n", {"# t": [1, 2], "n": [1, 3]}),
        ("area,,n\na,x1,1\nb,x2,3\n", {"area": ["a", "b"], "column 2": ["x1", "x2"], "n": [1, 3]}),
        (
            "area,2019,,2020,\n,m,f,m,f\na,1,2,3,4\n",
            {"area": ["a"], "2019 m": [1], "2019 f": [2], "2020 m": [3], "2020 f": [4]},
        ),
        (
            '"area" "n" "x"\n"1" "New Ash" 4 0.5\n"2" "Elm" 5 1.5\n',
            {"column 1": [1, 2], "area": ["New Ash", "Elm"], "n": [4, 5], "x": [0.5, 1.5]},
        ),
        ("area      n\nNew Ash   4\nElm      15\n", {"area": ["New Ash", "Elm"], "n": [4, 15]}),
        ("month\nJan 2020\nFeb 2020\n", {"month": ["Jan 2020", "Feb 2020"]}),
        ("age,n\n<1,4\n1,2\n2,1\n3,5\n4+,9\n", {"age": ["<1", "1", "2", "3", "4+"], "n": [4, 2, 1, 5, 9]}),
        ("area,n\na,1\nFuente Obejuna,2\n*Oak,3\n", {"area": ["a", "Fuente Obejuna", "*Oak"], "n": [1, 2, 3]}),
        ("t,n\n1,4\n2,5\nProvisional figures\n", {"t": [1, 2], "n": [4, 5]}),
    ],
)
def test_layouts(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("area,n\na,1\nb,2\n\narea,n\n" + "c,3\n" * 30, "second table starts in line 5"),
        ("area,n,x\na,1,1\nb,2,1\n\nDeaths\nplace,deaths\nc,3\nd,4\n", "second table starts in line 5"),
        ("area,2019,2020\na,1,1\nb,2,1\n\narea,2021,2022\na,3,1\nb,4,1\n", "second table starts in line 5"),
        ("area  n  x\na     1  2\nb        3\nc     4  5\n", "Line 3 .* 2 cells"),
        ("area,n,x\na,pending,pending\nb,1,2\nc,3,4\n", "line 2 has 'pending'"),
        ("2020-01-06,14\n2020-01-13,9\n2020-01-20,11\n", "line 1 .* looks like data"),
        ("<html><table><tr><td>1", "web page"),
        (b"%PDF-1.4", "is a PDF"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(cz.InputError, match=message):
        read(content)


def test_a_doubtful_last_row_is_named(read):
    with warned("Line 5 .*'Isle of Oak'.* taken for notes"):
        assert len(read("area,n\na,1\nb,2\n\nIsle of Oak,\n")) == 2


def test_totals_rows_by_choice(read):
    content = "area,sex,n\na,m,1\na,Total,3\nb,m,2\nInsgesamt,m,3\n"
    assert len(read(content)) == 4 and read(content, total_rows="drop")["n"].tolist() == [1, 2]


def test_negative_counts_and_serial_dates(read, tmp_path):
    content = "day,n,degrees\n43831,4,-2\n43832,-1,3\n43833,0,1\n"
    with pytest.raises(cz.InputError, match=r"is negative.*blank_negative=\['n'\]"):
        cz.CountARMA("n ~ 1", read(content), time="day")
    table = read(content, blank_negative=["n"], serial_dates=["day"])
    assert table["n"].isna().tolist() == [False, True, False] and table["degrees"][0] == -2
    assert table["day"].tolist() == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert Timeline(pd.Series(["2020-01-01", "43832", "2020-01-03"]), "day").positions.tolist() == [0, 1, 2]
