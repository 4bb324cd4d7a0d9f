"""A table of estimates that prints with its title and notes."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd


class Summary(pd.DataFrame):
    """A DataFrame with a `title` and `notes`. Anything derived from it is a plain DataFrame.

    The rows that are `off` belong to a part of the model that has vanished, and are shown without their numbers.
    """

    _metadata: ClassVar[list[str]] = ["title", "notes", "off"]
    title: str
    notes: list[str]
    off: list[Any]

    @classmethod
    def of(cls, table: pd.DataFrame, title: str, notes: Sequence[str], off: Sequence[Any] = ()) -> Self:
        summary = cls(table)
        summary.title, summary.notes, summary.off = title, list(notes), list(off)
        return summary

    def shown(self) -> pd.DataFrame:
        """The table for a reader."""
        table = readable_p_values(pd.DataFrame(self))
        if (off := table.index.isin(self.off)).any():
            numbers = table.select_dtypes("number").columns
            table[numbers] = table[numbers].mask(np.tile(off[:, None], len(numbers)))
            table["estimate"] = np.where(off, "off", table["estimate"].map(short_number, "ignore").fillna("-"))
        return table

    def __repr__(self) -> str:
        table = (
            self.shown().rename_axis(index=[None] * self.index.nlevels).to_string(float_format=short_number, na_rep="-")
        )
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self.notes]
        return "\n".join([self.title, "", table, "", *notes]).rstrip()

    def _repr_html_(self) -> str:
        table = self.shown().to_html(float_format=short_number, na_rep="–", border=0)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        # These classes keep MathJax away from dollar signs in users' names.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self.title)}</strong></p>{table}{notes}</div>"
        )


def tallied(counts: Mapping[str, int]) -> str:
    """A short sentence for each count that is not 0, to follow a note."""
    return "".join(f" {words}: {count:,}." for words, count in counts.items() if count)


def index_as_columns(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A plain frame in which a named index has become the first columns, and any other is dropped."""
    frame = pd.DataFrame(table)
    named = all(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=not named)


def readable_p_values(table: pd.DataFrame) -> pd.DataFrame:
    """A copy with any `p_value` as text."""
    if list(table.columns).count("p_value") != 1 or table["p_value"].dtype.kind != "f":
        return table.copy()
    return table.assign(p_value=[short_p_value(p) for p in table["p_value"]])


def short_p_value(p: float) -> str:
    """No approximation behind one is good to more than three places."""
    return "-" if p != p else "<0.001" if p < 0.001 else f"{p:.3f}"


def short_number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
