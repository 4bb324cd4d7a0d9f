"""`countzoo demo`."""

import shlex
from importlib import import_module
from itertools import count
from pathlib import Path

from countzoo.cli import FAMILIES, main
from countzoo.errors import check_choice


def demo(family: str = "area", /, *, out: Path | None = None, overwrite: bool = False) -> int:
    """Run a family on its bundled example, and show the command that does so.

    Example: countzoo demo arma --out clinic

    Parameters
    ----------
    family
        area, gamma, arma, ungroup or synthesis.
    out
        Folder for the results. By default a new one, named countzoo-demo.
    overwrite
        Replace results that are already in that folder.
    """
    check_choice("family", family, FAMILIES)
    if out is None:
        folders = (Path("countzoo-demo" if number == 1 else f"countzoo-demo-{number}") for number in count(1))
        out = next(folder for folder in folders if overwrite or not folder.exists())
    example = import_module(f"countzoo.cli.{family}").demo_arguments()
    arguments = [family, *map(str, example), "--out", str(out), *["--overwrite"] * overwrite]
    print(f"$ countzoo {shlex.join(arguments)}\n", flush=True)
    return main(arguments)
