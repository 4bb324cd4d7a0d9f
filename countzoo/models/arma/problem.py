"""One series: from a checked table to the padded arrays that kernels take."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.compiling.padding import padded_length
from countzoo.data.formulas.design import Design
from countzoo.data.table import Table, TableLike, require_events
from countzoo.data.text_type import TEXT
from countzoo.data.time.periods import Timeline
from countzoo.errors import InputError
from countzoo.inference.running.workers import require_device_memory
from countzoo.likelihoods.families.negative_binomial import NegativeBinomial
from countzoo.likelihoods.pure.poisson import LARGEST_MEAN
from countzoo.models.arma.recursion import Endemic, Recursion, Series, Structure
from countzoo.models.arma.solve import Maximisation
from countzoo.models.arma.terms import DECAY, FEEDBACKS, TREND, SeriesFormula, arma_terms, epidemic_formula, numbered
from countzoo.parameters import Parameters, Scalar
from countzoo.results.problem import Problem

MAX_PERIODS = 2_000_000
MAX_PARAMETERS = 200
STARTS = (2, 32)
PERIOD_STEP = 32


class SeriesRows(NamedTuple):
    """Rows of a table on the time axis. `design` is as in `Series`."""

    table: Table
    positions: np.ndarray
    exposure: np.ndarray
    design: np.ndarray

    @property
    def offset(self) -> np.ndarray:
        return np.log(self.exposure, out=np.full(len(self.exposure), -np.inf), where=self.exposure > 0)


class AllSeries(NamedTuple):
    """A model's whole table: the `rows` of each series, and why any were `refused`."""

    table: Table
    response: str
    values: np.ndarray
    rows: dict[str, Any]
    refused: dict[str, str]


class ARMAProblem(Problem):
    """The data in time order, and the map between the named parameters and the kernels' vector `x`.

    Shapes are rounded up, so that similar models and growing windows share compilations. `memo` lets many
    series share the work on equal times and covariates.
    """

    def __init__(self, arguments: dict[str, Any], memo: dict[Any, Any]) -> None:
        self.arguments, self.terms = arguments, arma_terms(arguments)
        self.time, self.exposure_name = arguments["time"], arguments["exposure"]
        self.inflated, self.dispersed = arguments["family"].startswith("zi"), arguments["family"].endswith("nb")
        self.endemic = arguments["feedback"] == "endemic"
        formulas = _remembered(memo, ("formulas", self.endemic), lambda: formulas_of(arguments))
        self.response = formulas[""].response
        table, self.covariates, self.values, exposure = checked_table(arguments, formulas, [self.time])
        self.table = table
        self.observed = ~np.isnan(self.values) & (exposure > 0)
        require_events(self.values[self.observed], self.response)

        times = table.column(self.time)
        self.timeline = _remembered(memo, _digest(times), lambda: Timeline(times, self.time))
        positions = self.timeline.positions
        table.require_unique(positions, "Add up the rows, or name the column of series with by= (--by).")
        past = positions <= positions[self.observed].max()
        table.check_blanks(self.response, self.values[past & (exposure > 0)])
        self._adds_trend = not table.has(TREND)
        key = (self.observed.tobytes(), *(_digest(table.column(name)) for name in [self.time, *self.covariates]))
        self.designs = _remembered(memo, (self.endemic, *key), lambda: self._designs(formulas, table))
        """The count part's, any zero part's, and any of the epidemic share."""
        self.parts = 1 + self.inflated

        blocks: list[Design | Scalar] = []
        for part, design in enumerate(self.designs):
            blocks += [design, *self.scalars_after(part)]
        self.parameters = Parameters(blocks + [*NegativeBinomial.scalars] * self.dispersed)
        names = self.parameters.names
        self.width = max(12, -(-(len(names) + (not self.dispersed)) // 4) * 4)
        self.slots = np.array([*range(len(names) - 1), self.width - 1 if self.dispersed else len(names) - 1])
        self.structure = self._structure(arguments["feedback"], float(arguments["floor"]))
        self.end = int(positions[self.observed].max()) + 1
        """The position that follows the last count."""
        self._require_room()
        self.own = SeriesRows(table, positions, exposure, self._widened([design.matrix for design in self.designs]))
        self.series = self.grid(
            self.own, self.observed, 0, padded_length(self.timeline.length, PERIOD_STEP), self.values
        )

    @property
    def footprint(self) -> int:
        """Bytes that one fit needs."""
        return (
            8
            * padded_length(self.timeline.length, PERIOD_STEP)
            * (10 * self.width + 2 * self.structure.placement.shape[1] + 60)
        )

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pack(self.parameters.lower), self.pack(self.parameters.upper)

    def scalars_after(self, design: int) -> list[Scalar]:
        """The parameters that follow a design's coefficients."""
        return [DECAY] if design == self.parts else [term.scalar for term in self.terms if term.part == design]

    def pack(self, inner: np.ndarray) -> np.ndarray:
        """`x` from the inner parameters, along the last axis. `x[..., slots]` is the way back."""
        x = np.zeros((*inner.shape[:-1], self.width))
        x[..., self.slots] = inner
        return x

    def maximisation(
        self, method: str, starts: tuple[int, int] = STARTS, guess: np.ndarray | None = None
    ) -> Maximisation:
        """What the solver takes, for the least and most `starts`."""
        intercept = np.zeros(self.width, bool)
        if self.inflated:
            intercept[self.parameters.names.index("zero.Intercept")] = True
        return Maximisation(
            self.structure,
            self.series,
            *self.bounds,
            intercept,
            np.full(self.width, np.nan) if guess is None else guess,
            np.int32(starts[0]),
            np.int32(starts[1]),
            np.bool_(method == "em" and self.inflated),
            None if self.terms or self.endemic else self.structure.narrowed(np.arange(self.width), 0),
        )

    def select(self, data: TableLike) -> tuple[Table, np.ndarray | None]:
        rows = self.rows(data)
        return rows.table, rows.exposure if self.exposure_name else None

    def why_not_nested(self, smaller: "ARMAProblem") -> str | None:
        ours, theirs = ((own.arguments["feedback"], own.structure.stand_in) for own in (self, smaller))
        differ = (smaller.terms or smaller.endemic) and ours != theirs
        return "The models feed back different residuals" if differ else None

    def rows(self, data: TableLike) -> SeriesRows:
        """Another table's rows, or the model's own for None."""
        if data is None:
            return self.own
        table = Table(data, [self.time])
        table.require([self.time, *self.covariates])
        positions = self.timeline.locate(table.column(self.time))
        visible = numbered(table, positions, self._adds_trend)
        design = self._widened([design.rows(visible) for design in self.designs])
        return SeriesRows(table, positions, table.exposure(self.exposure_name), design)

    def grid(
        self, rows: SeriesRows, used: np.ndarray, first: int, length: int, counts: np.ndarray | None = None
    ) -> Series:
        """The `used` rows among `length` periods from position `first`."""
        used = used & (rows.positions >= first) & (rows.positions < first + length)
        places = rows.positions[used] - first
        series = Series(np.zeros(length), np.zeros(length, bool), np.zeros(length), np.zeros((length, self.width)))
        series.seen[places], series.offset[places], series.design[places] = True, rows.offset[used], rows.design[used]
        if counts is not None:
            series.counts[places] = counts[used]
        return series

    def labels(self, positions: np.ndarray) -> pd.Index:
        """The data's own labels where they have all these periods, else the standard form."""
        places = pd.Index(self.own.positions).get_indexer(positions)
        if (places < 0).any():
            return self.timeline.labels(positions).rename(self.time)
        return pd.Index(self.table.column(self.time).iloc[places], name=self.time)

    def _designs(self, formulas: dict[str, SeriesFormula], table: Table) -> list[Design]:
        visible = numbered(table, self.timeline.positions, self._adds_trend)
        designs = [Design(formula, visible, self.observed, prefix) for prefix, formula in formulas.items()]
        if self.inflated and designs[1].intercept is None:
            raise InputError(
                "The zero formula needs its intercept, by which extra zeros can vanish. Remove the 0 or -1."
            )
        return designs

    def _columns(self, part: int) -> slice:
        first = self.parameters.names.index(self.designs[part].names[0])
        return slice(first, first + len(self.designs[part].names))

    def _widened(self, matrices: list[np.ndarray]) -> np.ndarray:
        design = np.zeros((len(matrices[0]), self.width))
        for part, matrix in enumerate(matrices):
            design[:, self._columns(part)] = matrix
        return design

    def _structure(self, feedback: str, floor: float) -> Structure:
        longest = max((term.lag for term in self.terms), default=0)
        memory = 2 if longest <= 2 else 6 if longest <= 6 else -(-longest // 14) * 14
        masks = np.zeros((len(self.designs), self.width))
        placement = np.zeros((2, memory, self.parts, self.width))
        for part, mask in enumerate(masks):
            mask[self._columns(part)] = 1
        for term in self.terms:
            placement[:, term.lag - 1, term.part, self.parameters.names.index(term.scalar.name)] = (
                term.autoregressive,
                1,
            )
        present = np.mean(self.values[self.observed] > 0)
        if self.endemic:
            decay = np.eye(self.width)[self.parameters.names.index(DECAY.name)]
            first = np.flatnonzero(self.observed)[self.timeline.positions[self.observed].argmin()]
            rate = self.values[first] / self.table.exposure(self.exposure_name)[first]
            return Endemic(masks[:-1], placement, masks[-1], decay, present, rate)
        stand_in = present if feedback == "presence" else floor
        return Recursion(masks, placement, np.int32(list(FEEDBACKS).index(feedback)), np.float64(stand_in))

    def _require_room(self) -> None:
        size, length, counted = len(self.parameters.names), self.timeline.length, int(self.observed.sum())
        if size > MAX_PARAMETERS:
            raise InputError(
                f"The model has {size} parameters, and at most {MAX_PARAMETERS} are allowed. Use fewer terms, or "
                "list single lags as in ma=[1, 52]."
            )
        if length > MAX_PERIODS:
            raise InputError(
                f"The series spans {length:,} periods, and at most {MAX_PERIODS:,} are allowed. "
                "Add them up to longer periods."
            )
        # Asking the system takes too long to repeat for each of many small series.
        if self.footprint > 1e8:
            require_device_memory(self.footprint, "A fit", "Use fewer terms or periods, or a larger machine.")
        if counted <= size:
            raise InputError(f"{counted} counts are too few for {size} parameters. Use fewer terms or more periods.")
        seen = np.zeros(length, bool)
        seen[self.timeline.positions[self.observed]] = True
        for term in self.terms:
            if not (seen[term.lag :] & seen[: -term.lag]).any():
                raise InputError(
                    f"No two counts lie {term.lag} periods apart, so {term.scalar.name} cannot be estimated. "
                    f"Remove that lag, or check the spacing of column {self.time!r}."
                )


def formulas_of(arguments: dict[str, Any]) -> dict[str, SeriesFormula]:
    """By the prefix of their coefficients' names."""
    formulas = {"": SeriesFormula(arguments["formula"])}
    if arguments["family"].startswith("zi"):
        formulas["zero."] = SeriesFormula(arguments["zero"], response=False)
    if arguments["feedback"] in ("endemic", "auto"):
        formulas["epidemic."] = SeriesFormula(epidemic_formula(arguments), response=False)
    return formulas


def checked_table(
    arguments: dict[str, Any], formulas: dict[str, SeriesFormula], keys: list[str]
) -> tuple[Table, list[str], np.ndarray, np.ndarray]:
    """The table, its covariates besides time, the counts and the exposures, after the checks of single cells."""
    table, time, response = Table(arguments["data"], keys), arguments["time"], formulas[""].response
    used = {table.label(name): name for formula in formulas.values() for name in formula.read_from(table)}
    table.require([*keys, arguments["exposure"], *used.values()], arguments["missing"])
    if table.label(response) in used:
        raise InputError(f"The count {response!r} cannot also be a covariate. Earlier counts enter through ar and ma.")
    if (
        used.pop(table.label(time), None)
        and pd.to_numeric(table.column(time).astype(TEXT), errors="coerce").isna().any()
    ):
        raise InputError(
            f"Column {time!r} holds no plain numbers, so a formula cannot use it. Write trend, or season(52)."
        )
    counts = table.counts(response)
    table.refuse(
        counts > LARGEST_MEAN, response, f"is above {LARGEST_MEAN:g}", "Correct the value, or count in thousands."
    )
    return table, list(used.values()), counts, table.exposure(arguments["exposure"], counts)


def _digest(column: pd.Series) -> bytes:
    return pd.util.hash_array(column.to_numpy()).tobytes()


def _remembered(memo: dict[Any, Any], key: Any, build: Callable[[], Any]) -> Any:
    if key not in memo:
        memo[key] = build()
    return memo[key]
