"""The public classes of the hurdle models."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_whole, warn
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.models.base import Model
from countzoo.models.gamma import words
from countzoo.models.gamma.fit import GammaFit, fit_gamma
from countzoo.models.gamma.kernels import FittedPart, draw_amounts
from countzoo.models.gamma.posterior import GammaPosterior
from countzoo.models.gamma.problem import Columns, GammaProblem
from countzoo.models.mixed.words import islands


class Hurdle(Model[GammaProblem], tag="gamma.hurdle"):
    """Amounts that may be exactly 0, with a tail as heavy as the data need.

        logit P(amount = 0) = z·γ + effects
        amount | amount > 0 ~ exposure × family(exp(x·β + effects))

    `formula` gives x and `zero` gives z; both may hold `offset(...)` and `(1 | g)`. The `family` is "gamma" (around its
    mean), "lognormal" (around its median) or "gengamma", which contains both. The formula `dispersion` lets the log of
    its shape or sigma vary. `weights` multiply the rows' log-likelihoods. Data without zeros get no zero part.

    `group` adds one effect for each combination of its columns, like `(1 | a:b)`. With `area`, and with `time`, the
    `area_effect` and `trend_effect` are those of `AreaModel`. The zero part gets its own of each, unless `zero_group`,
    `zero_area_effect` or `zero_trend_effect` say otherwise. A blank amount adds nothing to the likelihood and is
    predicted; any other blank is an InputError, unless `missing="drop"`.

    >>> import countzoo as cz
    >>> data = cz.load_example("fires_burned")
    >>> list(cz.Hurdle("burned_ha ~ season + (1 | area)", data, family="lognormal").fit().params.index)
    ['Intercept', 'season', 'zero.Intercept', 'sd_area', 'sigma']
    """

    methods = ("laplace", "quadrature")
    _posterior = GammaPosterior

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        family: str = "gamma",
        zero: str = "~ 1",
        group: Columns = None,
        zero_group: Columns = "same",
        time: str | None = None,
        exposure: str | None = None,
        weights: str | None = None,
        dispersion: str | None = None,
        area: str | None = None,
        area_effect: str | None = "iid",
        zero_area_effect: str | None = "same",
        trend_effect: str | None = None,
        zero_trend_effect: str | None = "same",
        graph: Any = None,
        missing: str = "raise",
    ) -> None:
        self._build(locals())

    def _build(self, given: Mapping[str, Any]) -> None:
        self.problem = problem = GammaProblem({name: value for name, value in given.items() if name != "self"})
        self.title = words.title(problem)
        for note in dict.fromkeys(note for part in problem.parts for note in islands(part.grid.kinds, problem.graph)):
            warn(note)

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 15) -> GammaFit:
        """Maximum likelihood by "laplace", or by adaptive "quadrature" with so many `nodes`. A failure warns.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> model.fit().status.usable
        True
        """
        self.require_method(method)
        if check_whole("nodes", nodes) > 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 15 are ample.")
        return fit_gamma(self, method, nodes if method == "quadrature" else 1)

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        problem = self.problem
        thetas = problem.split(problem.parameters.to_inner(params))
        truth = [FittedPart(theta, *part.own[:2]) for theta, part in zip(thetas, problem.parts, strict=True)]
        zero, log_amount, _ = jax.device_get(draw_amounts(keys(resolve_seed(seed), 1)[0], truth, problem.units))
        if (log_amount > 700).any():
            raise InputError("The simulated amounts overflow. Use smaller parameters.")
        amounts = problem.values.copy()
        amounts[problem.observed] = np.where(zero, 0.0, np.exp(np.maximum(log_amount, -700)))
        return problem.table.replaced(problem.response, amounts)

    def require_method(self, method: str) -> None:
        super().require_method(method)
        if method == "quadrature" and not all(part.latent.independent for part in self.problem.parts):
            raise InputError("method='quadrature' needs at most one independent effect in each part. Use 'laplace'.")


class ZeroInflatedGamma(Hurdle, tag="gamma.model"):
    """`Hurdle` for Gamma amounts.

    With one `group` effect in each part it is the model of Bugallo et al., "Pattern recognition and modelling of
    virulent wildfires in Spain". Unlike the paper, the fit also estimates the shape.

    >>> import countzoo as cz
    >>> model = cz.ZeroInflatedGamma("burned_ha ~ season", cz.load_example("fires_burned"), group="area")
    >>> list(model.fit().params.index)
    ['Intercept', 'season', 'zero.Intercept', 'sd_group', 'zero.sd_group', 'shape']
    """

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        zero: str = "~ 1",
        group: Columns = None,
        zero_group: Columns = "same",
        time: str | None = None,
        exposure: str | None = None,
        weights: str | None = None,
        dispersion: str | None = None,
        area: str | None = None,
        area_effect: str | None = "iid",
        zero_area_effect: str | None = "same",
        trend_effect: str | None = None,
        zero_trend_effect: str | None = "same",
        graph: Any = None,
        missing: str = "raise",
    ) -> None:
        self._build(locals())
