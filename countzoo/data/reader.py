"""Files to frames."""

import os
from collections.abc import Sequence

import pandas as pd


def read_table(path: str | os.PathLike[str], *, text: Sequence[str] = ()) -> pd.DataFrame:
    return pd.read_csv(path, dtype=dict.fromkeys(text, "str"))
