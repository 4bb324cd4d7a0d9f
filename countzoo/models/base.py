"""What every model offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from countzoo.errors import InputError, already_accepted, check_choice
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64
from countzoo.inference.running.workers import Executor
from countzoo.parameters import Parameters
from countzoo.results.codec import Storable
from countzoo.results.posterior import Posterior

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints


class Model(Storable, ABC):
    """Checked data and a specification. A saved model is its constructor's arguments."""

    methods: ClassVar[tuple[str, ...]]
    """The estimators that `fit` takes, default first."""
    title: str
    """The model in one line."""
    n_observed: int
    """The number of responses that enter the likelihood."""

    _data_argument: ClassVar[str] = "data"
    _arguments: dict[str, Any]
    _parameters: Parameters

    @abstractmethod
    def fit(self, method: Any = None) -> Any: ...

    @abstractmethod
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The data with a new response, drawn from the model at `params`. Blank responses stay blank."""

    @property
    def program(self) -> Callable[..., None]:
        """The NumPyro program, with its data bound. Call it with `observe=False` to draw the response too."""
        return self._program({})

    @float64
    def sample(
        self,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int = 4,
        *,
        seed: int | None = None,
        sampler: str = "numpyro",
        priors: Mapping[str, Any] | None = None,
        target_accept: float | None = None,
        log_likelihood: bool | None = None,
        predictive: bool = False,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Draw from the posterior by NUTS (`sampler="numpyro"` or `"blackjax"`) or a `"variational"` fit.

        `warmup` is 1,000 steps of adaptation, or 6,000 of optimisation. `priors` maps parameter names
        to NumPyro distributions in the user's units. The pointwise `log_likelihood` is kept unless it
        is very large, and `predictive` adds prior and posterior predictive draws. Divergences, a poor
        R-hat and a low effective sample size warn.
        """
        from countzoo.inference.samplers.priors import check_priors
        from countzoo.inference.samplers.sampling import Request, draw_posterior

        replaced = check_priors(priors, self._prior_names())
        request = Request(draws, warmup, chains, sampler, target_accept, log_likelihood, predictive)
        groups, seed = draw_posterior(
            self._program(replaced),
            self._hints(),
            request,
            seed,
            executor=executor,
            checkpoint=checkpoint,
            progress=progress,
        )
        settings = asdict(request) | {"priors": priors_in_words(replaced)}
        return self._posterior_type()(self, seed, settings, groups)._announced()

    def study(
        self,
        params: Mapping[str, float] | pd.Series,
        methods: Sequence[str] | None = None,
        runs: int = 500,
        *,
        seed: int | None = None,
        level: float = 0.95,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Simulate `runs` data sets at `params` and fit each by each method.

        Gives a row per method and parameter: bias, RMSE and the coverage of Wald intervals, each with
        its Monte Carlo error, and how many fits ended at a boundary or failed.
        """
        from countzoo.models.study import run_study

        self._require_study()
        return run_study(self, params, methods, runs, seed, level, executor, checkpoint, progress)

    def __repr__(self) -> str:
        return f"<{self.title}>"

    def _response(self) -> np.ndarray:
        """The responses that enter the likelihood, by which fits are known to be of the same data."""
        raise InputError(f"Fits of {type(self).__name__} are compared by their forecasts, not by likelihood.")

    @abstractmethod
    def _description(self) -> str:
        """The model in a few sentences, for the report."""

    @abstractmethod
    def _notes(self) -> list[str]:
        """What every summary says of the data and the conventions: rows used, blank or dropped."""

    @abstractmethod
    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        """A program as `inference.target` describes it. NumPyro is imported here, not before."""

    @abstractmethod
    def _hints(self) -> "Hints": ...

    @abstractmethod
    def _posterior_type(self) -> type[Posterior[Any]]: ...

    def _require_method(self, method: str) -> None:
        check_choice("method", method, self.methods)

    def _require_study(self) -> None:
        """Refuse a model whose simulated data cannot be fitted as its own are."""

    def _prior_names(self) -> list[str]:
        return self._parameters.names

    def _state(self) -> dict[str, Any]:
        return self._arguments

    def _replaced(self, **changes: Any) -> Self:
        """The same model with other constructor arguments."""
        with already_accepted():
            return type(self)(**self._arguments | changes)


def priors_in_words(priors: Mapping[str, Any]) -> dict[str, str]:
    def arguments(prior: Any) -> str:
        return ", ".join(f"{name}={getattr(prior, name)}" for name in prior.arg_constraints if hasattr(prior, name))

    return {name: f"{type(prior).__name__}({arguments(prior)})" for name, prior in priors.items()}
