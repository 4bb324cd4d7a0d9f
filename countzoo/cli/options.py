"""Options that every family's command shares."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd

Columns = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def split_words(words: Iterable[str] | None) -> list[str]:
    """Several values, given apart or with commas between them. A file's name stays whole."""
    parts = [part for word in words or () for part in ([word] if os.path.isfile(word) else word.split(","))]
    return [part.strip() for part in parts if part.strip()]


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read the file, where it does not say so itself.

    Parameters
    ----------
    sheet
        Worksheet, member of a zip file, or data frame of an R workspace.
    header
        Line of the column names; 0 if there are none.
    encoding
        Text encoding, such as cp1250.
    decimal
        Decimal mark.
    dayfirst
        Whether 01/02/2020 is the first of February.
    blank
        A further mark for a missing value, such as -99.
    as_zero
        A mark that means 0, such as -, or '' for the empty cell.
    blank_negative
        A column whose negative values, as from revisions, are to be blank.
    weeks
        Whether numbered weeks are ISO or US epidemiological weeks.
    serial_dates
        A column of a spreadsheet's day numbers, such as 43831, to be read as dates.
    total_rows
        Whether to keep or drop rows called Total.
    wide
        For a table with a column per period: names for the period and the value, as in --wide year deaths.
    """

    sheet: str | None = None
    header: int | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: Annotated[bool | None, Parameter(negative="--no-dayfirst")] = None
    blank: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True, show_default=False)] = ()
    as_zero: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True, show_default=False)] = ()
    blank_negative: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()
    weeks: Literal["iso", "us"] | None = None
    serial_dates: Annotated[tuple[str, ...], Parameter(show_default=False)] = ()
    total_rows: Literal["keep", "drop"] | None = None
    wide: tuple[str, str] | None = None

    def table(self, path: Path, *ids: str | None) -> "pd.DataFrame":
        """The main file's table, with the columns `ids` as typed."""
        from countzoo.data.files.reader import read_table

        return read_table(path, text=[name for name in ids if name], strict=False, **asdict(self))

    def other_table(self, path: Path, *ids: str | None) -> "pd.DataFrame":
        """A further file's table, which shares the main file's conventions but not its layout."""
        from countzoo.data.files.recode import with_serial_dates, with_week_labels
        from countzoo.data.names import find_column

        shared = Reading(encoding=self.encoding, decimal=self.decimal, dayfirst=self.dayfirst, blank=self.blank)
        table = shared.table(path, *ids)
        # Options that rewrite time labels apply where this file has such a column.
        table = with_serial_dates(table, [name for name in self.serial_dates if find_column(table.columns, name)])
        return table if self.weeks is None else with_week_labels(table, self.weeks)


@Parameter(name="*", group="Running")
@dataclass(frozen=True, kw_only=True)
class Running:
    """What to compute, and where it goes.

    Parameters
    ----------
    bootstrap
        Number of parametric bootstrap replicates.
    sample
        Draw from the Bayesian posterior.
    sampler
        numpyro, blackjax, variational or, for area and gamma, laplace; for synthesis, gibbs.
    draws
        Draws per chain.
    warmup
        Warm-up steps per chain.
    chains
        Number of chains.
    check
        Compare the data with simulations from the fit, and print what fails.
    seed
        Seed for all random draws.
    out
        Folder for params.csv, predictions.csv, the saved result, figures and report.html.
    overwrite
        Replace the run that is already in that folder. Other files stay.
    xlsx
        Also write the tables as xlsx.
    checkpoint
        Folder in which a long run keeps its progress, so that the same command resumes it.
    scheduler
        Address of a Dask scheduler to run on.
    """

    bootstrap: int | None = None
    sample: bool = False
    sampler: str | None = None
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    check: Annotated[bool, Parameter(negative="--no-check")] = True
    seed: int | None = None
    out: Path | None = None
    overwrite: bool = False
    xlsx: bool = False
    checkpoint: Path | None = None
    scheduler: str | None = None


READING, RUNNING = Reading(), Running()
