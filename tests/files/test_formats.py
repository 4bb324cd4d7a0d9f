"""Workbooks, archives and the files of statistical programs."""

import bz2
import datetime as dt
import lzma
import struct
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from openpyxl.styles import PatternFill

import countzoo as cz
from countzoo.data.files import workbooks

TABLE = pd.DataFrame({"area": ["01001", "Ávila", "Elm"], "n": [4, 0, 17], "x": [0.5, np.nan, 1.234]})


def xls(table, path):
    book = xlwt.Workbook()
    page = book.add_sheet("Table")
    for line, row in enumerate([["Table 1"], [], table.columns, *table.astype(object).fillna("").to_numpy()]):
        for place, value in enumerate(row):
            page.write(line, place, value)
    book.save(path)


WRITERS = {
    "xls": xls,
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf", startrow=2),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "rds": lambda table, path: rdata.write_rds(path, table.astype({"area": object})),
    "rda": lambda table, path: rdata.write_rda(path, {"counts": table.astype({"area": object}), "k": 3}),
    "csv.bz2": lambda table, path: path.write_bytes(bz2.compress(table.to_csv(index=False).encode())),
    "csv.xz": lambda table, path: path.write_bytes(lzma.compress(table.to_csv(index=False).encode())),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_table_under_any_name(suffix, tmp_path):
    WRITERS[suffix](TABLE, tmp_path / f"data.{suffix}")
    pd.testing.assert_frame_equal(cz.read_table(tmp_path / f"data.{suffix}"), TABLE, check_dtype=False)
    renamed = (tmp_path / f"data.{suffix}").rename(tmp_path / "download")
    assert cz.read_table(renamed, as_zero=[""], blank=["17"]).fillna(-1).iloc[1:, 1:].sum().tolist() == [-1, 1.234]


def test_labels_dates_and_a_missing_library(tmp_path, monkeypatch):
    table = pd.DataFrame({"sex": [1, 2], "n": [3, 99], "day": [dt.date(2020, 1, 6), dt.date(2020, 1, 13)]})
    labels = {"sex": {1: "male", 2: "female"}, "n": {99: "99 or more"}}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels)
    assert cz.read_table(tmp_path / "a.sav").iloc[1].tolist() == ["female", 99, pd.Timestamp("2020-01-13")]
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(cz.InputError, match='"formats" extra'):
        cz.read_table(tmp_path / "a.sav")


def test_several_tables_in_an_archive_or_workspace(tmp_path):
    with zipfile.ZipFile(tmp_path / "both.zip", "w") as archive:
        for name, count in (("men.csv", 1), ("data/women.csv", 2), ("README.txt", 3), ("__MACOSX/._men.csv", 4)):
            archive.writestr(name, f"area,n\na,{count}\n")
    rdata.write_rda(tmp_path / "both.rda", {"men": pd.DataFrame({"n": [1]}), "women": pd.DataFrame({"n": [2]})})
    for name in ("both.zip", "both.rda"):
        with pytest.raises(cz.InputError, match=r"men.*women[^,]*(, and|\.) .*sheet="):
            cz.read_table(tmp_path / name)
        assert cz.read_table(tmp_path / name, sheet="women")["n"].tolist() == [2]


def test_a_formula_without_a_stored_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["area", "n"], ["a", 1], ["b", "=B2+1"], ["c", 3]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(cz.InputError, match="cell 'B3' has no stored value"):
        cz.read_table(tmp_path / "a.xlsx", strict=False)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v></v>", b"<v>2</v>").replace(b"<v />", b"<v>2</v>"))
    assert cz.read_table(tmp_path / "b.xlsx")["n"].tolist() == [1, 2, 3]


def test_coloured_cells_far_from_the_table_are_not_visited(tmp_path, monkeypatch):
    book, visits = openpyxl.Workbook(), []
    book.active.append(["area", "n"])
    for line in range(2, 102):
        book.active.append([f"a{line}", line])
        book.active.cell(line, 16384).fill = PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "a.xlsx")
    cell_text = workbooks._cell_text
    monkeypatch.setattr(workbooks, "_cell_text", lambda *cell: visits.append(cell) or cell_text(*cell))
    assert cz.read_table(tmp_path / "a.xlsx")["n"].tolist() == list(range(2, 102)) and len(visits) == 202


def test_rs_dates_and_neighbour_lists(tmp_path):
    """The writer in rdata knows neither class, so these are spelt out in R's serialisation format."""

    def words(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def text(value):
        return words(0x40009, len(value)) + value.encode()

    def strings(*values):
        return words(16, len(values)) + b"".join(map(text, values))

    def integers(*values):
        return words(13, len(values), *values)

    def attributes(named):
        return b"".join(words(0x402, 1) + text(name) + value for name, value in named.items()) + words(254)

    start, absent = b"X\n" + words(2, 0x40201, 0x20300), -(2**31)
    days = words(0x30E, 2) + struct.pack(">2d", 18262, 18269) + attributes({"class": strings("Date")})
    about = {"names": strings("day", "n"), "row.names": integers(absent, -2), "class": strings("data.frame")}
    (tmp_path / "a.rds").write_bytes(start + words(0x313, 2) + days + integers(3, absent) + attributes(about))
    table = cz.read_table(tmp_path / "a.rds")
    assert table["day"].astype(str).tolist() == ["2020-01-01", "2020-01-08"]
    np.testing.assert_array_equal(table["n"], [3, np.nan])

    lists, about = integers(2) + integers(1) + integers(0), {"region.id": strings(*"abc"), "class": strings("nb")}
    (tmp_path / "nb.rds").write_bytes(start + words(0x313, 3) + lists + attributes(about))
    graph = cz.read_graph(tmp_path / "nb.rds")
    assert list(graph.ids) == list("abc") and list(graph.islands) == ["c"] and graph.weights.nnz == 2
