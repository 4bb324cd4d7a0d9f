"""What countzoo raises and warns, and helpers that keep those messages alike."""

import difflib
import inspect
import os
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed but needs care, for example because it did not converge."""


_ACCEPTED = ContextVar("accepted", default=False)


@contextmanager
def already_accepted() -> Iterator[None]:
    """For rebuilding a model from data that it once took: no warning is repeated, and `refuse_new` lets them pass."""
    token = _ACCEPTED.set(True)
    try:
        yield
    finally:
        _ACCEPTED.reset(token)


def refuse_new(message: str) -> None:
    """Refuse data that can be computed with, but are likely wrong. A saved model that holds such data still opens."""
    if not _ACCEPTED.get():
        raise InputError(message)


def warn(message: str) -> None:
    """Issue a FitWarning that points at the user's own line."""
    if _ACCEPTED.get():
        return
    package, frame, depth = str(Path(__file__).parent), inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, FitWarning, stacklevel=depth)


def listing(values: Iterable[Any], most: int = 6) -> str:
    """The first few values as text, with the number left out."""
    texts = [repr(str(value)) if isinstance(value, str) else str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """' Did you mean ...?' for a likely typing error, else nothing."""
    by_lower = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(
            f"{name}={value!r} is not available. Choose from {listing(choices, 20)}." + suggestion(value, choices)
        )


def check_whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"Expected a file's path, not {type(value).__name__}.")
    return Path(value)


def check_share(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1 (95% is 0.95), not {value!r}.")
    return float(value)
