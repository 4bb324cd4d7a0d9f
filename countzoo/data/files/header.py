"""Which rows of a file name its columns."""

import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from countzoo.data.files.marks import Row, is_number, is_value, year_of
from countzoo.data.files.notes import is_marked_note
from countzoo.data.time.weeks import years_and_numbers
from countzoo.errors import InputError, listing, warn

_SAMPLE = 200
_MOST_LEVELS = 4
_UNIT = re.compile(
    r"[(\[].*[)\]]|%|‰|(in|per|en|pro) .+|units?|einheit|unité|unidad|persons?|people|personen|personnes|personas"
    r"|numbers?|no\.|n|counts?|cases|anzahl|nombre|número|percent|thousands?|ha|hectares|(k|m|c)?m[²2]?|kg|人|件|명",
    re.IGNORECASE,
)
_REMEDY = "Give its line with header= (--header), or header=0 if the columns have no names."


class Header(NamedTuple):
    """The columns' `names`, read from the rows `start` to `stop`. `crossed` says that they have several levels."""

    names: list[str]
    start: int
    stop: int
    crossed: bool = False


def numeric_places(rows: list[Row]) -> list[int]:
    """The columns whose filled cells are mostly numbers, or marks for them."""
    filled, values, plain = Counter[int](), Counter[int](), set[int]()
    for row in rows[:_SAMPLE]:
        filled.update(place for place, cell in enumerate(row.cells) if cell)
        values.update(place for place, cell in enumerate(row.cells) if is_value(cell))
        plain.update(place for place, cell in enumerate(row.cells) if _is_plain_value(cell))
    return sorted(place for place in plain if 2 * values[place] >= filled[place])


def find_header(rows: list[Row], name: str, line: int | None) -> Header:
    """The header at `line`, or else the first row that names the columns in use, with any further rows of labels."""
    if line == 0:
        return Header([""] * max(len(row.cells) for row in rows), 0, 0)
    top = _first_full_row(rows) if line is None else next((n for n, row in enumerate(rows) if row.line == line), None)
    if top is None:
        raise InputError(f"{name} has no row of column names where one is expected. {_REMEDY}")
    if line is None:
        top = _checked_top(rows, top, name)
    stop = top + 1
    while stop - top < _MOST_LEVELS and _is_label_row(rows, stop):
        stop += 1
    body = [row for row in rows[stop : stop + _SAMPLE] if row.has_number]
    used = sorted({place for row in body for place, cell in enumerate(row.cells) if cell})
    band = rows[top:stop]
    plain = [row for row in (band if line is None else band[:1]) if _names_each(row, used, band)]
    if not plain:
        while line is None and stop - top < _MOST_LEVELS and top and _spans_columns(rows[top - 1], rows[top]):
            top -= 1
        return Header(_joined(rows[top:stop]), top, stop, stop - top > 1)
    chosen = next((row for row in plain if all(map(row.at, used))), plain[0])
    for row in band:
        if row.line > chosen.line and row.at(used[0]) and not all(map(_UNIT.fullmatch, row.filled[1:])):
            warn(
                f"Line {row.line} of {name} ({listing(row.filled, 3)}) was taken for labels of the columns, and left "
                f"out. To name the columns by it, give header={row.line} (--header); if it is data, correct its cells."
            )
    width = max(len(row.cells) for row in band)
    return Header([_tidy(chosen.at(place) or band[0].at(place)) for place in range(width)], top, stop)


def heads_table(row: Row, below: list[Row]) -> bool:
    """Whether a row names the numbers in the rows that follow it, by words or by years."""
    if not below or len(row.filled) < 2 or is_marked_note(row) or not below[0].has_number:
        return False
    if _are_years([(place, cell) for place, cell in enumerate(row.cells) if is_value(cell)], below, least=2):
        return True
    named = any(cell and is_number(below[0].at(place)) for place, cell in enumerate(row.cells))
    return named and not any(map(is_value, row.cells))


def _first_full_row(rows: list[Row]) -> int | None:
    sample = rows[:_SAMPLE]
    data = [row for row in sample if len(row.filled) > 1 and row.has_number and not is_marked_note(row)] or sample
    uses = Counter(place for row in data for place, cell in enumerate(row.cells) if cell)
    usual = sorted(place for place, count in uses.items() if 2 * count > len(data))
    # Where empty cells mean 0, few columns are usually filled, and a title could cover them all.
    for used in (sorted(uses), usual):
        full = [n for n, row in enumerate(sample) if _covers(row, used) and not is_marked_note(row)]
        if full and (used is usual or full[0] <= sample.index(data[0])):
            break
    if not full:
        return None
    # Export details may be as wide as a narrow table, but an empty line parts them from it.
    for n in full[1:]:
        numbered = sum(rows[above].has_number for above in full if above < n)
        parted = rows[n].line - rows[n - 1].line > 1 and n < 20 and heads_table(rows[n], rows[n + 1 : n + 9])
        if parted and rows[n].cells != rows[full[0]].cells and (numbered < 2 or not _starts_table(rows, full[0])):
            return n
    return full[0]


def _starts_table(rows: list[Row], top: int) -> bool:
    below = rows[top + 1 : top + 3]
    return heads_table(rows[top], below) and all(row.has_number and not is_marked_note(row) for row in below)


def _covers(row: Row, used: list[int]) -> bool:
    """Whether it fills these columns, but perhaps for the first few, which hold ids."""
    named = [place for place in used if row.at(place)]
    lacking = len(used) - len(named)
    indented = lacking == 0 or (len(named) > 1 or (lacking == 1 and not is_value(row.at(used[-1]))))
    return bool(named) and named == used[lacking:] and indented


def _checked_top(rows: list[Row], top: int, name: str) -> int:
    """The header's row: `top` unless that holds data."""
    row, below = rows[top], rows[top + 1 : top + _SAMPLE]
    if top and not row.at(0) and _is_label_row(rows, top) and _heads_loosely(rows, top - 1):
        return top - 1
    cells = [(place, row.at(place)) for place in numeric_places(below) if row.at(place)]
    values = [cell for _, cell in cells]
    if not all(map(is_value, values)) or not any(map(_is_plain_value, values)):
        return top
    dated = any(re.search(r"\d", other.at(0)) for other in below[:1]) and not re.search(r"\d", row.at(0))
    if _are_years(cells, below, least=1) or not row.has_number or (dated and _are_distinct(values)):
        return top
    if top and _heads_loosely(rows, top - 1):
        return top - 1
    if _could_be_labels(row, values):
        warn(
            f"Line {row.line} of {name} holds numbers ({listing(values, 3)}), and was taken for the column names. "
            f"Give header={row.line} (--header) to confirm that, or header=0 if the columns have no names."
        )
        return top
    raise InputError(
        f"{name} has no row of column names: line {row.line} ({listing(row.filled, 4)}) looks like data. {_REMEDY}"
    )


def _heads_loosely(rows: list[Row], n: int) -> bool:
    """Whether a row that leaves some columns unnamed is still the header of the row right under it."""
    # NumPy and gnuplot write their header as a comment.
    row, under = Row(rows[n].line, [cell.lstrip("# ") for cell in rows[n].cells]), rows[n + 1]
    wide = len(row.filled) > 1 and 2 * len(row.filled) >= len(under.filled) and len(row.cells) >= len(under.cells)
    return (
        wide
        and under.line == row.line + 1
        and under.has_number
        and heads_table(row, [under])
        and not _is_label_row(rows, n + 1)
    )


def _are_years(cells: list[tuple[int, str]], below: list[Row], least: int) -> bool:
    """Whether cells are years, or years with a month or week, above columns that hold other numbers."""
    texts = [cell for _, cell in cells]
    if len(texts) < least or not (all(map(year_of, texts)) or (len(texts) > 1 and years_and_numbers(texts))):
        return False
    years = [year_of(text) or float(text[:4]) for text in texts]
    under = [row.at(place) for row in below for place, _ in cells if row.at(place)]
    alike = sum(year_of(cell) is not None for cell in under)
    steady = len(set(texts)) > 2 and len({later - earlier for earlier, later in pairwise(years)}) == 1
    return steady or 2 * alike <= len(under) or (len(texts) == 2 and abs(years[0] - years[1]) == 1)


def _are_distinct(values: list[str]) -> bool:
    return len(values) > 1 and len(set(values)) == len(values) and all(value.isdecimal() for value in values)


def _could_be_labels(row: Row, values: list[str]) -> bool:
    """Weeks 1 to 52, ages or area codes can name columns."""
    if not _are_distinct(values):
        return False
    numbers = list(map(int, values))
    if len(values) == len(row.cells):
        return numbers == list(range(len(numbers)))
    rising = numbers == sorted(numbers) and (len(numbers) > 2 or numbers[1] - numbers[0] == 1)
    return rising or (len({len(value) for value in values}) == 1 and len(values[0]) > 4)


def _is_label_row(rows: list[Row], n: int) -> bool:
    """Whether a row under the header holds units, descriptions or a lower level of names."""
    if n + 1 >= len(rows):
        return False
    row, below = rows[n], [other for other in rows[n + 1 : n + _SAMPLE] if other.has_number]
    numeric = numeric_places(below)
    first = min((place for other in below for place, cell in enumerate(other.cells) if cell), default=0)
    cells = [(place, row.at(place)) for place in numeric if row.at(place)]
    if not cells:
        return False
    unnamed = not row.at(first) and all(other.at(first) for other in below[:5])
    if unnamed and not row.has_number:
        return True
    if any(_is_plain_value(cell) for _, cell in cells) or all(is_value(cell) for _, cell in cells):
        periods = [(place, cell) for place, cell in cells if place > first and is_value(cell)]
        above = [cell for cell in rows[n - 1].cells if cell] if n else []
        return (unnamed or len(set(above)) < len(above)) and _are_years(periods, below, least=2 - unnamed)
    words = {cell for _, cell in cells}
    if any(other.at(place) == cell for other in below for place, cell in cells):
        return False
    codes = all(re.search(r"\d", other.at(first)) for other in below[:5]) and not re.search(r"\d", row.at(first))
    units = all(map(_UNIT.fullmatch, words))
    return (
        not row.at(first)
        or units
        or (len(cells) == len(numeric) and (len(words) > 1 or (codes and first not in numeric)))
    )


def _names_each(row: Row, used: list[int], band: list[Row]) -> bool:
    """Whether no name repeats, and none is left to span the columns beside it."""
    spanning = any(other.at(place) and not row.at(place) for other in band for place in used)
    named = not used or _covers(row, used) or (row.at(0) != "" and not spanning)
    return named and len(set(map(_tidy, row.filled))) == len(row.filled)


def _spans_columns(upper: Row, lower: Row) -> bool:
    return lower.line == upper.line + 1 and any(upper.cells[1:]) and not is_marked_note(upper)


def _joined(levels: list[Row]) -> list[str]:
    """Names from several rows. An upper label holds for the empty cells to its right, as a merged cell does."""
    width = max(len(row.cells) for row in levels)
    names: list[list[str]] = [[] for _ in range(width)]
    for depth, row in enumerate(levels):
        label, lower = "", levels[depth + 1 :]
        for place in range(width):
            has_lower = any(other.at(place) for other in lower)
            label = row.at(place) or (label if has_lower else "")
            if label and label not in names[place]:
                names[place].append(label)
            label = label if has_lower else ""
    return [_tidy(" ".join(parts)) for parts in names]


def _is_plain_value(cell: str) -> bool:
    """Single letters such as x or f are marks beside numbers, but alone they may be names."""
    return is_value(cell) and not (len(cell) == 1 and cell.isalpha())


def _tidy(name: str) -> str:
    return " ".join(name.split())
