"""Options that every family's command shares."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd


@Parameter(name="*", group="Reading")
@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read the file, where it does not say so itself.

    Parameters
    ----------
    sheet
        Worksheet of an xlsx file.
    encoding
        Text encoding, such as cp1250.
    decimal
        Decimal mark.
    dayfirst
        Whether 01/02/2020 is the first of February.
    """

    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: Annotated[bool | None, Parameter(negative="--no-dayfirst")] = None

    def table(self, path: Path, *ids: str | None) -> "pd.DataFrame":
        """The file's table, with the columns `ids` kept as text."""
        from countzoo.data.reader import read_table

        return read_table(path, text=[name for name in ids if name])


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
