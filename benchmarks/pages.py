"""Generated pages under docs/, with a section for each family that can be rewritten alone."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
FAMILIES = ("area", "gamma", "arma", "composite", "synthesis")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(str(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def replace_section(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's markers for `name`."""
    section = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- /{re.escape(name)} -->)", re.DOTALL)
    page.write_text(
        section.sub(lambda match: f"{match[1]}{text.strip()}\n{match[2]}", page.read_text("utf-8")), "utf-8"
    )
