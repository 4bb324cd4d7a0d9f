"""Opening saved results."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from countzoo.results.archive import read_archive


def load(path: str | os.PathLike[str]) -> Any:
    """The fit, bootstrap, posterior or backtest that `save` wrote. No code from the file is run."""
    # Importing a family registers the classes that its files may hold.
    for module in Path(__file__).parent.glob("*/model.py"):
        import_module(f"{__package__}.{module.parent.name}.model")
    return read_archive(path)
