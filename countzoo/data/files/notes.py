"""Where a table's rows end and its notes begin."""

import re
from itertools import pairwise

from countzoo.data.files.marks import Row, is_value, year_of
from countzoo.errors import listing, warn

_SIGN = re.compile(r"©|[*†‡#`※]+(\s|$)")
_LEAD = re.compile(
    r"(sources?|(foot)?notes?|quellen?|fuentes?|fontes?|notas?|stand|bron|källa|источник|出典|資料|注|자료)\s*[:：]",
    re.IGNORECASE,
)
# These may also name a column.
_WORD = re.compile(
    r"(sources?|(foot)?notes?)$|(generated|exported|extracted|downloaded|last updated?|copyright)\b", re.I
)
_PROSE = re.compile(
    r"[:：]\s|[:：。]$|(\S+\s+){2}\S*\w{3}\.$|https?://|^[*†‡#`※]|^\(?\d\d?\) |^(source|note)s?\b", re.I
)
_MOST_WORDS_IN_A_NAME = 6


def is_marked_note(row: Row) -> bool:
    """Whether a row says of itself that it is a note or a detail of the export, whatever numbers it holds."""
    first = row.filled[0]
    marked: object = _SIGN.match(first) or _LEAD.match(first) or (first.endswith(":") and len(first) > 2)
    marked = marked or (_WORD.match(first) and (len(row.filled) == 1 or re.search(r"\d{4}", "".join(row.cells))))
    return bool(marked) and (len(row.filled) < 3 or (not row.has_number and ":" in first))


def table_end(body: list[Row], numeric: list[int], width: int, name: str) -> int:
    """The number of rows before the closing notes. A row that could be either stays, or is named in a warning."""
    usual_gap = sorted(b.line - a.line for a, b in pairwise(body[:50]))
    gap = usual_gap[len(usual_gap) // 4] if usual_gap else 1

    def attached(n: int) -> bool:
        return n == 0 or body[n].line - body[n - 1].line <= gap

    def holds_values(n: int) -> bool:
        row = body[n]
        if is_marked_note(row):
            return False
        if not numeric or width == 1:
            return len(row.filled) >= max(width, 2) and attached(n)
        first = row.cells.index(row.filled[0])
        values = [row.at(place) for place in numeric if (place > first or first > 0) and is_value(row.at(place))]
        # A comma in a sentence leaves a cell that can look like data: "Counts as of 3 May, 2021".
        split_sentence = len(values) == 1 and year_of(values[0]) and len(row.filled[0].split()) > 3
        return bool(values) and not (split_sentence and (not attached(n) or len(row.cells) != len(body[0].cells)))

    end = len(body)
    while end and not holds_values(end - 1):
        end -= 1
    longest = max([_MOST_WORDS_IN_A_NAME, *(len(cell.split()) for row in body[: min(end, 500)] for cell in row.cells)])
    shape = body[0] if body else None

    def could_be_data(row: Row) -> bool:
        first = row.filled[0]
        if is_marked_note(row) or any(_PROSE.search(cell) or len(cell.split()) > longest for cell in row.filled):
            return False
        # Under a column of years, dates or codes, a row of data has digits too.
        place = row.cells.index(first)
        coded = end > 0 and all(re.search(r"\d", other.at(place)) for other in body[max(end - 20, 0) : end])
        return not coded or re.search(r"\d", first) is not None or is_value(first)

    def has_shape(row: Row) -> bool:
        return shape is not None and len(row.cells) >= min(len(shape.cells), width) and width > 1

    while (
        end < len(body) and could_be_data(body[end]) and (attached(end) or (width == 1 and is_value(body[end].at(0))))
    ):
        if not has_shape(body[end]) and width > 1 and len(body[end].filled[0].split()) > 4:
            break
        end += 1
    if not 0 < end < len(body):
        return end
    row = body[end]
    if not is_marked_note(row) and has_shape(row) + attached(end) + could_be_data(row) > 1:
        warn(
            f"Line {row.line} of {name} ({listing([row.filled[0][:60]])}) and any below it were taken for notes, and "
            "left out. If they are data, write NA in their empty cells."
        )
    return end
