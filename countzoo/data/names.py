"""Arguments that name columns."""

import unicodedata
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import pandas as pd

from countzoo.errors import InputError, listing, suggestion


def fold_name(name: Any) -> str:
    """A column name without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def find_column(columns: Iterable[Any], name: str) -> Any:
    """The column called `name`, else the only one that differs in case or spacing, else None."""
    columns = list(columns)
    matches = [column for column in columns if column == name] or [
        column for column in columns if fold_name(column) == fold_name(name)
    ]
    if len(matches) > 1:
        raise InputError(f"Several columns could be {name!r}: {listing(matches)}. Rename all but one.")
    return matches[0] if matches else None


def check_names(**arguments: Any) -> None:
    """Refuse an argument that should name one column, but holds its values or several names."""
    for argument, name in arguments.items():
        if not isinstance(name, str | Integral):
            raise InputError(
                f"{argument} must be the name of a column, not {type(name).__name__}. Put values in the table first."
            )


def check_optional_names(**arguments: Any) -> None:
    check_names(**{argument: name for argument, name in arguments.items() if name is not None})


def column_names(argument: str, columns: Any) -> list[str]:
    """An argument that names no column, one or several, as a list."""
    if columns is None:
        return []
    whole = isinstance(columns, str | pd.Series) or hasattr(columns, "columns") or not isinstance(columns, Iterable)
    names = [columns] if whole else list(columns)
    for name in names:
        check_names(**{argument: name})
    return names


def require_column(columns: Iterable[Any], name: str) -> Any:
    """As `find_column`, for a column that must be there."""
    columns = list(columns)
    if (found := find_column(columns, name)) is None:
        raise InputError(
            f"There is no column {name!r}.{suggestion(name, columns)} The columns are {listing(columns, 20)}."
        )
    return found
