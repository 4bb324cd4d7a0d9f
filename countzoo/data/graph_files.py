"""GAL and GWT files, with ids kept as text: libpysal's readers turn 01001 into 1001."""

from pathlib import Path

from countzoo.data.text import read_text
from countzoo.errors import InputError, listing


def read_gal(path: Path) -> dict[str, list[str]]:
    size, lines = _body(path)
    words = iter(word for _, line in lines for word in line)
    neighbours: dict[str, list[str]] = {}
    for area in words:
        count = next(words, "")
        others = [word for _, word in zip(range(int(count) if count.isdecimal() else 0), words, strict=False)]
        if not count.isdecimal() or len(others) < int(count) or area in neighbours:
            raise InputError(
                f"{path.name} breaks off or repeats itself at area {area!r}. Each area needs 'id count', then "
                "its neighbours."
            )
        neighbours[area] = others
    if len(neighbours) != size:
        raise InputError(f"{path.name} announces {size} areas but lists {len(neighbours)}. Export it again.")
    if unknown := {other for others in neighbours.values() for other in others} - neighbours.keys():
        raise InputError(
            f"{path.name} names the neighbours {listing(sorted(unknown))} but has no entry for them. Add one."
        )
    return neighbours


def read_gwt(path: Path) -> dict[str, dict[str, float]]:
    neighbours: dict[str, dict[str, float]] = {}
    for number, line in _body(path)[1]:
        try:
            area, other, weight = line
            neighbours.setdefault(area, {})[other] = float(weight)
        except ValueError:
            raise InputError(
                f"Line {number} of {path.name} should hold two ids and a weight, not {' '.join(line)!r}."
            ) from None
    return neighbours


def _body(path: Path) -> tuple[int, list[tuple[int, list[str]]]]:
    """The number of areas from either header form, `n` or `0 n layer key`, and the numbered lines after it."""
    lines = [(number, line.split()) for number, line in enumerate(read_text(path).splitlines(), 1) if line.strip()]
    header = lines[0][1] if lines else [""]
    size = header[min(1, len(header) - 1)]
    if not size.isdecimal() or (len(header) > 1 and header[0] != "0"):
        raise InputError(
            f"{path.name} should start with the number of areas, as 'n' or '0 n layer key'. Add that line."
        )
    return int(size), lines[1:]
