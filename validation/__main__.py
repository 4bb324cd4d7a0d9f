"""Rerun the studies of the named families, or of all, and rewrite their page under docs/validation.

A family's module has `STUDIES`, a dict from a name to a function that returns Markdown. FAMILY.STUDY runs one.
"""

import argparse
from importlib import import_module

from benchmarks.pages import DOCS, FAMILIES, replace_section

TOPICS = (*FAMILIES, "checks")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="FAMILY[.STUDY]", help=", ".join(TOPICS))
    for name in parser.parse_args().names or TOPICS:
        family, _, chosen = name.partition(".")
        if family not in TOPICS:
            parser.error(f"choose from {', '.join(TOPICS)}")
        path = DOCS / "validation" / f"{family}.md"
        studies = import_module(f"validation.{family}").STUDIES
        if chosen and chosen not in studies:
            parser.error(f"{family} has the studies {', '.join(studies)}")
        for study in [chosen] if chosen else studies:
            text = studies[study]()
            if text is None:
                print(f"{family}.{study}: skipped, since its data are not here.")
                continue
            print(text, end="\n\n", flush=True)
            section, page, end = f"{family}.{study}", path.read_text("utf-8"), f"<!-- /{family} -->"
            if f"<!-- {section} -->" not in page:
                path.write_text(page.replace(end, f"<!-- {section} -->\n<!-- /{section} -->\n\n{end}"), "utf-8")
            replace_section(path, section, text)


if __name__ == "__main__":
    main()
