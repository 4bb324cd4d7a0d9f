"""Text as rows of cells, parted by a separator or aligned with spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from itertools import islice
from typing import Any

from countzoo.data.files.marks import Row, is_number
from countzoo.errors import InputError
from countzoo.memory import require_memory

_SAMPLE = 200
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def delimited_rows(text: str, name: str) -> tuple[list[Row], str]:
    """The rows, and the separator: the declared one, or the one that gives the most rows of equal width."""
    if re.match(r"\s*<(!doctype|html|table|\?xml|meta|head)", text[:200], re.IGNORECASE):
        raise InputError(f"{name} is a web page or XML. Open it in a spreadsheet program and save it as xlsx or CSV.")

    def reader(separator: str, source: str) -> Any:
        return csv.reader(io.StringIO(source, newline=None), delimiter=separator, skipinitialspace=True)

    def regularity(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in islice(reader(separator, text), _SAMPLE) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    # A decimal comma in every row must not outvote the real separator, so the comma comes last.
    separator = declared[1] if declared else max("\t;|,", key=regularity)
    # Short cells take far more room than their bytes.
    lines = max(text.count("\n"), text.count("\r"))
    require_memory(
        400 * lines + 80 * text.count(separator), f"The {lines:,} lines of {name}", "Keep only the rows in use."
    )
    if not declared and (aligned := _aligned_rows(text, name, regularity(separator))):
        return aligned, " "
    records, rows, start = reader(separator, text), [], 1
    try:
        for cells in records:
            rows.append(Row(start, [cell.strip() for cell in cells]))
            if records.line_num - start > 20:
                raise csv.Error
            start = records.line_num + 1
    except csv.Error:
        raise InputError(f"A quotation mark in line {start} of {name} is never closed. Close or remove it.") from None
    if rows and any("\n" in cell for cell in rows[-1].cells) and text.count('"') % 2:
        raise InputError(f"A quotation mark in line {rows[-1].line} of {name} is never closed. Close or remove it.")
    return rows[1:] if declared else rows, separator


def _between_gaps(line: str) -> list[str]:
    return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip()) if cell]


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _aligned_rows(text: str, name: str, rival: int) -> list[Row]:
    """The rows of a table that spaces part into more regular rows than its `rival` separator does, if it is one."""
    sample = list(islice(io.StringIO(text[:1_000_000], newline=None), _SAMPLE))

    def commonest_width(split: Callable[[str], list[str]]) -> tuple[int, int]:
        rows = [split(line) for line in sample]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1 and any(map(is_number, cells)))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        # Without a row of names to match, the spaces may lie within the cells of one column, as in Jan 2020.
        named = any(
            len(cells) == width
            or (len(cells) == width - 1 and all(f'"{cell}"' in line for cell in cells) and width > 2)
            for line, cells in zip(sample, rows, strict=True)
            if cells and not is_number(cells[0]) and (split is _between_gaps or width > 2 or not is_number(cells[-1]))
        )
        return (count, width) if named else (0, 0)

    split = max((_between_gaps, _words), key=commonest_width)
    count, width = commonest_width(split)
    if count <= rival or 2 * count <= sum(bool(line.strip()) for line in sample) - 10:
        return []
    rows = [Row(number, split(line)) for number, line in enumerate(io.StringIO(text, newline=None), 1)]
    full = [n for n, row in enumerate(rows) if len(row.cells) == width]
    above = rows[full[0] - 1].cells if full[0] else [""] * width
    # R writes no name above its row names.
    if len(above) == width - 1 and rows[full[0]].has_number and f'"{above[0]}"' in sample[full[0] - 1]:
        above.insert(0, "")
    for n in range(full[0], len(rows)):
        row, inside = rows[n], n < full[-1] or bool(rows[n - 1].cells)
        if inside and row.cells and len(row.cells) != width and is_number(row.cells[-1]) and ":" not in row.cells[0]:
            raise InputError(
                f"Line {row.line} of {name} has {len(row.cells)} cells where the others have {width}, and spaces do "
                "not show which is which. Write NA in empty cells and put quotes around names, or save it as CSV."
            )
        if n > full[-1] and not inside:
            break
    return rows
