"""The public class of the zero-inflated Gamma mixed model."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_whole
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.models.base import Model
from countzoo.models.gamma.fit import GammaFit, fit_gamma
from countzoo.models.gamma.kernels import Hurdles, draw_amounts
from countzoo.models.gamma.parts import Pair
from countzoo.models.gamma.posterior import GammaPosterior
from countzoo.models.gamma.problem import Columns, GammaProblem


class ZeroInflatedGamma(Model[GammaProblem], tag="gamma.model"):
    """Amounts with zeros, after Bugallo et al., "Pattern recognition and modelling of virulent wildfires in Spain".

        logit P(amount = 0) = z·γ + zero.sd_group · u[group]
        amount | amount > 0 ~ Gamma(shape, mean μ),  log μ = x·β + sd_group · v[group]

    `formula` gives x and `zero` gives z; u and v are independent standard normals. `group` is a column, a list of
    columns that are crossed, or None. The zero part uses the same groups unless `zero_group` gives others or None.
    `time` only labels the output. A blank amount adds nothing to the likelihood and is predicted; any other
    blank is an error, unless `missing="drop"`. Unlike the paper, the fit also estimates the shape.
    """

    methods = ("laplace", "quadrature")
    _posterior = GammaPosterior

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        zero: str = "~ 1",
        group: Columns = None,
        zero_group: Columns = "same",
        time: str | None = None,
        missing: str = "raise",
    ) -> None:
        self.problem = GammaProblem(formula, data, zero, group, zero_group, time, missing)
        self.title = f"Zero-inflated Gamma model: {formula}; zero part {zero}"

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 15) -> GammaFit:
        """Maximum likelihood by "laplace", or by adaptive "quadrature" with so many `nodes`. A failure warns."""
        self.require_method(method)
        if check_whole("nodes", nodes) > 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 15 are ample.")
        return fit_gamma(self, method, nodes if method == "quadrature" else 1)

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        problem = self.problem
        truth = Hurdles(problem.split(problem.parameters.to_inner(params)), problem.latents, Pair(None, None))
        zero, log_amount, _ = jax.device_get(draw_amounts(keys(resolve_seed(seed), 1)[0], truth, problem.pools))
        if (log_amount > 700).any():
            raise InputError("The simulated amounts overflow. Use smaller parameters.")
        amounts = np.full(len(problem.table), np.nan)
        amounts[problem.observed] = np.where(zero, 0.0, np.exp(np.maximum(log_amount, -700)))
        return problem.table.replaced(problem.response, amounts)
