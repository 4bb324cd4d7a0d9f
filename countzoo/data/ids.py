"""Ids as text, and joins between two sets of them."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listing

_WHOLE_NUMBER = re.compile(r"0*(\d+?)(\.0*)?")


def id_text(values: Iterable[Any]) -> np.ndarray:
    """Ids as stripped text, with 1001.0 written as 1001."""
    codes, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    if distinct.dtype.kind in "iu" and not distinct.hasnans:
        return np.array(list(map(str, distinct.tolist())), dtype=object)[codes]
    texts = [
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
        for value in distinct.tolist()
    ]
    return np.array(texts, dtype=object)[codes]


def sorted_ids(texts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ids in order, and each of the `texts`' place among them."""
    codes, distinct = pd.factorize(texts)
    order = np.array(sorted(range(len(distinct)), key=distinct.tolist().__getitem__), dtype=int)
    return distinct[order], np.argsort(order)[codes]


def locate_ids(wanted: Iterable[Any], known: Iterable[Any], what: str = "id") -> np.ndarray:
    """The position of each wanted id among the distinct known ones, or -1.

    01001, 1001 and 1001.0 match each other, unless that would join two ids of one side.
    """
    codes, distinct = pd.factorize(id_text(wanted))
    names = id_text(known)
    found = pd.Index(names).get_indexer(distinct)
    if (found < 0).any():
        loose = [_without_padding(name) for name in names]
        positions, uses = {name: place for place, name in enumerate(loose)}, Counter(loose)
        asked = Counter(_without_padding(name) for name in distinct)
        for place in np.flatnonzero(found < 0):
            name = _without_padding(distinct[place])
            if name in positions and (uses[name] > 1 or asked[name] > 1):
                ours = [other for other in distinct if _without_padding(other) == name]
                theirs = [other for other in names if _without_padding(other) == name]
                raise InputError(
                    f"The {what} {listing(ours)} cannot be matched safely with {listing(theirs)}: they "
                    "differ only in leading zeros or decimals. Write them alike on both sides, as text."
                )
            found[place] = positions.get(name, -1)
    return found[codes]


def _without_padding(name: str) -> str:
    match = _WHOLE_NUMBER.fullmatch(name)
    return match[1] if match else name
