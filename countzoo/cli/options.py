"""Options that every family's command shares."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd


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
        Worksheet of an xlsx file.
    header
        Line of the column names.
    encoding
        Text encoding, such as cp1250.
    decimal
        Decimal mark.
    dayfirst
        Whether 01/02/2020 is the first of February.
    blank
        A further mark for a missing value, such as -99.
    wide
        For a table with a column per period: names for the period and the value, as in --wide year deaths.
    """

    sheet: str | None = None
    header: int | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: Annotated[bool | None, Parameter(negative="--no-dayfirst")] = None
    blank: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True, show_default=False)] = ()
    wide: tuple[str, str] | None = None

    def table(self, path: Path, *ids: str | None) -> "pd.DataFrame":
        """The main file's table, with the columns `ids` as typed."""
        from countzoo.data.reader import read_table

        return read_table(path, text=[name for name in ids if name], strict=False, **asdict(self))

    def other_table(self, path: Path, *ids: str | None) -> "pd.DataFrame":
        """A further file's table, which shares the main file's conventions but not its layout."""
        return replace(self, sheet=None, header=None, wide=None).table(path, *ids)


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
        numpyro, blackjax or variational; for synthesis, gibbs.
    draws
        Draws per chain.
    warmup
        Warm-up steps per chain.
    chains
        Number of chains.
    seed
        Seed for all random draws.
    out
        Folder for params.csv, predictions.csv, the saved result, figures and report.html.
    overwrite
        Replace results that are already in that folder.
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
    seed: int | None = None
    out: Path | None = None
    overwrite: bool = False
    xlsx: bool = False
    checkpoint: Path | None = None
    scheduler: str | None = None


READING, RUNNING = Reading(), Running()
