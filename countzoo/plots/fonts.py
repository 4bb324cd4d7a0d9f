"""Fonts for names in scripts that Matplotlib's own font lacks, such as Japanese, Korean, Thai and Hindi."""

import unicodedata
from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from countzoo.errors import listing, warn

_announced_scripts: set[str] = set()


def choose_fonts(texts: Iterable[Text]) -> None:
    """Give each text installed fonts for the letters that its own lacks. A script that none has warns once."""
    foreign = [text for text in texts if not text.get_text().isascii()]
    unmet = set()
    for text in foreign:
        families = list(text.get_fontfamily())
        letters = {letter for letter in text.get_text() if letter.isprintable()}
        for family in families:
            letters -= _letters(font_manager.findfont(font_manager.FontProperties(family=[family])))
        while letters and (path := max(_installed(), key=lambda path: len(letters & _letters(path)), default=None)):
            if not letters & _letters(path):
                break
            families.append(_family(path))
            letters -= _letters(path)
        text.set_fontfamily(families)
        unmet |= letters
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in unmet}
    if scripts - _announced_scripts:
        _announced_scripts.update(scripts)
        warn(
            f"No installed font has the letters {listing(sorted(unmet))}, so figures show boxes for them. Install "
            "one that does, such as Noto Sans for that script. Tables and the report's text are not affected."
        )


@cache
def _installed() -> list[str]:
    """Font files, plain faces first. Matplotlib's own list may be older than the last font that was installed."""
    paths = {*font_manager.findSystemFonts(), *(entry.fname for entry in font_manager.fontManager.ttflist)}
    usable = [str(path) for path in paths if "lastresort" not in str(path).lower()]
    styled = ("bold", "italic", "oblique", "light", "thin", "black", "serif", "mono")
    return sorted(usable, key=lambda path: (sum(word in path.lower() for word in styled), path))


@cache
def _letters(path: str) -> frozenset[str]:
    try:
        font = FT2Font(path)
        return frozenset(map(chr, font.get_charmap())) if font.scalable else frozenset()
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return str(FT2Font(path).family_name)
