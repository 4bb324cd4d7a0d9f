from pathlib import Path

import matplotlib
import pytest

from countzoo.plots import fonts
from countzoo.plots.canvas import canvas
from tests.files.support import warned

pytestmark = pytest.mark.filterwarnings("error")


def picture(name):
    figure, (panel,) = canvas()
    panel.barh([name, "Ash"], [1, 2])
    return figure.png(), panel.get_yticklabels()[0]


@pytest.mark.parametrize("name", ["東京都", "서울", "เชียงใหม่", "दिल्ली"])
def test_letters_without_a_font_warn_once(name, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    monkeypatch.setattr(fonts, "_announced_scripts", set())
    with warned("No installed font has the letters"):
        picture(name)
    picture(name)


def test_an_installed_font_fills_in(monkeypatch):
    # Of Matplotlib's own fonts, only STIX has this hiragana.
    stix = Path(matplotlib.get_data_path(), "fonts", "ttf", "STIXGeneral.ttf")
    monkeypatch.setattr(fonts, "_installed", lambda: [str(stix)])
    assert picture("の")[1].get_fontfamily()[-1] == "STIXGeneral"
