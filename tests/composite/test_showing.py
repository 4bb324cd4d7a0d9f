"""Figures, the report and the command."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import countzoo as cz
from countzoo.cli import main
from countzoo.plots import composite as plots
from tests.composite import cases


def test_a_map_shows_the_step_that_holds_each_date(wide):
    panel = plots.maps(wide, "mean", ["2021-02-03"]).axes[0]
    frame = wide.predict()
    assert panel.get_title() == "2021-02-01"
    np.testing.assert_array_equal(
        panel.collections[0].get_array().ravel(), frame["mean"][frame["time"] == "2021-02-01"]
    )
    with pytest.raises(cz.InputError, match="'2022-01' lies outside"):
        plots.maps(wide, times=["2022-01"])


def test_outlines_are_joined_by_cell(wide):
    outlines = wide.to_geopandas().drop_duplicates("cell").iloc[::-1]
    panel = plots.maps(wide, "mean", ["2021-01-01"], geometry=outlines).axes[0]
    np.testing.assert_array_equal(panel.collections[0].get_array(), wide.predict()["mean"][::18])


def test_a_units_curve_is_its_sum(wide):
    drawn = plots.curve(wide, unit=4).axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn[1:-1], wide.aggregate("district", "step").query("district == '04'")["mean"][1:-1])
    with pytest.raises(cz.InputError, match="no cell 'c99'"):
        plots.curve(wide, cell="c99")


def test_the_report_of_a_posterior_has_its_curve(posterior, tmp_path):
    cz.report(posterior, tmp_path / "report.html")
    assert "<h2>Curve</h2>" in (tmp_path / "report.html").read_text()


def test_the_command_writes_predictions_totals_maps_and_an_animation(rich, tmp_path):
    for name in ("counts", "cells"):
        frame = rich.model.arguments[name]
        frame.replace({"district": {"01": "<b>A&B</b>", "02": "$x$"}}).to_csv(tmp_path / f"{name}.csv", index=False)
    options = (
        "--count cases --unit district --cell cell --coords x y --period month --step week --exposure people "
        "--covariates wet --unit-effect iid --segments 2,1,3 --suppressed 1 20 --by district --time month --animate"
    )
    files = [str(tmp_path / "counts.csv"), "--cells", str(tmp_path / "cells.csv"), "--out", str(tmp_path / "out")]
    assert main(["ungroup", *files, *options.split()]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/predictions.csv")["mean"], rich.predict()["mean"], rtol=1e-6)
    assert len(pd.read_csv(tmp_path / "out/totals.csv")) == 36
    with Image.open(tmp_path / "out/animation.gif") as image:
        assert image.n_frames == 18
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;A&amp;B&lt;/b&gt;" in page
    assert "<h2>Maps</h2>" in page


def test_the_command_reads_labelled_bins_in_any_order(binned, tmp_path, capsys):
    labels = [f"{edge} to {edge + 2}" for edge in cases.EDGES[:-2]] + ["27+"]
    pd.DataFrame({"age": labels, "deaths": cases.BINNED}).iloc[::-1].to_csv(tmp_path / "ages.csv", index=False)
    command = ["ungroup", str(tmp_path / "ages.csv"), "--count", "deaths", "--bins", "age"]
    assert main([*command, "--end", "30"]) == 0
    assert f"Log-likelihood {binned.loglik:.3f}" in capsys.readouterr().out
    assert main(command) == 2
    assert "--end" in capsys.readouterr().err
