"""What results know of their model: a record of its checked data, and a few of its methods."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from countzoo.data.table import Table, TableLike
from countzoo.errors import already_accepted
from countzoo.parameters import Parameters
from countzoo.results.checks import Checks
from countzoo.results.codec import Storable


class Problem(ABC):
    """A family's checked arrays and labels. Each attribute is set once.

    `values` holds the `response` of each row of the `table`, and `observed` marks those in the likelihood.
    """

    arguments: Mapping[str, Any]
    parameters: Parameters
    table: Table
    response: str
    values: np.ndarray
    observed: np.ndarray

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A problem is frozen, and already has {name!r}.")
        super().__setattr__(name, value)

    @abstractmethod
    def select(self, data: TableLike) -> tuple[Table, np.ndarray | None]:
        """The rows that `predict(data)` gives, with their exposures if the model has any."""

    def responses(self) -> np.ndarray:
        """Those that enter the likelihood, by which fits are known to be of the same data."""
        return self.values[self.observed]

    def why_not_nested(self, smaller: Any) -> str | None:
        """A reason, beyond the parameters' names, why another problem is no special case of this one."""
        return None


P = TypeVar("P", bound=Problem)


class Specification(Storable, ABC, Generic[P]):
    """A model as its results see it. A saved model is its constructor's arguments."""

    problem: P
    title: str
    """The model in one line."""

    @property
    def arguments(self) -> Mapping[str, Any]:
        return self.problem.arguments

    @property
    def n_observed(self) -> int:
        """The number of responses that enter the likelihood."""
        return int(self.problem.observed.sum())

    @abstractmethod
    def description(self) -> str:
        """The model in a few sentences, for the report."""

    @abstractmethod
    def notes(self) -> list[str]:
        """What every summary says of the data and the conventions: rows used, blank or dropped."""

    @abstractmethod
    def check_result(self, result: Any, seed: int) -> Checks:
        """The checks of a fit or a posterior of this model."""

    @abstractmethod
    def fit(self, method: Any = None) -> Any: ...

    @abstractmethod
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The data with a new response, drawn from the model at `params`. Blank responses stay blank."""

    def replaced(self, **changes: Any) -> Self:
        """The same model with other constructor arguments."""
        with already_accepted():
            return type(self)(**{**self.arguments, **changes})

    def saved_state(self) -> dict[str, Any]:
        return dict(self.arguments)
