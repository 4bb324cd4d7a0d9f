"""The report leads with the answer, in a reader's terms."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import countzoo as cz
from tests.area.support import nc_model


@pytest.fixture
def page(tmp_path):
    def write(result, **options):
        cz.report(result, tmp_path / "report.html", **options)
        return (tmp_path / "report.html").read_text("utf-8")

    return write


def rows_of(text, heading):
    table = text.partition(f"<h2>{heading}</h2>")[2].partition("</table>")[0]
    return [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in table.split("<tr>")[1:]]


def test_areas_are_named_and_rates_scaled_beside_the_data(page):
    data = cz.load_example("nc_sids").replace({"county": {"Ashe": '<b>"A"&</b>'}})
    fit = nc_model(data).fit()
    text = page(fit, geometry=cz.load_example("nc_sids_map"), label="county", per=100_000)
    headings, rates = re.findall("<h2>(.*)</h2>", text), 1e5 * fit.predict()["rate"]
    assert headings[:5] == ["Maps", "Highest and lowest areas", "Rate ratios", "Checks", "Parameters"]
    opening = text.partition("<h2>")[0]
    assert f"highest in Anson, at {rates.max():.0f} (" in opening and "202 deaths per 100,000 births" in opening

    header, first, *_ = rows_of(text, "Predictions")
    assert header[:7] == ["county", "fips", "deaths", "births", "rate per 100,000", "lower", "upper"]
    assert [html.unescape(first[0]), *first[1:4]] == ['<b>"A"&</b>', "37009", "1", "1091"]
    assert float(first[4]) == pytest.approx(rates[0], rel=1e-3)

    pointed = re.findall(r"<path [^>]*><title>(.*?)</title>", text, re.DOTALL)
    assert len(pointed) == 100 and any(
        re.match(r"Anson\n514 \(.*\nObserved: 15 in 1,570 births", own) for own in pointed
    )
    assert not re.search(r"<script|<b>|\de-\d\d<", text)


def test_wrong_labels_and_scales_are_refused(page):
    fit = nc_model().fit()
    panel = cz.AreaModel("fires ~ 1", cz.load_example("fires_panel"), area="area", time="year").fit()
    for result, options, message in (
        (fit, {"label": "conty"}, "Did you mean 'county'"),
        (fit, {"per": 0}, "positive number"),
        (panel, {"per": 1000}, "no exposure"),
        (panel, {"label": "fires"}, "'u001' several names"),
    ):
        with pytest.raises(cz.InputError, match=message):
            page(result, **options)


def test_a_vanished_zero_part_is_off_and_tiny_p_values_are_bounded(page):
    fit = cz.CountARMA("cases ~ season(52)", cz.load_example("measles_bavaria"), time="t", ar=1, ma=1).fit()
    shown = {row[0]: row[1:] for row in rows_of(page(fit), "Parameters")}
    assert shown["zero.Intercept"][0] == "off" and shown["ar1"][-1] == "&lt;0.001"
    assert re.search(r"zero.Intercept +off", repr(fit)) and fit.summary().loc["ar1", "p_value"] < 1e-50


def test_many_series_have_a_report(page):
    data = cz.load_example("fires_panel").query("area < 'u005'").assign(name=lambda own: "Area " + own["area"])
    text = page(cz.CountARMA("fires ~ 1", data, time="year", family="poisson", by="area").fit(), label="name")
    assert "Among 4 series" in text and rows_of(text, "Predictions")[1][0] == "Area u001"


def test_a_hurdle_map_names_each_area_with_its_averages(page):
    counties = cz.load_example("nc_sids")
    data = counties.loc[counties.index.repeat(3), ["fips", "county", "deaths"]].reset_index(drop=True)
    data["cost"] = data["deaths"] * np.random.default_rng(0).gamma(2, size=len(data)) * (data.index % 4 > 0)
    fit = cz.Hurdle("cost ~ 1", data, group="fips").fit()
    text = page(fit, geometry=cz.load_example("nc_sids_map"), label="county")
    pointed = re.findall(r"<path [^>]*><title>(.*?): expected cost (.*?), chance of a zero (.*?)%</title>", text)
    shown = pd.DataFrame([figures for _, *figures in pointed], [name for name, *_ in pointed]).astype(float)
    expected = fit.predict().groupby(data["county"])[["mean", "p_zero"]].mean().loc[shown.index]
    assert len(shown) == 100
    np.testing.assert_allclose(shown[0], expected["mean"], rtol=0.01)
    np.testing.assert_allclose(shown[1], 100 * expected["p_zero"], atol=0.5)
