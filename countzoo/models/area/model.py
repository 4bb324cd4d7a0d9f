"""The public class of the area-level Poisson mixed models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.graphs.graph import MAX_DENSE_AREAS
from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_whole, warn
from countzoo.inference.latent.simulation import simulate
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.models.area import words
from countzoo.models.area.fit import AreaFit, fit_area
from countzoo.models.area.posterior import AreaPosterior
from countzoo.models.area.problem import AreaProblem
from countzoo.models.base import Model


class AreaPoisson(Model[AreaProblem], tag="area.model"):
    """Counts by area and period, after Boubeta, "Poisson mixed models: applications to small area data".

        count[d, t] ~ Poisson(exposure[d, t] · rate[d, t])
        log rate[d, t] = x[d, t]·β + sd_area · v[d] + sd_time · w[d, t]

    The area effects v are "iid", "sar" (v = rho_space·Wv + e over the `graph`) or None. The time effects w are
    "iid", "ar1" within each area, or None. Both have unit innovations. W is the graph's weights with each row
    scaled to sum to 1; an island's effect is independent, and a graph's area without data keeps its place.

    A blank count adds nothing to the likelihood and is predicted. Any other blank is an error, unless
    `missing="drop"`. docs/area.md lists the departures from the thesis.
    """

    methods = ("laplace", "quadrature", "moments", "pql")
    _posterior = AreaPosterior

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: str,
        time: str | None = None,
        exposure: str | None = None,
        area_effect: str | None = "iid",
        time_effect: str | None = None,
        graph: Any = None,
        missing: str = "raise",
    ) -> None:
        self.problem = AreaProblem(formula, data, area, time, exposure, area_effect, time_effect, graph, missing)
        self.title = words.title(self.problem.structure, formula)
        if graph is not None and area_effect != "sar":
            warn(
                f"With area_effect={area_effect!r} the fit does not use the graph. For spatial effects, give "
                "area_effect='sar' (--area-effect sar); a graph for Moran's test alone goes to fit.moran(graph), and "
                "a map to --geometry."
            )
        for note in words.islands(self.problem):
            warn(note)

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 25, rho: str = "moran") -> AreaFit:
        """Estimate by "laplace", "quadrature" with so many `nodes`, "moments" or "pql". A failure warns.

        Quadrature and PQL need a single independent effect. For SAR by moments, `rho` is "moran" (the thesis's
        option 2) or "equations" (option 1).
        """
        self.require_method(method)
        check_choice("rho", rho, ("moran", "equations"))
        if not 1 <= check_whole("nodes", nodes) <= 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 25 are ample.")
        by_moments = method == "moments" and self.problem.structure.area == "sar"
        if by_moments and rho == "equations" and len(self.problem.own.grid.areas) > MAX_DENSE_AREAS:
            raise InputError(
                f"rho='equations' sums over all pairs of areas, so it allows {MAX_DENSE_AREAS:,}. Use 'moran'."
            )
        return fit_area(self, method, nodes if method == "quadrature" else 1, rho if by_moments else "moran")

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        own, theta = self.problem.own, self.problem.parameters.to_inner(params)
        grid = np.asarray(
            simulate(keys(resolve_seed(seed), 1)[0], theta, own.panel.latent, own.panel.exposure)[0].value
        )
        counts = grid[own.rows.period, own.rows.area]
        if np.isnan(counts).any():
            raise InputError(f"The mean overflows in {own.table.rows(np.isnan(counts))}. Use smaller parameters.")
        blank = np.isnan(self.problem.values)
        return own.table.replaced(
            self.problem.response, np.where(blank, np.nan, counts) if blank.any() else counts.astype(int)
        )

    def require_method(self, method: str) -> None:
        super().require_method(method)
        if method in ("quadrature", "pql") and not self.problem.structure.independent:
            raise InputError(f"method={method!r} needs a single independent effect. Use 'laplace' or 'moments' here.")
