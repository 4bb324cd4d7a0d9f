"""The data that ship with the package. bundled/NOTICE.md gives their sources and licences."""

from pathlib import Path
from typing import Any

from countzoo.data.files.reader import read_table
from countzoo.errors import check_choice

_FOLDER = Path(__file__).with_name("bundled")
_SUFFIXES = {".csv": "", ".gal": "_graph", ".geojson": "_map"}


def example_path(name: str) -> Path:
    paths = {path.stem + _SUFFIXES[path.suffix]: path for path in sorted(_FOLDER.iterdir()) if path.suffix in _SUFFIXES}
    check_choice("name", name, paths)
    return paths[name]


def load_example(name: str) -> Any:
    """A bundled table as a DataFrame. Names that end in `_graph` or `_map` give the file's path.

    An unknown name raises an InputError that lists the examples.

    >>> import countzoo as cz
    >>> list(cz.load_example("nc_sids"))
    ['fips', 'county', 'deaths', 'births', 'nonwhite']
    """
    path = example_path(name)
    return read_table(path) if path.suffix == ".csv" else path
