"""Opening saved results."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from countzoo.results.archive import read_archive


def load(path: str | os.PathLike[str]) -> Any:
    """The fit, bootstrap, posterior or backtest that `save` wrote. No code from the file is run.

    >>> import countzoo as cz
    >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> model.fit().save("sids.countzoo")
    >>> cz.load("sids.countzoo").model.n_observed
    100
    """
    # Importing a family registers the classes that its files may hold.
    for module in Path(__file__).parent.glob("*/model.py"):
        import_module(f"{__package__}.{module.parent.name}.model")
    return read_archive(path)
