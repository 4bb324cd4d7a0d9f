"""Neighbour files and maps as other programs write them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import countzoo as cz
from countzoo.data.graphs.grids import grid_cells
from tests.files.support import FORMS, warned


def links(graph):
    rows, columns = graph.weights.nonzero()
    return {f"{a}-{b}" for a, b in zip(graph.ids[rows], graph.ids[columns], strict=True)}


def both_ways(*pairs):
    return {"-".join(ends[::step]) for ends in (pair.split("-") for pair in pairs) for step in (1, -1)}


def ring(*names):
    return both_ways(*(f"{a}-{b}" for a, b in zip(names, [*names[1:], names[0]], strict=True)))


def outlines(shapes, ids="abcdef"):
    return geopandas.GeoDataFrame({"id": list(ids)[: len(shapes)]}, geometry=shapes, crs=3857)


KITE = both_ways("1-2", "1-3", "2-3", "3-4", "4-5", "5-6")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("edges_without_header.csv", ring(*"123456")),
        ("edges_without_header_names.csv", ring("Ash", "Birch", "Cedar", "Elm", "Fir", "Oak")),
        ("edges_with_index.csv", ring(*"abcd")),
        ("adjacency_matrix.csv", both_ways("A-B", "B-C", "C-D", "D-E", "E-F")),
        ("inla.graph", KITE),
        ("winbugs_adj.txt", KITE),
    ],
)
def test_forms(name, expected):
    graph = cz.read_graph(FORMS / name)
    assert links(graph) == expected and not len(graph.islands) and set(graph.weights.data) == {1}


def test_distances_in_a_gwt_file():
    with warned("may be distances.*weights='binary'"):
        cz.read_graph(FORMS / "distances.gwt")
    for weights, row in {"binary": [0, 1, 1, 0], "inverse": [0, 1, 1 / 9, 0], "given": [0, 1, 9, 0]}.items():
        np.testing.assert_allclose(cz.read_graph(FORMS / "distances.gwt", weights=weights).weights.toarray()[0], row)


@pytest.mark.parametrize("island", [5, 0, "Skye"])
def test_the_island_of_a_gwt_file_comes_from_the_data(island):
    assert list(cz.read_graph(FORMS / "island.gwt").islands) == ["5"]
    table = pd.DataFrame({"id": [1, 2, 3, 4, island, "more"], "n": [3, 5, 2, 9, 4, 1]})
    with warned(f"'{island}'"):
        cz.AreaPoisson("n ~ 1", table[:5], area="id", area_effect="sar", graph=FORMS / "island.gwt")
    with pytest.raises(cz.InputError, match="The graph has no area"):
        cz.AreaPoisson("n ~ 1", table, area="id", area_effect="sar", graph=FORMS / "island.gwt")


@given(st.integers(5, 9), st.integers(0, 10**6), st.sampled_from(["{}", "0{}", "n{}"]), st.sampled_from(",; \t"))
def test_any_graph_survives_every_table(tmp_path, size, seed, pattern, separator):
    generator, ids = np.random.default_rng(seed), np.array([pattern.format(n) for n in range(1, size + 1)])
    upper = np.triu(generator.random((size, size)) < 0.3, 1) | np.eye(size, k=1, dtype=bool)
    rows, columns = generator.permutation(np.argwhere(upper)).T
    edges, matrix = pd.DataFrame({"from": ids[rows], "to": ids[columns]}), pd.DataFrame(upper | upper.T, ids, ids) * 1
    writers = [
        lambda path: edges.to_csv(path, sep=separator, index=False),
        lambda path: edges.to_csv(path, sep=separator, index=False, header=False),
        lambda path: edges.assign(weight=2.5).to_csv(path, sep=separator, index=False, header=False),
        lambda path: edges.to_csv(path),
        lambda path: edges.assign(weight=2.5).set_axis(range(1, len(edges) + 1)).to_csv(path, quoting=2),
        lambda path: matrix.to_csv(path),
        lambda path: matrix.to_csv(path, index=False),
    ]
    for number, write in enumerate(writers):
        write(tmp_path / "graph.csv")
        assert links(cz.read_graph(tmp_path / "graph.csv")) == both_ways(*(edges["from"] + "-" + edges["to"])), number


def test_frames_that_pandas_read_carelessly():
    assert links(cz.read_graph(pd.read_csv(FORMS / "edges_with_index.csv"))) == ring(*"abcd")
    with warned("count as its first edge"):
        assert links(cz.read_graph(pd.read_csv(FORMS / "edges_without_header.csv"))) == ring(*"123456")


def test_zero_means_no_neighbour(tmp_path):
    (tmp_path / "a.gal").write_text("4\n1 1\n2\n2 1\n1\n3 1\n0\n4 1\n0\n")
    for source in ({1: [2], 2: [1], 3: [0], 4: 0}, [[2], [1], [0], [0]], tmp_path / "a.gal"):
        graph = cz.read_graph(source)
        assert list(graph.ids) == list("1234") and list(graph.islands) == ["3", "4"]
    with warned("neighbour 0 of '3'"):
        assert list(cz.read_graph([(1, 2), (2, 1), (3, 0)]).islands) == ["3"]
    assert links(cz.read_graph({0: [1], 1: [0]})) == links(cz.read_graph([(1, 0)])) == both_ways("0-1")


def test_lists_of_neighbour_lists():
    path = both_ways("a-b", "b-c")
    for lists in ([[1], [0, 2], [1], []], [[2], [1, 3], [2], [0]], [["b"], ["a", "c"], ["b"], []]):
        graph = cz.read_graph(lists, ids=list("abcd"))
        assert links(graph) == path and list(graph.islands) == ["d"]
    assert links(cz.read_graph([[2, 6], [1, 3], [2, 4], [3, 5], [4, 6], [5, 1]])) == ring(*"123456")
    assert links(cz.read_graph([[1, 2], [2, 3]])) == both_ways("1-2", "2-3")
    assert "a-c" in links(cz.read_graph(FORMS / "winbugs_adj.txt", ids=list("abcdef")))
    with pytest.raises(cz.InputError, match="mapping from each id"):
        cz.read_graph([[7], [1, 9], [2]])


def test_gaps_between_outlines():
    def pair(gap):
        return outlines([shapely.box(0, 0, 1, 1), shapely.box(1 + gap, 0, 2, 1)])

    assert links(cz.read_graph(pair(1e-9))) == links(cz.read_graph(pair(0.01), tolerance=0.02)) == both_ways("a-b")
    with warned("'a and b' run side by side.*tolerance="):
        assert not links(cz.read_graph(pair(1e-4)))
    assert not links(cz.read_graph(pair(0.1)))


def test_outlines_with_one_name():
    boxes = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 9)]
    with warned("several outlines called 'a' that lie apart"):
        cz.read_graph(outlines(boxes, "abca"))
    assert links(cz.read_graph(outlines(boxes, "aabc"))) == both_ways("a-b")


def test_invalid_polygons_and_slivers():
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    shapes = outlines([bow_tie, shapely.box(1, 0, 2, 1), shapely.box(-1, 0, 0, 1)], "aba")
    assert links(cz.read_graph(shapes)) == both_ways("a-b")
    with warned("overlap by 2.00%"):
        cells = grid_cells(outlines([shapely.box(0, 0, 10.2, 10), shapely.box(10, 0, 20, 10)]), "id", 1, "area")
    assert cells.eval("share * cell_area").sum() == pytest.approx(200)
    with pytest.raises(cz.InputError, match=r"overlap by 50\.00%"):
        grid_cells(outlines([shapely.box(0, 0, 15, 10), shapely.box(10, 0, 20, 10)]), "id", 1, "area")


def test_a_graph_that_the_model_does_not_use():
    with warned("does not use the graph.*area_effect='sar'"):
        cz.AreaPoisson("deaths ~ 1", cz.load_example("nc_sids"), area="fips", graph=cz.load_example("nc_sids_graph"))
