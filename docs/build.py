"""Build the manual as a site in build/site: the pages, the notebooks and the docstrings. A broken link is an error."""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

from nbconvert import MarkdownExporter

from docs.public import public_docstrings

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"
_LINKED = ("LICENSE", "CITATION.cff", "countzoo/data/bundled/NOTICE.md")


def _write(path: Path, content: bytes) -> None:
    """Under `PAGES`, in the repository's own layout, so that relative links hold."""
    target = PAGES / path.relative_to(ROOT)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content)


def _page(path: Path, text: str) -> None:
    for source in re.findall(r"\]\(([\w./]+\.py)\)", text):
        _write(linked := (path.parent / source).resolve(), linked.read_bytes())
    _write(path, re.sub(r"\.ipynb(?=[)#])", ".md", text).encode())


def _docstrings() -> str:
    parts = ["# Docstrings"]
    for heading, members in public_docstrings().items():
        parts.append(f"## {heading}")
        for name, member in members.items():
            arguments = ", ".join(
                str(own.replace(annotation=own.empty))
                for own in inspect.signature(member).parameters.values()
                if own.name != "self"
            )
            prose, mark, example = inspect.cleandoc(member.__doc__).partition(">>> ")
            parts += [f"### `{name}`", f"```python\n{name}({arguments})\n```", prose, f"```pycon\n{mark}{example}\n```"]
    return "\n\n".join(parts)


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        _page(path, path.read_text("utf-8"))
    for path in [*ROOT.glob("docs/*.png"), *(ROOT / name for name in _LINKED)]:
        _write(path, path.read_bytes())
    for path in ROOT.glob("notebooks/*.ipynb"):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        _page(path.with_suffix(".md"), text)
        for name, picture in resources["outputs"].items():
            _write(path.with_name(name), picture)
    _page(ROOT / "docs" / "docstrings.md", _docstrings())
    sys.exit(subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
