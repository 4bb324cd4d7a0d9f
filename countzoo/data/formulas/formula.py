"""Formulas to centred and scaled design matrices."""

import math
import re
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS

from countzoo.data.formulas.transforms import MAX_COLUMNS, NUMPY_NAMES, columns_used, in_python_spelling
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import Table
from countzoo.errors import InputError, listing
from countzoo.memory import require_memory

# Studies build models on several threads, and neither Python 3.11's parser nor the warning filters allow that.
_PARSING = threading.Lock()
# Amounts such as $12, 3,5% or 4 km2 are numbers gone wrong, not categories.
_NUMERAL = r"\s*[$€£¥]?\s*[-+]?[\d., ]*\d[\d.,]*([eE][-+]?\d+)?\s*([%€]| [a-z]{1,2}[²2]?)?\s*"


class Formula:
    """A checked formula: `response ~ terms`, or `~ terms` with `response=False`.

    `functions` are a family's own transforms, allowed beside the listed ones.
    """

    def __init__(
        self, text: str, *, response: bool = True, functions: Mapping[str, Callable[..., Any]] | None = None
    ) -> None:
        self.text = text
        self.context = {name: getattr(np, name) for name in NUMPY_NAMES} | {"factor": TRANSFORMS["C"]}
        self.context |= dict(functions or {})
        example = "'count ~ x + z'" if response else "'~ x + z'"
        if not isinstance(text, str):
            raise InputError(f"The formula must be text such as {example}, not {type(text).__name__}.")
        if "|" in text:
            raise InputError(
                f"The formula {text!r} should look like {example}. Random effects and a zero part "
                "have arguments of their own, so it needs no '|'."
            )
        try:
            with _PARSING:
                _require_few_terms(in_python_spelling(text))
                parsed: Any = formulaic.Formula(in_python_spelling(text))
        except (FormulaicError, SyntaxError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {str(error).splitlines()[0]} It should look like "
                f"{example}, with names that contain spaces between backticks."
            ) from None
        left = [factor for term in getattr(parsed, "lhs", ()) for factor in term.factors]
        if [factor.eval_method.value for factor in left] != ["lookup"] * response:
            need = "one column, untransformed," if response else "nothing"
            raise InputError(f"The formula {text!r} needs {need} left of the '~', as in {example}.")
        self.response: str = left[0].expr if response else ""
        self.terms = getattr(parsed, "rhs", parsed)
        self.categories: dict[str, bool] = {}
        """Each column that the terms read, with whether `C()` declares it a category."""
        for factor in (factor for term in self.terms for factor in term.factors):
            if factor.eval_method.value == "lookup":
                self.categories.setdefault(factor.expr, False)
            elif factor.eval_method.value == "python":
                with _PARSING:
                    self.categories |= columns_used(factor.expr, tuple(functions or ()))

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(self.categories)

    def covariates(self, table: Table) -> pd.DataFrame:
        """Each of `columns` as numbers or as a category."""
        table.require(self.columns)
        columns = {name: _covariate(table, name, declared) for name, declared in self.categories.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _require_few_terms(text: str) -> None:
    """Refuse crossings that the parser would take for ever to multiply out."""
    tokens = [
        token.token if (token.kind and token.kind.value in ("operator", "context")) or token.token.isdecimal() else "x"
        for token in tokenize(text)
    ]
    outline = "".join(tokens).replace("**", "^")
    stars = max(part.count("*") for part in re.split(r"\+(?![^(]*\))", outline))
    powers = [(group.count("x"), float(power)) for group, power in re.findall(r"(\([^()]*\)|x)\)*\^(\d+)", outline)]
    if 2**stars > MAX_COLUMNS or any(power * math.log(max(names, 2)) > math.log(1e6) for names, power in powers):
        raise InputError(f"The formula {text!r} has more than the {MAX_COLUMNS} terms allowed. Cross fewer columns.")


def _covariate(table: Table, name: str, declared: bool) -> Any:
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if column.dtype.kind in "iufb":
        numbers = table.numbers(name)
        return column.to_numpy() if declared else numbers
    if not declared and (column.dtype.kind in "mM" or column.astype("str").str.fullmatch(_NUMERAL).mean() >= 0.5):
        try:
            return table.numbers(name)
        except InputError as error:
            raise InputError(f"{error} If the column is a category, write C({name}).") from None
    return pd.Categorical(id_text(column))


class Design:
    """A formula's columns on the inner scale: centred, if there is an intercept, and of unit size.

    The scale comes from the `observed` rows, which must also identify every coefficient.
    `to_user @ inner` gives coefficients in the user's units.
    """

    def __init__(self, formula: Formula, table: Table, observed: np.ndarray, prefix: str = "") -> None:
        self.formula = formula
        covariates = formula.covariates(table)
        self._levels = {
            name: column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.unique()
            for name, column in covariates.items()
            if isinstance(column.dtype, pd.CategoricalDtype) or formula.categories[name]
        }
        self._types = covariates.dtypes
        for name, levels in self._levels.items():
            if len(levels) > MAX_COLUMNS:
                raise InputError(
                    f"Column {name!r} has {len(levels)} categories, and a formula may give at most "
                    f"{MAX_COLUMNS} coefficients. Merge categories, or model them as a random effect."
                )
        self._require_few_columns(covariates, table)
        self._spec: Any = formula.terms
        raw, self._spec = self._evaluate(covariates, table)
        columns = list(self._spec.column_names)
        if not 0 < len(columns) <= MAX_COLUMNS:
            raise InputError(f"The formula gives {len(columns)} coefficients; it needs 1 to {MAX_COLUMNS}.")
        self.names = [prefix + column for column in columns]
        self.intercept = columns.index("Intercept") if "Intercept" in columns else None

        seen = raw[observed]
        self.centre = np.zeros(len(columns)) if self.intercept is None else seen.mean(axis=0)
        if self.intercept is not None:
            self.centre[self.intercept] = 0.0
        self.scale = np.sqrt(np.mean((seen - self.centre) ** 2, axis=0))
        self._require_identified(seen)
        self.matrix = (raw - self.centre) / self.scale
        self.to_user = np.diag(1 / self.scale)
        if self.intercept is not None:
            self.to_user[self.intercept] -= self.centre / self.scale

    def rows(self, table: Table) -> np.ndarray:
        """The inner matrix for other rows, with the categories, knots and scales of the fitted data."""
        table.require(self.formula.columns)
        covariates = pd.DataFrame(index=pd.RangeIndex(len(table)))
        for name in self.formula.columns:
            if name not in self._levels:
                covariates[name] = table.numbers(name)
                continue
            levels = self._levels[name]
            codes = locate_ids(table.column(name), levels, f"category of {name!r}")
            remedy = f"The fitted data have only {listing(levels, 12)}; use one of them, or refit."
            table.refuse(codes < 0, name, "has an unseen category", remedy)
            covariates[name] = pd.Series(np.asarray(levels)[codes]).astype(self._types[name])
        return (self._evaluate(covariates, table)[0] - self.centre) / self.scale

    def _require_few_columns(self, covariates: pd.DataFrame, table: Table) -> None:
        """Refuse a matrix that is too wide before it is built, from the width of each factor alone."""

        def width(factor: Any, crossed: bool) -> int:
            if factor.eval_method.value != "python":
                return (
                    len(self._levels[factor.expr])
                    if isinstance(self._types.get(factor.expr), pd.CategoricalDtype)
                    else 1
                )
            if not crossed and not re.match(r"(C|factor)\((?!\w+\))", factor.expr):
                return 1
            return int(self._matrix([Term([factor])], covariates, "sparse").shape[1])

        terms = {
            str(term): [width(factor, len(term.factors) > 1) for factor in term.factors] for term in self.formula.terms
        }
        widest = max(terms, key=lambda term: math.prod(terms[term]), default="")
        # A term spans every combination of its levels, and adds at least those without a baseline.
        least = max(
            math.prod(terms.get(widest, [])), sum(math.prod(max(n - 1, 1) for n in widths) for widths in terms.values())
        )
        if least > MAX_COLUMNS:
            raise InputError(
                f"The formula gives at least {least:,} coefficients, most of them for {widest!r}; it may give "
                f"{MAX_COLUMNS}. Merge categories, cross fewer columns, or use a random effect."
            )
        if len(table) * least > 10**6:
            require_memory(48 * len(table) * least, f"{len(table):,} rows of {least} terms", "Use fewer terms.")

    def _matrix(self, terms: Any, covariates: pd.DataFrame, output: str) -> Any:
        try:
            with _PARSING, warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore", DeprecationWarning)
                spec = formulaic.ModelSpec.from_spec(terms, na_action="ignore", output=output)
                return spec.get_model_matrix(covariates, context=self.formula.context)
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The formula {self.formula.text!r} cannot be evaluated: {error}") from None

    def _evaluate(self, covariates: pd.DataFrame, table: Table) -> tuple[np.ndarray, Any]:
        matrix = self._matrix(self._spec, covariates, "numpy")
        values = np.asarray(matrix, dtype=float)
        for name, column in zip(matrix.model_spec.column_names, values.T, strict=True):
            if not np.isfinite(column).all():
                raise InputError(
                    f"The term {name!r} is not finite in {table.rows(~np.isfinite(column))}. "
                    "Change the transform (log1p allows zeros) or the values."
                )
        return values, matrix.model_spec

    def _require_identified(self, seen: np.ndarray) -> None:
        names = np.array(self.names)
        flat = self.scale <= 1e-12 * np.abs(self.centre)
        if flat.any():
            raise InputError(
                f"The term {listing(names[flat])} does not vary over the rows that inform it, so its "
                "coefficient cannot be estimated. Remove it from the formula."
            )
        if len(seen) < len(names):
            raise InputError(f"{len(seen)} rows cannot identify {len(names)} coefficients. Use fewer terms.")
        triangle = np.linalg.qr((seen - self.centre) / self.scale, mode="r")
        _, sizes, directions = np.linalg.svd(triangle)
        tied = np.abs(directions[sizes < 1e-7 * sizes[0]]).max(axis=0, initial=0) > 1e-5
        if tied.any():
            raise InputError(f"The terms {listing(names[tied], 12)} are collinear. Remove one of them.")
