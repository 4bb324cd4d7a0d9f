"""The public class."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike, as_frame
from countzoo.errors import InputError, check_choice, check_share, check_whole
from countzoo.forecasting.hub.reader import HubHorizon, read_hub
from countzoo.forecasting.hub.targets import END, LOCATION
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.inference.running.tasks import TaskOptions
from countzoo.inference.running.workers import Executor
from countzoo.models.base import Model
from countzoo.models.synthesis import settings, words
from countzoo.models.synthesis.agents.collect import PROBLEMS, Forecasts
from countzoo.models.synthesis.backtest import SynthesisBacktest, run_backtest
from countzoo.models.synthesis.fit import fit_em
from countzoo.models.synthesis.pool import PoolFit, PoolPosterior, row_law
from countzoo.models.synthesis.posterior import SynthesisPosterior
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.sample import SamplerRequest, run_sampler
from countzoo.models.synthesis.simulate import simulated_table, with_counts

_FORMAT_1: dict[str, Any] = {"suspect": "keep", "first_horizon": 1}
"""What models did before they had these arguments."""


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

    `variant="pool"` is a robust average of the agents' quantiles, weighted by past scores and recalibrated. Use it for
    good agents that err alike, and beyond one period ahead. `vintages` gives it the counts as they were first known.

    Counts that look like faults of reporting warn and are treated as blank, unless `suspect="keep"`. `total` names a
    series that is the sum of the others. `first_horizon` is the number, 0 or 1, that the agents' tables and
    `hubverse()` give to the period after the last count. `from_hub` sets these two and `hub`, the layout of its files.

    >>> import countzoo as cz
    >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
    >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
    >>> list(model.fit().forecast())
    ['region', 'week', 'mean', 'median', 'lower', 'upper', 'horizon']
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
        suspect: str = "ignore",
        total: Any = None,
        first_horizon: int | None = None,
        vintages: TableLike = None,
        hub: Mapping[str, Any] | None = None,
    ) -> None:
        given = dict(locals())
        del given["self"]
        self.problem = SynthesisProblem(given)
        self.title = words.title(self.problem)

    @classmethod
    def from_hub(
        cls,
        folder: PathLike,
        *,
        target: str,
        models: Sequence[str] | None = None,
        horizon: int = 0,
        as_of: Any = None,
        counts: TableLike = None,
        where: Mapping[str, Any] | None = None,
        first_horizon: int | None = None,
        variant: str = "pool",
        **options: Any,
    ) -> Self:
        """A synthesis of the `models` in a hubverse hub's `folder`, by default all that forecast the `target`.

        `horizon` is the hub's: 0 is the period after the last count, unless the hub's configuration starts at 1 or
        `first_horizon` says so. Periods are target dates. `as_of` goes back to the counts and rounds of that day.
        `counts` is a file or frame in place of the hub's target data, and `where` picks values of further task columns,
        as in {"age_group": "total"}. Other `options` are those of `Synthesis`.

        >>> import countzoo as cz, pandas as pd, pathlib
        >>> weeks = pd.date_range("2024-01-06", periods=12, freq="7D")
        >>> shares = pd.DataFrame({"output_type_id": [0.025, 0.5, 0.975], "value": [60, 100, 150]})
        >>> rows = pd.DataFrame({"reference_date": weeks, "target_end_date": weeks}).merge(shares, how="cross")
        >>> rows = rows.assign(location="A", target="cases", horizon=0, output_type="quantile")
        >>> for team in ("one-model", "other-model"):
        ...     (folder := pathlib.Path("hub", "model-output", team)).mkdir(parents=True)
        ...     for week, own in rows.groupby("reference_date"):
        ...         own.to_csv(folder / f"{week.date()}-{team}.csv", index=False)
        >>> counts = pd.DataFrame({"date": weeks[:-1], "location": "A", "value": range(85, 118, 3)})
        >>> len(cz.Synthesis.from_hub("hub", target="cases", counts=counts).fit().forecast())
        1
        """
        given = counts if counts is None or isinstance(counts, str | os.PathLike) else as_frame(counts)
        reading = {"models": models, "as_of": as_of, "counts": given, "where": where, "first_horizon": first_horizon}
        return cls(**hub_arguments(read_hub(folder, target, [horizon], **reading)[0], target, variant) | options)

    def suspect_counts(self) -> pd.DataFrame:
        """The rows whose counts look like faults of reporting, and are treated as blank.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.suspect_counts())
        ['region', 'week', 'inpatients']
        """
        panel = self.problem.panel
        keys = panel.keys(np.arange(panel.length))
        return keys.assign(**{panel.count: panel.reported.ravel()})[panel.suspects.ravel()].reset_index(drop=True)

    def agent_forecasts(self) -> pd.DataFrame:
        """Each agent's `mean` and `variance` of the log count, as synthesised, and any `problem` with its own.

        Passed as `agents`, the table saves refitting them.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.agent_forecasts())
        ['region', 'week', 'agent', 'mean', 'variance', 'problem']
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
    def fit(self, method: str = "em") -> Any:
        """One partition and the most probable paths, by EM. A fit that fails warns, and says so in its status.

        The pool's fit is by quadrature, and gives the same forecasts as its posterior.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> model.fit().status.usable
        True
        """
        self.require_method(method)
        if self.problem.pooled:
            return PoolFit.of(self)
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
    ) -> Any:
        """Draw from the posterior. Chains that disagree warn.

        `sampler` is "gibbs", the paper's "plain" one, which fits a negative binomial of size `dispersion`,
        or with `evolution` also "numpyro", "blackjax" or "variational". A draw or warm-up step is `thin`
        sweeps. `init` is "dispersed", "one", "separate", "em", or a Series of clusters. `priors` maps the
        weights' names to Normals and "noise_precision" to a Gamma. The pool's draws are exact, and need no warm-up.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> model.sample(20, 20, 1, seed=1).params.shape
        (20, 4)
        """
        request = SamplerRequest(
            draws, warmup, chains, sampler, thin, init, dispersion, target_accept, log_likelihood, predictive
        )
        if self.problem.pooled:
            return PoolPosterior.of(self, request, self._checked(priors), seed)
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

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.backtest("2023-09-25", draws=20, warmup=10, chains=1, seed=1).scores())
        ['cape', 'coverage', 'log_score', 'crps', 'wis', 'mae', 'naive_mae', 'forecasts', 'failed']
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
        model = self
        if horizon not in (None, self.problem.horizon):
            if self.problem.hub is not None:
                raise InputError(f"This model holds the hub's horizon {self.problem.horizon}. Call from_hub again.")
            model = type(self)(**{**self.arguments, "horizon": horizon})
        return run_backtest(
            model, first, last, chosen, self._checked(priors), seed, TaskOptions(executor, checkpoint, progress)
        )

    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The data with new counts from `start` on, from the agents' present forecasts and constant weights.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.simulate(model.fit().params, seed=1))
        ['region', 'week', 'inpatients', 'log_cases', 'population']
        """
        self.problem.require_generative("simulation")
        if self.problem.pooled:
            values = self.problem.parameters.to_user(self.problem.parameters.to_inner(params))
            law = row_law(self.problem, values[None], slice(None))
            return with_counts(self.problem.panel, law.draw(np.random.default_rng(resolve_seed(seed)), 1)[0, 0])
        inner, size = self.problem.parameters.to_inner(params), len(self.problem.weight_names)
        labels, noise_variance = np.zeros(len(self.problem.panel.ids), int), np.full((1, 1), inner[size:].sum())
        return simulated_table(
            self.problem.panel, *self.problem.log_moments(labels, inner[:size, None, None], noise_variance), seed
        )

    def _require_study(self) -> None:
        """Agents that are not tables would change with the simulated counts."""
        if self.problem.pooled:
            raise InputError("The pool's weights follow the counts, so it has no study. Use backtest().")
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
        model = cls(**_FORMAT_1 | {name: value for name, value in state.items() if name != "forecasts"})
        model.problem.forecasts = Forecasts(**state["forecasts"])
        return model

    def _checked(self, priors: Mapping[str, Any] | None) -> dict[str, Any]:
        if not priors:
            return {}
        from countzoo.inference.samplers.priors import check_priors

        return check_priors(priors, self._prior_names())

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        return self._module("pool_program" if self.problem.pooled else "program").build_program(self.problem, priors)

    def _prior_names(self) -> list[str]:
        if self.problem.pooled:
            return self.problem.parameters.names
        return [*self.problem.weight_names, *[settings.NOISE_PRIOR] * (self.problem.variant == "mbps3")]


def hub_arguments(hub: HubHorizon, target: str, variant: str) -> dict[str, Any]:
    """Those of a `Synthesis` for one horizon of a hub."""
    counted = hub.counts[END][hub.counts[target].notna()]
    return {
        "data": hub.counts,
        "count": target,
        "series": LOCATION,
        "time": END,
        "agents": {"hub": hub.forecasts},
        "variant": variant,
        "horizon": hub.periods_ahead,
        "start": f"{min(max(hub.forecasts[END].min(), counted.min()), counted.max()):%Y-%m-%d}",
        "total": hub.total,
        "first_horizon": hub.first_horizon,
        "vintages": hub.vintages if variant == "pool" else None,
        "hub": hub.layout,
    }
