"""The names of the months, in English and in the other common languages."""

import unicodedata
from collections.abc import Collection
from functools import cache

from countzoo.errors import InputError, listing

_ENGLISH = "january february march april may june july august september october november december".split()  # noqa: SIM905
_LANGUAGES = (  # noqa: SIM905
    "en pt es fr de de_AT it nl ca gl eu sv da nb fi is et lv lt pl cs sk sl hr sr sr_Latn hu ro bg ru uk el tr "
    "id ms sw af cy ga he ar hi th"
).split()
# What Excel writes where it differs from the Unicode locale data.
_SPREADSHEET_NAMES = {"de": {"mrz": 3}, "de_AT": {"mrz": 3}, "es": {"set": 9, "setiembre": 9}}


def plain_letters(text: str) -> str:
    """Lower case without accents, so that Março, MARCO and março are one word."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFC", "".join(part for part in letters if not unicodedata.combining(part)))


def month_numbers(words: Collection[str], column: str, english_only: bool = False) -> dict[str, int]:
    """The month of each of the `words` that names one, in the language that knows most of them.

    One language must read them all, since listopad is October in Croatian and November in Czech.
    """
    english = {word: n for word in words for n, name in enumerate(_ENGLISH, 1) if word[2:] and name.startswith(word)}
    if english_only or len(english) == len(words):
        return english
    readings = [english, *({word: names[word] for word in words if word in names} for names in _languages())]
    best = [reading for reading in readings if len(reading) == max(map(len, readings))]
    unclear = [word for word, month in best[0].items() if any(other.get(word, month) != month for other in best)]
    if unclear and 2 * len(best[0]) > len(words):
        raise InputError(f"In {column!r}, {listing(unclear)} is another month in each language. Write it as 2020-03.")
    return best[0]


@cache
def _languages() -> list[dict[str, int]]:
    from babel import Locale

    languages = []
    for code in _LANGUAGES:
        months, meanings, whole = (
            Locale.parse(code).months,
            dict[str, set[int]](),
            dict(_SPREADSHEET_NAMES.get(code, {})),
        )
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                for number, written in months[context][width].items():
                    name = plain_letters(written).removeprefix("de ").replace(".", "")
                    whole[name] = number
                    for length in range(3, len(name)):
                        meanings.setdefault(name[:length], set()).add(number)
        languages.append({name: min(numbers) for name, numbers in meanings.items() if len(numbers) == 1} | whole)
    return languages
