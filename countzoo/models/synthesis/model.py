"""The public class."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_share, check_whole
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64
from countzoo.inference.running.tasks import TaskOptions
from countzoo.inference.running.workers import Executor
from countzoo.models.base import Model
from countzoo.models.synthesis import settings, words
from countzoo.models.synthesis.agents.collect import PROBLEMS, Forecasts
from countzoo.models.synthesis.backtest import SynthesisBacktest, run_backtest
from countzoo.models.synthesis.fit import SynthesisFit, fit_em
from countzoo.models.synthesis.posterior import SynthesisPosterior
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.sample import SamplerRequest, run_sampler
from countzoo.models.synthesis.simulate import simulated_table


class Synthesis(Model[SynthesisProblem], tag="synthesis.model"):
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
    _posterior = SynthesisPosterior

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
        given = dict(locals())
        del given["self"]
        self.problem = SynthesisProblem(given)
        self.title = words.title(self.problem)

    def agent_forecasts(self) -> pd.DataFrame:
        """Each agent's `mean` and `variance` of the log count, as synthesised, and any `problem` with its own.

        Passed as `agents`, the table saves refitting them.
        """
        agents, keys = (
            self.problem.forecasts,
            self.problem.panel.keys(np.arange(self.problem.panel.start, self.problem.panel.length)),
        )
        parts = [
            keys.assign(
                agent=name, mean=mean.ravel(), variance=variance.ravel(), problem=np.take(PROBLEMS, problems.ravel())
            )
            for name, mean, variance, problems in zip(self.problem.agents.names, *agents[:3], strict=True)
        ]
        return pd.concat([part[agents.available.ravel()] for part in parts], ignore_index=True)

    @float64
    def fit(self, method: str = "em") -> SynthesisFit:
        """One partition and the most probable paths, by EM. A fit that fails warns, and says so in its status."""
        self.require_method(method)
        self.problem.require_generative("EM fit")
        return fit_em(self).announced()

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
        first: Any = None,
        last: Any = None,
        *,
        horizon: int | None = None,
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
    ) -> SynthesisBacktest:
        """Forecast each period from `first` to `last` with the data up to `horizon` periods before it, and score it.

        By default these are the last quarter of the periods, at the model's own horizon. `compare` adds other variants,
        and "fmpr". A window that starts from the one before it takes a fifth of the `warmup`.
        """
        compare = [compare] if isinstance(compare, str) else list(compare)
        for name in compare:
            check_choice("compare", name, (*settings.VARIANTS, "fmpr"))
        sizes = {"draws": draws, "warmup": warmup, "chains": chains, "thin": thin}
        chosen: dict[str, Any] = {name: check_whole(name, value) for name, value in sizes.items()}
        chosen |= {
            "level": check_share("level", level),
            "models": list(dict.fromkeys([self.problem.variant, *compare])),
        }
        model = (
            self
            if horizon in (None, self.problem.panel.horizon)
            else type(self)(**{**self.arguments, "horizon": horizon})
        )
        return run_backtest(
            model, first, last, chosen, self._checked(priors), seed, TaskOptions(executor, checkpoint, progress)
        )

    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The data with new counts from `start` on, from the agents' present forecasts and constant weights."""
        self.problem.require_generative("simulation")
        inner, size = self.problem.parameters.to_inner(params), len(self.problem.weight_names)
        labels, noise_variance = np.zeros(len(self.problem.panel.ids), int), np.full((1, 1), inner[size:].sum())
        return simulated_table(
            self.problem.panel, *self.problem.log_moments(labels, inner[:size, None, None], noise_variance), seed
        )

    def _require_study(self) -> None:
        """Agents that are not tables would change with the simulated counts."""
        if not all(isinstance(agent, pd.DataFrame) for agent in self.problem.agents.given.values()):
            raise InputError(
                "A study needs agents that stay the same when the counts are simulated. Build the model with "
                "agents=model.agent_forecasts(), or use backtest()."
            )

    def saved_state(self) -> dict[str, Any]:
        """The agents' forecasts are saved too, so that loading refits nothing."""
        return dict(self.arguments) | {"forecasts": self.problem.forecasts._asdict()}

    @classmethod
    def from_saved(cls, state: dict[str, Any]) -> Self:
        model = cls(**{name: value for name, value in state.items() if name != "forecasts"})
        model.problem.forecasts = Forecasts(**state["forecasts"])
        return model

    def _checked(self, priors: Mapping[str, Any] | None) -> dict[str, Any]:
        if not priors:
            return {}
        from countzoo.inference.samplers.priors import check_priors

        return check_priors(priors, self._prior_names())

    def _prior_names(self) -> list[str]:
        return [*self.problem.weight_names, *[settings.NOISE_PRIOR] * (self.problem.variant == "mbps3")]
