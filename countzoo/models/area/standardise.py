"""Expected counts by indirect standardisation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.data.names import check_names, column_names
from countzoo.data.table import Table, TableLike, require_events
from countzoo.errors import InputError, warn
from countzoo.results.groups import group_rows


def expected_counts(
    data: TableLike, *, count: str, exposure: str, strata: str | Sequence[str], by: str | Sequence[str]
) -> pd.DataFrame:
    """A row per group of `by`, with its summed `count` and the count `expected` at each stratum's overall rate.

    With `expected` as an area model's exposure, rates are standardised ratios. A group with a blank count gets a
    blank sum, and that row is left out of its stratum's rate.

    >>> import countzoo as cz
    >>> import pandas as pd
    >>> table = pd.DataFrame({"town": [*"aabb"], "age": [*"yoyo"], "cases": [1, 9, 3, 3], "people": 100})
    >>> cz.expected_counts(table, count="cases", exposure="people", strata="age", by="town")["expected"].tolist()
    [8.0, 8.0]
    """
    check_names(count=count, exposure=exposure)
    layers, keys = column_names("strata", strata), column_names("by", by)
    if not layers or not keys:
        raise InputError("Name the columns of the strata, such as age, and those to sum by, such as the area.")
    if "expected" in (count, *keys) or count in keys:
        raise InputError("The result's columns are `by`, the count and 'expected', so these must differ. Rename one.")
    table = Table(data, [*keys, *layers])
    for name in table.keys:
        table.ids(name)
    counts = table.amounts(count)
    sizes, known = table.exposure(exposure, counts), ~np.isnan(counts)
    require_events(counts, count)
    (stratum, _), (group, frame) = group_rows(table, layers), group_rows(table, keys)
    at_risk = np.bincount(stratum, sizes * known)
    remedy = "Merge it with another stratum."
    table.refuse((at_risk[stratum] == 0) & (sizes > 0), count, "is blank throughout a stratum", remedy)
    if not known.all():
        warn(
            f"Column {count!r} is blank in {table.rows(~known)}, so those groups' sums are blank. If the counts were "
            "suppressed, the strata's rates are too high: use AreaModel with strata= and suppressed=."
        )
    rates = np.bincount(stratum, np.nan_to_num(counts)) / np.where(at_risk > 0, at_risk, 1.0)
    sums = np.bincount(group, counts)
    frame[count] = sums.astype(int) if (sums % 1 == 0).all() else sums
    return frame.assign(expected=np.bincount(group, sizes * rates[stratum]))
