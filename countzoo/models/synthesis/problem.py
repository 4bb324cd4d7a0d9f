"""A synthesis's checked data, agents and settings, and the arrays that its kernels take."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.table import Table, TableLike
from countzoo.errors import InputError, check_choice, check_whole, warn
from countzoo.models.synthesis import predict, settings
from countzoo.models.synthesis.agents.collect import MAX_AGENTS, MAX_POOLED, Agents, Forecasts
from countzoo.models.synthesis.chain import Kernel
from countzoo.models.synthesis.panel import Panel
from countzoo.models.synthesis.pooling import calibration, draws
from countzoo.models.synthesis.pooling.weighting import Pool, issue_pools
from countzoo.models.synthesis.vintages import Vintages
from countzoo.models.synthesis.window import Prior, Window, window_length, window_of
from countzoo.parameters import Parameters, Scalar
from countzoo.results.laws import Law
from countzoo.results.problem import Problem
from countzoo.results.responses import row_blocks

_PANEL_ARGUMENTS = (
    "data",
    "count",
    "series",
    "time",
    "covariate",
    "population",
    "horizon",
    "start",
    "missing",
    "suspect",
    "total",
)


class SynthesisProblem(Problem):
    def __init__(self, given: Mapping[str, Any]) -> None:
        """`given` holds the model's arguments by name."""
        check_choice("variant", given["variant"], settings.VARIANTS)
        self.variant, self.discount = given["variant"], settings.check_number("discount", given["discount"], 0.5, 1)
        self.concentration = settings.check_number("concentration", given["concentration"], 1e-4, 100)
        self.evolution = (
            None if given["evolution"] is None else settings.check_number("evolution", given["evolution"], 1e-6, 10)
        )
        self.max_clusters = (
            None if given["max_clusters"] is None else check_whole("max_clusters", given["max_clusters"])
        )
        check_whole("horizon", given["horizon"])
        self.pooled, self.hub, first = self.variant == "pool", given["hub"], given["first_horizon"]
        if first is not None and check_whole("first_horizon", first, least=0) > 1:
            raise InputError(f"first_horizon numbers the period after the last count: 0 or 1, not {first}.")
        unused = ("evolution", "max_clusters") if self.pooled else ("vintages",)
        if extra := [name for name in unused if given[name] is not None]:
            raise InputError(f"variant={self.variant!r} takes no {extra[0]}. Leave it out, or change the variant.")
        panel = self.panel = Panel(**{name: given[name] for name in _PANEL_ARGUMENTS}, open_ended=self.pooled)
        if panel.suspects.any():
            warn(panel.suspect_words())
        self.vintages = None if given["vintages"] is None else Vintages(given["vintages"], panel)
        self.agents = Agents(given["agents"], panel, first, MAX_POOLED if self.pooled else MAX_AGENTS)
        self.first_horizon = int(not self.agents.counted_from_zero) if first is None else first
        self.weight_names = ["Intercept", *(f"weight.{name}" for name in self.agents.names)]
        noise = [Scalar("sd_noise", "variance", 0.0)] * (self.variant == "mbps3")
        self.parameters = Parameters(calibration.SCALARS if self.pooled else [*map(Scalar, self.weight_names), *noise])
        settings.require_free_names(panel, [*self.parameters.names, *self.agents.names])
        if not self.pooled:
            self.kernel()
        vintages = self.vintages and self.vintages.given
        self.arguments = {**given, "data": panel.given, "agents": self.agents.given, "vintages": vintages}
        self.table, self.response, self.values = panel.table, panel.count, panel.table.counts(panel.count)

    @cached_property
    def forecasts(self) -> Forecasts:
        return self.agents.forecasts(self.panel, self.discount, self.has_gaps)

    @property
    def has_gaps(self) -> bool:
        """Whether periods without any agent's forecast are left out, and not filled with the last count."""
        return self.pooled or self.hub is not None

    @property
    def horizon(self) -> int:
        """As the user numbers it: the hub's, for a model that was read from one."""
        return self.panel.horizon - (0 if self.hub is None else 1 - self.first_horizon)

    def forecast_period(self, steps: int | None = None) -> int:
        """The position of the coming forecast: for the pool, the last period that the agents forecast."""
        panel = self.panel
        if steps not in (None, panel.horizon):
            wanted = self.horizon + check_whole("steps", steps) - panel.horizon
            raise InputError(
                f"This synthesis forecasts {panel.horizon} ahead. For steps={steps}, build it with horizon={wanted}."
            )
        if not self.pooled:
            return panel.length - 1
        return panel.start + int(np.flatnonzero(self.forecasts.available.any(axis=0))[-1])

    @cached_property
    def pool(self) -> Pool:
        """Every variant has one, since its errors show how far the series err together."""
        panel = self.panel

        def counts_at(period: int) -> np.ndarray:
            origin = panel.start + period - panel.horizon
            if self.vintages is None or origin < panel.start:
                return panel.counts[:, panel.start : max(origin + 1, 0)]
            return self.vintages.counts_at(origin)[:, panel.start :]

        agents_at = partial(self.agents.quantiles_at, self.forecasts)
        return issue_pools(agents_at, counts_at, panel.length - panel.start, panel.parts, self.discount, panel.horizon)

    def evidence(self, period: int) -> calibration.Evidence:
        """What was known of the pool's errors at the origin of the forecast for this position."""
        errors = self.pool.errors[period - self.panel.start]
        return calibration.Evidence.of(errors, self.discount, self.panel.horizon)

    def pooled_law(self, period: int, generator: np.random.Generator, priors: Mapping[str, Any]) -> draws.PooledCounts:
        params = calibration.draw_calibration(self.evidence(period), priors, draws.DRAWS, generator)
        return draws.pooled_counts(self.pool.quantiles[:, period - self.panel.start], params)

    def joint(self, counts: np.ndarray, period: int, seed: int) -> np.ndarray:
        """Draws of counts[draw, series] in one period, reordered so that sums over the series are honest."""
        generator = np.random.default_rng([seed, 2, period])
        return draws.erring_together(counts, self.pooled_law(period, generator, {}), self.panel.total, generator)

    @cached_property
    def observed(self) -> np.ndarray:  # type: ignore[override]
        """The rows that are synthesised: those with a count and a forecast."""
        panel = self.panel
        counts = np.where(self.forecasts.available, panel.counts[:, panel.start :], np.nan)
        return ~np.isnan(panel.at_rows(counts, panel.row_series, panel.row_period))

    def select(self, data: TableLike) -> tuple[Table, np.ndarray | None]:
        return self.table if data is None else Table(data, self.table.keys), None

    def responses(self) -> np.ndarray:
        raise InputError("Fits of Synthesis are compared by their forecasts, not by likelihood.")

    def kernel(self, variant: str | None = None, thin: int = 1, dispersion: float | None = None) -> Kernel:
        """The sampler for `variant`, which may be another than the model's own, or "fmpr"."""
        panel, variant = self.panel, variant or self.variant
        size = len(panel.ids)
        # The members of an MBPS2 cluster have the same mean, so that variant needs many clusters.
        clusters = (
            size
            if variant == "bps"
            else min(size, self.max_clusters or (size if variant == "mbps2" else settings.MAX_CLUSTERS))
        )
        if len(self.agents.names) > MAX_AGENTS:
            raise InputError(f"{variant!r} takes at most {MAX_AGENTS} agents, not {len(self.agents.names)}. Use fewer.")
        if variant != "bps" and clusters * size * (panel.length - panel.start) > settings.MAX_LABEL_CELLS:
            raise InputError(
                f"{clusters} clusters × {size} series × {panel.length - panel.start} periods exceed the limit of "
                f"{settings.MAX_LABEL_CELLS:,}. Lower max_clusters, or start later."
            )
        if variant == "mbps2":
            dispersion = settings.DISPERSION if dispersion is None else dispersion
        if dispersion is not None and self.evolution is not None:
            raise InputError("MBPS2 and the plain sampler work with the discount factor only. Leave evolution out.")
        return Kernel(variant, clusters, thin, dispersion)

    def prior(self, priors: Mapping[str, Any], variant: str | None = None) -> Prior:
        """`priors` have passed `check_priors`."""
        names, evolution = self.weight_names, self.evolution
        agents = len(names) - 1
        mean, sd = (
            np.array([0.0, *[1 / agents] * agents]),
            np.array([settings.INTERCEPT_SD, *[settings.WEIGHT_SD] * agents]),
        )
        noise_sd, noise_dof = settings.typical_change(self.panel), settings.NOISE_DOF
        for name, prior in priors.items():
            needed = "Gamma" if name == settings.NOISE_PRIOR else "Normal"
            if type(prior).__name__ != needed:
                raise InputError(f"The prior of {name!r} must be a {needed}, which the Gibbs sampler needs.")
            if name == settings.NOISE_PRIOR:
                noise_sd, noise_dof = float(prior.rate / prior.concentration) ** 0.5, 2 * float(prior.concentration)
            else:
                mean[names.index(name)], sd[names.index(name)] = prior.loc, prior.scale
        scale, dof, concentration, discount = np.array([noise_sd, noise_dof, self.concentration, self.discount])
        step_sd = None if evolution is None else np.full(len(names), evolution)
        noisy = np.bool_((variant or self.variant) == "mbps3")
        # The errors of `horizon` successive forecasts overlap, and say little more than one of them.
        evidence = np.float64(1 / self.panel.horizon if noisy and evolution is None else 1)
        return Prior(mean, sd, scale, dof, concentration, discount, noisy, step_sd, evidence)

    def window(self, priors: Mapping[str, Any] | None = None, pad: bool = True) -> Window:
        """All the synthesised periods."""
        panel = self.panel
        periods, counts = panel.last + 1 - panel.start, panel.counts[:, panel.start :]
        return window_of(
            counts, self.forecasts, periods, window_length(periods) if pad else periods, self.prior(priors or {})
        )

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.observed
        return self.panel.row_series[rows], self.panel.row_period[rows] - self.panel.start

    def log_moments(
        self, labels: np.ndarray, weights: np.ndarray, noise_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return predict.path_moments(labels, weights, noise_variance, self.forecasts)

    def laws(self, data: TableLike, means: np.ndarray, variance: np.ndarray) -> Iterator[Law]:
        """By block of rows, from expected counts[draw, series, period] and the variance of their logarithms."""
        _, series, periods = self.panel.locate(data)
        for rows in row_blocks(len(series)):
            yield predict.LognormalCounts(
                *(self.panel.at_rows(part, series[rows], periods[rows]).astype(float) for part in (means, variance))
            )

    def period_frame(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        keys = self.panel.keys(np.arange(self.panel.start, self.panel.last + 1))
        return keys.join(pd.DataFrame({name: values.ravel() for name, values in columns.items()}, keys.index))

    def weights_frame(self, weights: np.ndarray, noise_sd: np.ndarray) -> pd.DataFrame:
        return self.period_frame(dict(zip(self.parameters.names, [*weights, noise_sd], strict=False)))

    def require_generative(self, what: str) -> None:
        if self.variant == "mbps2":
            raise InputError(f"MBPS2 is not a generative model, so it has no {what}. Use sample(), or another variant.")
