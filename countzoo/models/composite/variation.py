"""How far single cells depart from the smooth surface, judged by how far the counts do.

If cells vary independently with a coefficient of variation v, a count's variance is its mean plus v² times the sum of
its cells' squared means. The surface can pass through every count and hide this. So v and the surface's roughness are
weighed against each other afresh, in the restricted likelihood of the linearised model, under weak priors.
"""

from typing import NamedTuple

import numpy as np

from countzoo.inference.running.runtime import float64
from countzoo.models.composite.kernels import slopes_at
from countzoo.models.composite.predict import fine_means
from countzoo.models.composite.problem import CompositeProblem

LEAST_SPARE = 6
_MOST_COUNTS, _LARGEST_SD, _TELLING_MEAN = 400, 1.5, 0.2
_SDS = np.geomspace(1e-3, _LARGEST_SD, 36)
_ROUGHNESS = np.geomspace(1e-2, 10, 25)


class Variation(NamedTuple):
    """The `chances`[value, roughness] of some `values` of v, and the number of `spare` counts that they rest on."""

    values: np.ndarray
    chances: np.ndarray
    spare: int

    def quantile(self, share: float) -> float:
        return float(self.values[np.searchsorted(self.chances.sum(axis=1).cumsum(), share)])

    def draw(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Values of v, and the share of the surface's error that is left beside each: what v explains is not rough."""
        value, roughness = np.unravel_index(
            generator.choice(self.chances.size, count, p=self.chances.ravel()), self.chances.shape
        )
        return self.values[value], np.minimum(_ROUGHNESS[roughness], 1.0)


@float64
def estimated_variation(problem: CompositeProblem, coefficients: np.ndarray, log_weights: np.ndarray) -> Variation:
    layout, basis = problem.layout, problem.basis
    slopes, fine = np.asarray(slopes_at(problem.arrays, coefficients)), fine_means(problem, coefficients)
    telling = (slopes[:, 0] > _TELLING_MEAN) & ~layout.hidden[layout.used]
    # A count of one cell among wider ones is there because it stands out, as infancy does.
    several = layout.totals(np.ones_like(fine))[layout.used] > 1.01
    rows = np.flatnonzero(telling & (several | (several.mean() < 0.5)))
    # Any subset of the counts has a valid likelihood. Neighbours stay together, since they tell noise from roughness.
    rows = rows[np.lexsort((layout.period[layout.used][rows], layout.region[layout.used][rows]))[:_MOST_COUNTS]]
    means, fixed = slopes[rows, 0], np.asarray(basis.penalty.fixed)
    if len(rows) <= len(fixed):
        return Variation(np.zeros(1), np.eye(len(_ROUGHNESS))[-1:], 0)
    design = slopes[rows] / means[:, None]
    working = design @ coefficients + layout.least[layout.used][rows] / means - 1
    squares = (layout.space**2 @ fine**2 @ layout.time.T)[layout.region, layout.period][layout.used][rows] / means**2

    precision = basis.precision(np.exp(-log_weights))
    variances = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)
    if len(layout.time) == 1:
        # In one period a unit's effect is the very variation that is sought.
        variances[basis.unit_effects] = 0.0
    contrasts = np.linalg.svd(design[:, fixed])[0][:, len(fixed) :].T
    root, response = contrasts @ design * np.sqrt(variances), contrasts @ working
    surface, typical, densities = root @ root.T, np.median(squares), []
    for sd in _SDS:
        noise = contrasts * (1 / means + np.expm1(sd**2) * squares / typical) @ contrasts.T
        whitening = np.linalg.inv(lower := np.linalg.cholesky(noise))
        sizes, directions = np.linalg.eigh(whitening @ surface @ whitening.T)
        spread = 1 + _ROUGHNESS[:, None] ** 2 * sizes.clip(0)
        misfit = np.sum(np.log(spread) + (directions.T @ whitening @ response) ** 2 / spread, axis=1)
        densities.append(np.log(sd * _ROUGHNESS) / 2 - misfit / 2 - np.log(np.diag(lower)).sum())
    chances = np.exp(np.array(densities) - np.max(densities))
    return Variation(np.sqrt(np.expm1(_SDS**2) / typical), chances / chances.sum(), len(response))
