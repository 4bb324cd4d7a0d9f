"""What every model offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from importlib import import_module
from typing import Any, ClassVar

import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, listing
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64
from countzoo.inference.running.workers import Executor
from countzoo.inference.samplers.wording import priors_in_words
from countzoo.models.study import run_study
from countzoo.results.checks import Checks
from countzoo.results.posterior import Posterior
from countzoo.results.problem import P, Specification


class Model(Specification[P]):
    """Checked data and a specification. Beside each subclass lie the modules `words` and `program`."""

    methods: ClassVar[tuple[str, ...]]
    """The estimators that `fit` takes, default first."""
    data_argument: ClassVar[str] = "data"
    _posterior: ClassVar[type[Posterior[Any]]]

    @property
    def program(self) -> Callable[..., None]:
        """The NumPyro program, with its data bound. Call it with `observe=False` to draw the response too."""
        return self._program({})

    def program_for(self, data: TableLike) -> Callable[..., None]:
        """The program with the same parameters and effects, whose response is that of other rows.

        It observes their response if `data` has it. The effects of new areas, periods and groups are further sites,
        such as `area_effect.new`.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> later = cz.load_example("nc_sids").drop(columns="deaths")
        >>> callable(model.program_for(later))
        True
        """
        if not hasattr(self._module("program"), "program_for"):
            raise InputError(
                f"A {type(self).__name__} program has latent values for each of its own rows, so it takes no others. "
                "Use model.replaced(data=...).program, or forecast()."
            )
        return self._module("program").program_for(self.problem, data)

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
        """Draw from the posterior. The `sampler` is NUTS ("numpyro" or "blackjax"), "variational" or nested "laplace".

        `warmup` is 1,000 steps of adaptation, or 6,000 of optimisation. `priors` maps parameter names
        to NumPyro distributions in the user's units. The pointwise `log_likelihood` is kept unless it
        is very large, and `predictive` adds prior and posterior predictive draws. Divergences, a poor
        R-hat and a low effective sample size warn.

        Nested Laplace serves the area and hurdle models. Its draws are independent, so it has no warm-up, and it
        warns where its importance weights show that it is not to be trusted.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.sample(200, sampler="laplace", seed=1).params.shape
        (800, 3)
        """
        from countzoo.inference.samplers.priors import check_priors
        from countzoo.inference.samplers.sampling import Request, draw_posterior

        replaced = check_priors(priors, self._prior_names())
        request = Request(draws, warmup, chains, sampler, target_accept, log_likelihood, predictive)
        settings = asdict(request) | {"priors": priors_in_words(replaced)}
        if sampler == "laplace":
            from countzoo.inference.nested.sampler import draw_nested

            blocks = self._latent_blocks(warmup=warmup, target_accept=target_accept, checkpoint=checkpoint)
            groups, seed, verdict = draw_nested(blocks, self._program, replaced, request, seed, executor, progress)
            return self._posterior(self, seed, settings | verdict, groups).announced()
        groups, seed = draw_posterior(
            self._program(replaced),
            self._module("program").hints(self.problem),
            request,
            seed,
            executor=executor,
            checkpoint=checkpoint,
            progress=progress,
        )
        return self._posterior(self, seed, settings, groups).announced()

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

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.study({"Intercept": -7, "nonwhite": 2, "sd_area": 0.3}, runs=20, seed=1))
        ['truth', 'bias', 'bias_mcse', 'rmse', 'rmse_mcse', 'coverage', 'coverage_mcse', 'boundary', 'failed']
        """
        self._require_study()
        return run_study(self, params, methods, runs, seed, level, executor, checkpoint, progress)

    def __repr__(self) -> str:
        return f"<{self.title}>"

    @float64
    def check_result(self, result: Any, seed: int) -> Checks:
        return self._module("checks").check(result, seed)

    def description(self) -> str:
        return self._module("words").description(self.problem)

    def notes(self) -> list[str]:
        return self._module("words").notes(self.problem)

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        """A program as `samplers.target` describes it."""
        return self._module("program").build_program(self.problem, priors)

    def _latent_blocks(self, **for_chains: Any) -> Any:
        """The latent models that nested Laplace draws from."""
        if not hasattr(self._module("program"), "blocks"):
            raise InputError(
                f"sampler='laplace' needs a latent Gaussian model, and {type(self).__name__} is none. Use NUTS."
            )
        if given := [name for name, value in for_chains.items() if value is not None]:
            raise InputError(f"sampler='laplace' runs no chain, so it takes no {listing(given)}. Leave that out.")
        return self._module("program").blocks(self.problem)

    def _module(self, name: str) -> Any:
        """The family's own module of this name. Its program loads NumPyro, so it is imported only when needed."""
        return import_module(f"{self._posterior.__module__.rpartition('.')[0]}.{name}")

    def require_method(self, method: str) -> None:
        check_choice("method", method, self.methods)

    def _require_study(self) -> None:
        """Refuse a model whose simulated data cannot be fitted as its own are."""

    def _prior_names(self) -> list[str]:
        return self.problem.parameters.names
