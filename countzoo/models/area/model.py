"""The public classes of the area-level models."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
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
from countzoo.models.area.problem import THESIS_MODELS, AreaProblem
from countzoo.models.base import Model
from countzoo.models.mixed.words import islands


class AreaModel(Model[AreaProblem], tag="area.general"):
    """Counts by area, and perhaps by period and stratum, with random effects in space and time.

        count ~ family(mean = exposure × rate)
        log rate = x·β + area effect + time effect + trend + further effects

    `family` is "poisson", "nb", "binomial" (a logit link, with the trials as `exposure`), or "zip" or "zinb", whose
    log odds of an extra zero follow the formula `zero`. `formula` may hold `offset(...)` and `(1 | g)`.

    `area_effect` is "iid" or, over the `graph`, "bym2", "icar", "leroux" or "sar". `time_effect`, one for each area
    and period, is "iid", "ar1" or "ar1_space". `trend_effect`, which all areas share, is "iid", "rw1", "rw2" or "ar1".
    Each may be None.

    The columns `strata` tell apart the rows of one area and period. A blank count adds nothing to the likelihood and is
    predicted, unless `suppressed=(least, most)` gives its range. Any other blank is an InputError, unless
    `missing="drop"`. Counts must be whole unless `fractional`.

    >>> import countzoo as cz
    >>> data, graph = cz.load_example("nc_sids"), cz.load_example("nc_sids_graph")
    >>> options = {"area": "fips", "exposure": "births", "area_effect": "bym2", "graph": graph}
    >>> list(cz.AreaModel("deaths ~ nonwhite", data, **options).fit().params.index)
    ['Intercept', 'nonwhite', 'sd_area', 'share_space']
    """

    methods = ("laplace", "quadrature", "moments", "pql", "reml")
    _posterior = AreaPosterior

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: str,
        family: str = "poisson",
        time: str | None = None,
        exposure: str | None = None,
        area_effect: str | None = "iid",
        time_effect: str | None = None,
        trend_effect: str | None = None,
        graph: Any = None,
        strata: str | Sequence[str] | None = None,
        suppressed: tuple[int, int] | None = None,
        zero: str | None = None,
        fractional: bool = False,
        missing: str = "raise",
    ) -> None:
        self._build(locals())

    def _build(self, given: Mapping[str, Any]) -> None:
        self.problem = problem = AreaProblem({name: value for name, value in given.items() if name != "self"})
        self.title = words.title(problem)
        if problem.graph is not None and not problem.kinds.spatial:
            warn(
                f"With area_effect={problem.kinds.area!r} the fit does not use the graph. For spatial effects, give "
                "area_effect='bym2' or area_effect='sar' (--area-effect); a graph for Moran's test alone goes to "
                "fit.moran(graph), and a map to --geometry."
            )
        for note in islands(problem.kinds, problem.graph):
            warn(note)

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 25, rho: str = "moran") -> AreaFit:
        """Estimate by "laplace", "reml", "quadrature" with so many `nodes`, "moments" or "pql". A failure warns.

        Quadrature and PQL need a single independent effect, and moments and PQL one of the thesis's models. For SAR
        by moments, `rho` is "moran" (from Moran's I) or "equations" (from a further moment).

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.fit("reml").status.usable
        True
        """
        self.require_method(method)
        check_choice("rho", rho, ("moran", "equations"))
        if not 1 <= check_whole("nodes", nodes) <= 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 25 are ample.")
        by_moments = method == "moments" and self.problem.kinds.area == "sar"
        if by_moments and rho == "equations" and len(self.problem.own.grid.areas) > MAX_DENSE_AREAS:
            raise InputError(
                f"rho='equations' sums over all pairs of areas, so it allows {MAX_DENSE_AREAS:,}. Use 'moran'."
            )
        return fit_area(self, method, nodes if method == "quadrature" else 1, rho if by_moments else "moran")

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        problem, own = self.problem, self.problem.own
        theta = problem.parameters.to_inner(params)
        drawn = jax.device_get(simulate(keys(resolve_seed(seed), 1)[0], theta, own.latent, own.data.size)[0])
        counts = drawn.value.ravel()[own.slots]
        if np.isnan(counts).any():
            raise InputError(f"The mean overflows in {own.table.rows(np.isnan(counts))}. Use smaller parameters.")
        blank = np.isnan(problem.values) if drawn.hidden is None else drawn.hidden.ravel()[own.slots]
        return own.table.replaced(
            problem.response, np.where(blank, np.nan, counts) if blank.any() else counts.astype(int)
        )

    def require_method(self, method: str) -> None:
        super().require_method(method)
        if method in ("moments", "pql") and not self.problem.in_the_thesis:
            raise InputError(f"method={method!r} serves {THESIS_MODELS}. Use 'laplace' or 'reml' here.")
        if method in ("quadrature", "pql") and not self.problem.own.latent.independent:
            other = "moments" if self.problem.in_the_thesis else "reml"
            raise InputError(f"method={method!r} needs a single independent effect. Use 'laplace' or {other!r} here.")
        if method == "reml" and not self.problem.own.latent.terms:
            raise InputError("method='reml' corrects the variances of effects, and this model has none. Use 'laplace'.")


class AreaPoisson(AreaModel, tag="area.model"):
    """`AreaModel` for Poisson counts, after Boubeta, "Poisson mixed models: applications to small area data".

    The thesis's models have an `area_effect` of "iid", "sar" or None, and a `time_effect` of "iid", "ar1" or None.

    >>> import countzoo as cz
    >>> model = cz.AreaPoisson("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> round(float(model.fit().params["nonwhite"]), 2)
    1.89
    """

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
        trend_effect: str | None = None,
        graph: Any = None,
        strata: str | Sequence[str] | None = None,
        suppressed: tuple[int, int] | None = None,
        fractional: bool = False,
        missing: str = "raise",
    ) -> None:
        self._build(locals())
