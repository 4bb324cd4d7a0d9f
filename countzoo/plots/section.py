"""A part of a report."""

from typing import NamedTuple

import pandas as pd

from countzoo.plots.canvas import Figure
from countzoo.plots.pointable import PointableMap


class Section(NamedTuple):
    """All text is plain and gets escaped; a table's index is shown if it is named.

    A section that `leads` belongs to the answer, and comes before the checks and the parameters. Its `findings` open
    the page. A `pointable` map takes the place of the figure there.
    """

    heading: str
    text: str
    content: Figure | pd.DataFrame | None = None
    leads: bool = False
    findings: tuple[str, ...] = ()
    pointable: PointableMap | None = None


def leading(sections: list[Section], count: int, findings: list[str]) -> list[Section]:
    """With the first `count` as the answer."""
    return [
        section._replace(leads=place < count, findings=() if place else tuple(findings))
        for place, section in enumerate(sections)
    ]
