"""Estimates as a reader wants them: by name, beside the data, and per 1,000 or 100,000."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text, locate_ids
from countzoo.data.names import check_optional_names
from countzoo.data.table import Table
from countzoo.errors import InputError

_SCALES = (1, 1000, 100_000, 1_000_000)
_MEANINGS = {
    "expected": "the model's expected value",
    "allocated": "the observed count, shared out",
    "p_zero": "the chance of a 0",
    "sd": "the standard deviation given the data",
    "relative error": "the root mean squared error over repeated samples, relative to the estimate",
}


class Display(NamedTuple):
    """`label` is a column of names, and rates are `per` so many units of exposure. None chooses by their size."""

    label: str | None = None
    per: float | None = None

    def settled(self, problem: Any) -> "Display":
        """Checked against the model, with `per` chosen."""
        check_optional_names(label=self.label)
        if self.label is not None:
            self._named(problem)
        exposed = problem.arguments.get("exposure") or getattr(problem, "exposure_name", None)
        if self.per is None:
            return self._replace(per=_typical_scale(problem) if exposed else 1)
        if isinstance(self.per, bool) or not isinstance(self.per, Real) or not 0 < float(self.per) < np.inf:
            raise InputError(f"per must be a positive number, such as 1000 or 100000, not {self.per!r}.")
        if self.per != 1 and not exposed:
            raise InputError("per= scales rates, and this model has no exposure. Give it one, or leave per out.")
        return self

    @property
    def scale(self) -> float:
        return self.per or 1

    @property
    def per_words(self) -> str:
        return "per" if self.scale == 1 else f"per {self.scale:,.10g}"

    def names(self, problem: Any, ids: Any) -> np.ndarray:
        """Of these areas, groups, cells or series. One without a name keeps its id."""
        ids = id_text(ids)
        if self.label is None:
            return ids
        known = self._named(problem)
        places = locate_ids(ids, known.index)
        return np.where(places < 0, ids, known.to_numpy()[places])

    def table(self, problem: Any, predictions: pd.DataFrame) -> pd.DataFrame:
        """Predictions with names and, for the model's own rows, the data. Intervals are of the rate if there is one."""
        first = next(place for place, name in enumerate(predictions) if name in ("mean", "median", "observed"))
        keys, values = predictions.iloc[:, :first], predictions.iloc[:, first:]
        columns = list(keys.items())
        if self.label is not None and self.label not in keys and (key := _naming_key(problem)) in keys:
            columns.insert(0, (self.label, self.names(problem, keys[key])))
        if isinstance(table := getattr(problem, "table", None), Table) and keys.equals(table.key_frame()):
            columns += _observed(problem)
        if "rate" in values:
            limits = {
                "rate": f"rate {self.per_words}" if self.scale != 1 else "rate",
                "rate_lower": "lower",
                "rate_upper": "upper",
            }
            columns += [(shown, self.scale * values[name]) for name, shown in limits.items() if name in values]
            values = values.drop(columns=["sd", "lower", "upper"] * ("rate_lower" in values), errors="ignore")
        renamed = {"mean": "expected", "rrmse": "relative error"}
        columns += [
            (renamed.get(name, name), own)
            for name, own in values.items()
            if not name.startswith("rate") and "mse" not in name.split("_")
        ]
        frame = pd.DataFrame({place: np.asarray(own) for place, (_, own) in enumerate(columns)})
        return frame.set_axis([name for name, _ in columns], axis=1)

    def _named(self, problem: Any) -> pd.Series:
        """The names by id."""
        key, cells = _naming_key(problem), problem.arguments.get("cells")
        if key is None or self.label is None:
            raise InputError("label= names areas, groups, cells or series, and this model has none. Leave it out.")
        table = Table(problem.arguments["data"] if cells is None else cells)
        pairs = pd.DataFrame({"id": table.column(key), "name": table.column(self.label)}).dropna()
        named = (
            pd.DataFrame({name: id_text(own) for name, own in pairs.items()}).drop_duplicates().set_index("id")["name"]
        )
        if named.index.has_duplicates:
            raise InputError(
                f"Column {self.label!r} gives {key} {named.index[named.index.duplicated()][0]!r} several names. "
                "Keep one for each."
            )
        return named


PLAIN = Display()


def legend(table: pd.DataFrame) -> str:
    known = [f"{name} is {meaning}" for name, meaning in _MEANINGS.items() if name in table]
    return "; ".join(known + ["lower and upper bound a 95% interval"] * ("lower" in table)) + "."


def rounded(value: float) -> str:
    """To three digits, or whole, for a sentence."""
    if not np.isfinite(value):
        return "unknown" if np.isnan(value) else "infinite"
    return f"{value:,.0f}" if abs(value) >= 100 else np.format_float_positional(value, 3, fractional=False, trim="-")


def with_interval(row: Any, column: str, prefix: str = "", scale: float = 1) -> str:
    limits = [rounded(scale * row[prefix + end]) for end in ("lower", "upper") if prefix + end in row]
    return rounded(scale * row[column]) + (f" ({' to '.join(limits)})" if limits else "")


def _naming_key(problem: Any) -> str | None:
    arguments = problem.arguments
    named = (arguments.get(name) for name in ("area", "cell", "series", "by"))
    return next(filter(None, [*named, *(arguments.get("group") or ())]), None)


def _observed(problem: Any) -> list[tuple[str, Any]]:
    exposure = problem.select(None)[1]
    name = getattr(problem, "exposure_name", None) or problem.arguments.get("exposure") or "exposure"
    return [(problem.response, problem.values), *[(name, exposure)] * (exposure is not None)]


def _typical_scale(problem: Any) -> float:
    """The least scale at which the overall rate is at least 0.3, so that ratios to expected counts stay as they are."""
    if not hasattr(problem, "observed"):
        return 1
    exposure = problem.layout.exposure if hasattr(problem, "layout") else problem.select(None)[1][problem.observed]
    overall = np.nansum(problem.values) / np.sum(exposure)
    return next((scale for scale in _SCALES if scale * overall >= 0.3), _SCALES[-1])
