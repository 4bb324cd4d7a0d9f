"""The public class."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_share, check_whole
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64
from countzoo.inference.running.workers import Executor
from countzoo.models.base import Model
from countzoo.models.synthesis import predict, settings, words
from countzoo.models.synthesis.agents.collect import PROBLEMS, Agents, Forecasts
from countzoo.models.synthesis.backtest import Backtest, run_backtest
from countzoo.models.synthesis.chain import Kernel
from countzoo.models.synthesis.fit import SynthesisFit, fit_em
from countzoo.models.synthesis.panel import Panel
from countzoo.models.synthesis.posterior import SynthesisPosterior
from countzoo.models.synthesis.sample import SamplerRequest, run_sampler
from countzoo.models.synthesis.simulate import simulated_table
from countzoo.models.synthesis.tasks import TaskOptions
from countzoo.models.synthesis.window import Prior, Window, padded_length, window_of
from countzoo.parameters import Parameters, Scalar

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints


class Synthesis(Model, tag="synthesis.model"):
    """Forecasts for many count series, as a changing combination of several agents' forecasts.

    For series i in cluster k, y[i, t] ~ Poisson(exp(θ0[k, t] + Σ θj[k, t] f[i, t, j] + u[i, t])), where
    f[i, t, j] is a draw from agent j's normal forecast of the log count, made `horizon` periods earlier,
    and the weights θ are random walks (Kobayashi and others, "Predicting COVID-19 hospitalisation using a
    mixture of Bayesian predictive syntheses"). Only "mbps3" has the noise u. "bps" gives each series its
    own cluster, and in "mbps2" a cluster shares f.

    `agents` are built-in names, tables of forecasts or CountARMA models; a mapping names them. A
    forecast that is missing or implausible is replaced by the others' average, and counted in every summary.
    The `covariate` in a row must have been known `horizon` periods earlier. Periods before `start` only
    train the agents. `evolution`, the deviation of a weight's step, replaces the `discount` of the weights
    and makes the noise variance constant.
    """

    methods: ClassVar[tuple[str, ...]] = ("em",)

    def __init__(
        self,
        data: TableLike,
        *,
        count: str,
        series: str,
        time: str,
        covariate: str | None = None,
        population: str | None = None,
        agents: Any = ("dglm", "gam", "inar", "sihr"),
        variant: str = "mbps3",
        discount: float = 0.95,
        horizon: int = 1,
        start: Any = None,
        max_clusters: int | None = None,
        concentration: float = 0.01,
        evolution: float | None = None,
        missing: str = "raise",
    ) -> None:
        check_choice("variant", variant, settings.VARIANTS)
        self._variant, self._discount = variant, settings.check_number("discount", discount, 0.5, 1)
        self._concentration = settings.check_number("concentration", concentration, 1e-4, 100)
        self._evolution = None if evolution is None else settings.check_number("evolution", evolution, 1e-6, 10)
        self._max_clusters = None if max_clusters is None else check_whole("max_clusters", max_clusters)
        horizon = check_whole("horizon", horizon)
        panel = self._panel = Panel(data, count, series, time, covariate, population, horizon, start, missing)
        self._agents = Agents(agents, panel)
        self._weight_names = ["Intercept", *(f"weight.{name}" for name in self._agents.names)]
        noise = [Scalar("sd_noise", "variance", 0.0)] * (variant == "mbps3")
        self._parameters = Parameters([*map(Scalar, self._weight_names), *noise])
        settings.require_free_names(panel, [*self._parameters.names, *self._agents.names])
        self._kernel()
        self._arguments = {
            "data": panel.given,
            "count": count,
            "series": series,
            "time": time,
            "covariate": covariate,
            "population": population,
            "agents": self._agents.given,
            "variant": variant,
            "discount": discount,
            "horizon": horizon,
            "start": start,
            "max_clusters": max_clusters,
            "concentration": concentration,
            "evolution": evolution,
            "missing": missing,
        }
        self.title = words.title(self)

    @cached_property
    def n_observed(self) -> int:  # type: ignore[override]
        return int(self._synthesised_rows().sum())

    def agent_forecasts(self) -> pd.DataFrame:
        """Each agent's `mean` and `variance` of the log count, as synthesised, and any `problem` with its own.

        Passed as `agents`, the table saves refitting them.
        """
        agents, keys = self._forecasts, self._panel.keys(np.arange(self._panel.start, self._panel.length))
        parts = [
            keys.assign(
                agent=name, mean=mean.ravel(), variance=variance.ravel(), problem=np.take(PROBLEMS, problems.ravel())
            )
            for name, mean, variance, problems in zip(self._agents.names, *agents[:3], strict=True)
        ]
        return pd.concat([part[agents.available.ravel()] for part in parts], ignore_index=True)

    @float64
    def fit(self, method: str = "em") -> SynthesisFit:
        """One partition and the most probable paths, by EM. A fit that fails warns, and says so in its status."""
        self._require_method(method)
        self._require_generative("EM fit")
        return fit_em(self)._announced()

    @float64
    def sample(
        self,
        draws: int = 500,
        warmup: int | None = None,
        chains: int = 4,
        *,
        seed: int | None = None,
        sampler: str = "gibbs",
        priors: Mapping[str, Any] | None = None,
        thin: int | None = None,
        init: Any = None,
        dispersion: float | None = None,
        target_accept: float | None = None,
        log_likelihood: bool | None = None,
        predictive: bool = False,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> SynthesisPosterior:
        """Draw from the posterior. Chains that disagree warn.

        `sampler` is "gibbs", the paper's "plain" one, which fits a negative binomial of size `dispersion`,
        or with `evolution` also "numpyro", "blackjax" or "variational". A draw or warm-up step is `thin`
        sweeps. `init` is "dispersed", "one", "separate", "em", or a Series of clusters. `priors` maps the
        weights' names to Normals and "noise_precision" to a Gamma.
        """
        request = SamplerRequest(
            draws, warmup, chains, sampler, thin, init, dispersion, target_accept, log_likelihood, predictive
        )
        return run_sampler(self, request, self._checked(priors), seed, TaskOptions(executor, checkpoint, progress))

    @float64
    def backtest(
        self,
        first: Any,
        last: Any = None,
        *,
        seed: int | None = None,
        compare: Sequence[str] = (),
        draws: int = 50,
        warmup: int = 50,
        chains: int = 2,
        thin: int = 2,
        level: float = 0.95,
        priors: Mapping[str, Any] | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Backtest:
        """Forecast each period from `first` to `last` with the data up to `horizon` periods before it, and score it.

        `compare` adds other variants, and "fmpr". A window that starts from the one before it takes a fifth
        of the `warmup`.
        """
        compare = [compare] if isinstance(compare, str) else list(compare)
        for name in compare:
            check_choice("compare", name, (*settings.VARIANTS, "fmpr"))
        sizes = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
        chosen: dict[str, Any] = {name: check_whole(name, value) for name, value in sizes.items()}
        chosen |= {"level": check_share("level", level), "models": list(dict.fromkeys([self._variant, *compare]))}
        return run_backtest(
            self, first, last, chosen, self._checked(priors), seed, TaskOptions(executor, checkpoint, progress)
        )

    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The data with new counts from `start` on, from the agents' present forecasts and constant weights."""
        self._require_generative("simulation")
        inner, size = self._parameters.to_inner(params), len(self._weight_names)
        labels, noise_variance = np.zeros(len(self._panel.ids), int), np.full((1, 1), inner[size:].sum())
        return simulated_table(self._panel, *self._log_moments(labels, inner[:size, None, None], noise_variance), seed)

    def _require_study(self) -> None:
        """Agents that are not tables would change with the simulated counts."""
        if not all(isinstance(agent, pd.DataFrame) for agent in self._agents.given.values()):
            raise InputError(
                "A study needs agents that stay the same when the counts are simulated. Build the model with "
                "agents=model.agent_forecasts(), or use backtest()."
            )

    @cached_property
    def _forecasts(self) -> Forecasts:
        return self._agents.forecasts(self._panel, self._discount)

    def _state(self) -> dict[str, Any]:
        """The agents' forecasts are saved too, so that loading refits nothing."""
        return self._arguments | {"forecasts": self._forecasts._asdict()}

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        model = cls(**{name: value for name, value in state.items() if name != "forecasts"})
        model._forecasts = Forecasts(**state["forecasts"])
        return model

    def _kernel(self, variant: str | None = None, thin: int = 1, dispersion: float | None = None) -> Kernel:
        return settings.build_kernel(self, variant or self._variant, thin, dispersion)

    def _prior(self, priors: Mapping[str, Any], variant: str | None = None) -> Prior:
        return settings.build_prior(self, variant or self._variant, priors)

    def _checked(self, priors: Mapping[str, Any] | None) -> dict[str, Any]:
        if not priors:
            return {}
        from countzoo.inference.samplers.priors import check_priors

        return check_priors(priors, self._prior_names())

    def _prior_names(self) -> list[str]:
        return [*self._weight_names, *[settings.NOISE_PRIOR] * (self._variant == "mbps3")]

    def _window(self, priors: Mapping[str, Any] | None = None, pad: bool = True) -> Window:
        """All the synthesised periods."""
        panel = self._panel
        periods, counts = panel.last + 1 - panel.start, panel.counts[:, panel.start :]
        return window_of(
            counts, self._forecasts, periods, padded_length(periods) if pad else periods, self._prior(priors or {})
        )

    def _synthesised_rows(self) -> np.ndarray:
        panel = self._panel
        counts = np.where(self._forecasts.available, panel.counts[:, panel.start :], np.nan)
        return ~np.isnan(panel.at_rows(counts, panel.row_series, panel.row_period))

    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self._synthesised_rows()
        return self._panel.row_series[rows], self._panel.row_period[rows] - self._panel.start

    def _log_moments(
        self, labels: np.ndarray, weights: np.ndarray, noise_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return predict.path_moments(labels, weights, noise_variance, self._forecasts)

    def _period_frame(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        keys = self._panel.keys(np.arange(self._panel.start, self._panel.last + 1))
        return keys.join(pd.DataFrame({name: values.ravel() for name, values in columns.items()}, keys.index))

    def _weights_frame(self, weights: np.ndarray, noise_sd: np.ndarray) -> pd.DataFrame:
        return self._period_frame(dict(zip(self._parameters.names, [*weights, noise_sd], strict=False)))

    def _require_generative(self, what: str) -> None:
        if self._variant == "mbps2":
            raise InputError(f"MBPS2 is not a generative model, so it has no {what}. Use sample(), or another variant.")

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        from countzoo.models.synthesis import program

        self._require_generative("program")
        window, kernel = self._window(priors, pad=False), self._kernel()
        step_sd = np.full(len(self._weight_names), self._evolution or settings.PROGRAM_EVOLUTION)
        layout = program.ProgramLayout((tuple(self._parameters.names), kernel.clusters, kernel.clustered))
        return program.bind(window._replace(prior=window.prior._replace(step_sd=step_sd)), self._cells(), layout)

    def _hints(self) -> "Hints":
        from countzoo.models.synthesis import program

        return program.hints(self._window(pad=False))

    def _posterior_type(self) -> type[SynthesisPosterior]:
        return SynthesisPosterior

    def _description(self) -> str:
        return words.description(self)

    def _notes(self) -> list[str]:
        return [words.PARAMETERS, *words.data_notes(self)]
