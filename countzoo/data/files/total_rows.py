"""Rows of totals in a file, and when they are left out."""

import numpy as np
import pandas as pd

from countzoo.data.totals import is_total
from countzoo.errors import listing, warn


def without_total_rows(cells: pd.DataFrame, choice: str | None, crossed: bool, name: str) -> pd.DataFrame:
    """All rows for "keep", and no totals for "drop".

    By default only the totals that belong to the layout go, with a warning: those flagged in a column of notes, and
    the one margin of a `crossed` table. Any others may be wanted, as Total beside Male and Female is.
    """
    if choice == "keep":
        return cells
    totals = np.zeros(len(cells), bool)
    for place in range(cells.shape[1]):
        column = cells.iloc[:, place]
        if column.dtype.kind in "iufbM" or not (choice or crossed or place == 0):
            continue
        distinct = column.dropna().unique()
        marked = column.isin([label for label in distinct if isinstance(label, str) and is_total(label)]).to_numpy()
        if marked.all() or not marked.any():
            continue
        flagged = (column[~marked].isna() | (column[~marked] == "")).all()
        margin = crossed and marked.sum() == 1 and (marked[0] or marked[-1])
        if choice or flagged or margin:
            totals |= marked
    if totals.any() and choice is None:
        warn(
            f"{totals.sum()} Total {'rows' if totals.sum() > 1 else 'row'} of {name} (line "
            f"{listing(cells.index[totals])}) left out, so that nothing counts twice. total_rows='keep' (--total-rows) "
            "keeps such rows, and 'drop' leaves them out without a word."
        )
    return cells if totals.all() else cells[~totals]
