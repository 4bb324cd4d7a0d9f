import datetime as dt

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely

import countzoo as cz
from countzoo.data.ids import locate_ids
from countzoo.data.time.periods import Timeline


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ([2000, 2001, 2004], 2005),
        ([2000.0, 2005.0, 2020.0], 2025),
        ([0.5, 0.75, 1.5], 1.75),
        (["t9", "t10", "t13"], "t14"),
        (["2019-11", "2019-12", "2020-03"], "2020-04"),
        (["Nov 2019", "December 2019", "03/2020"], "2020-04"),
        (["2019M11", "2019M12", "2020M03"], "2020-04"),
        ([201911, 201912, 202003], 202004),
        (["2019-11-30", "2019-12-31", "2020-03-31"], "2020-04-30"),
        (["2019Q4", "Q1 2020", "2020-Q4"], "2021Q1"),
        (["2020-W52", "2020W53", "2021-w03"], "2021-W04"),
        (["21/12/2020", "28/12/2020", "18/01/2021"], "2021-01-25"),
        (["27 Feb 2020", "Feb 28, 2020", "2020/03/02"], "2020-03-03"),
        ([20200227, 20200228, 20200302], 20200303),
        ([43831, 43862, 43952], 43983),
        ([dt.date(2000, 1, 1), dt.date(2001, 1, 1), dt.date(2004, 1, 1)], pd.Timestamp("2005-01-01")),
        (
            pd.to_datetime(["2020-01-01 00:00", "2020-01-01 06:00", "2020-01-02 00:00"]),
            pd.Timestamp("2020-01-02 06:00"),
        ),
        (pd.Categorical(["low", "mid", "top"], ["low", "mid", "a", "b", "top", "end"], ordered=True), "end"),
    ],
)
def test_labels_keep_their_real_distance(labels, following):
    timeline = Timeline(pd.Series(labels)[::-1], "time")
    assert timeline.positions.tolist() == [4, 1, 0]
    assert timeline.labels([5])[0] == following and timeline.locate([following]).tolist() == [5]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["spring", "autumn"], "no clear order"),
        (["2020-01", "2020-02", "2020-13"], "'2020-13' is not one"),
        (["2020-01", "2020Q2"], "mixes kinds"),
        ([202052, 202101], "2020-W09"),
        ([0.1, np.pi, 7], "not on a regular grid"),
    ],
)
def test_unclear_labels_are_refused(labels, message):
    with pytest.raises(cz.InputError, match=message):
        Timeline(pd.Series(labels), "time")


def test_ids_match_only_where_that_is_safe():
    assert locate_ids([1001, 1003.0, "1005.0", "9"], ["01005", "01001", "01003"]).tolist() == [1, 2, 0, -1]
    assert locate_ids(["01"], ["1", "01"]).tolist() == [1]
    with pytest.raises(cz.InputError, match=r"'1' cannot be matched safely with '01', '001'"):
        locate_ids([1], ["01", "001"])


NEIGHBOURS = {"01": ["02"], "02": ["01", "03"], "03": ["02"], "04": ["05"], "05": ["04"], "06": []}
MATRIX = pd.DataFrame(
    {a: [float(b in others) for b in NEIGHBOURS] for a, others in NEIGHBOURS.items()}, list(NEIGHBOURS)
)
SHAPES = geopandas.GeoDataFrame(
    {"ID": list(NEIGHBOURS)}, geometry=[shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 5, 6, 10)], crs=3857
)


def test_every_form_of_graph_gives_the_same_weights(tmp_path):
    entries = "".join(f"{area} {len(others)}\n{' '.join(others)}\n" for area, others in NEIGHBOURS.items())
    (tmp_path / "short.gal").write_text("6\n" + entries)
    (tmp_path / "long.GAL").write_text("0 6 areas id\n" + entries, "utf-16")
    SHAPES.to_file(tmp_path / "map.geojson")
    SHAPES.to_file(tmp_path / "map.shp")
    sources = [
        *(tmp_path / name for name in ("short.gal", "long.GAL", "map.geojson", "map.shp")),
        NEIGHBOURS,
        SHAPES[::-1],
        MATRIX.iloc[::-1],
        (MATRIX.to_numpy() + np.eye(6), list(NEIGHBOURS)),
        libpysal.weights.W(NEIGHBOURS, silence_warnings=True),
        libpysal.graph.Graph.build_contiguity(SHAPES.set_index("ID")),
    ]
    for source in sources:
        graph = cz.read_graph(source)
        assert list(graph.ids) == list(NEIGHBOURS) and list(graph.islands) == ["06"]
        np.testing.assert_array_equal(graph.weights.toarray(), MATRIX)

    edges = [("02", "01"), ("02", "03"), ("03", "02"), ("05", "04")]
    (tmp_path / "links.gwt").write_text(
        "0 6 areas id\n" + "".join(f"{a} {b} 1\n" for a in NEIGHBOURS for b in NEIGHBOURS[a])
    )
    pd.DataFrame(edges, columns=["from", "to"]).to_csv(tmp_path / "edges.csv", index=False)
    for source in (edges, tmp_path / "links.gwt", tmp_path / "edges.csv"):
        np.testing.assert_array_equal(cz.read_graph(source).weights.toarray(), MATRIX.iloc[:5, :5])


def test_rules_for_outlines():
    centres = np.array([0, 1, 2, 5, 6, 10])
    inverse = 1 / (np.abs(centres - centres[:, None]) + np.diag([np.inf] * 6))
    np.testing.assert_allclose(cz.read_graph(SHAPES, rule="distance").weights.toarray(), inverse)
    assert cz.read_graph(SHAPES, rule="nearest", k=2).weights.toarray()[5].tolist() == [0, 0, 0, 1, 1, 0]
    borders, listed = (cz.read_graph(cz.load_example(name), "fips") for name in ("nc_sids_map", "nc_sids_graph"))
    assert (borders.weights != listed.weights).nnz == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2\na 1\nb\n", "announces 2 areas"),
        ("2\na 1\nb\nb 2\na", "at area 'b'"),
        ("a 1\nb\n", "should start with"),
        ("1\na 1\nb\n", "neighbours 'b'"),
    ],
)
def test_broken_graph_files_are_named(tmp_path, content, message):
    (tmp_path / "x.gal").write_text(content)
    with pytest.raises(cz.InputError, match=message):
        cz.read_graph(tmp_path / "x.gal")
