"""The classical fit: penalised quasi-likelihood, with smoothing parameters from the SAP equations."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from countzoo.data.table import TableLike
from countzoo.errors import InputError, listing, warn
from countzoo.inference.optimisers import sap
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.inference.running.runtime import resolve_seed
from countzoo.models.composite import merging, predict, words
from countzoo.models.composite.aggregate import By, Grouping
from countzoo.models.composite.basis import by_axis
from countzoo.models.composite.bootstrap import CompositeBootstrap, cell_job
from countzoo.models.composite.occurred import Occurred
from countzoo.models.composite.outputs import Outputs
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.simulate import draw_counts
from countzoo.models.composite.solve import dense, run_solver, starting_plan
from countzoo.models.composite.variation import Variation, estimated_variation
from countzoo.parameters import invert_information
from countzoo.results.fit import Fit
from countzoo.results.laws import CountLaw
from countzoo.results.problem import Specification

# An unpenalised coefficient this uncertain is held by the solver's ridge, not by the data.
_UNBOUNDED_VARIANCE = 1e-3 / sap.RIDGE
_OVERDISPERSED = 2.0


@dataclass(eq=False, repr=False)
class CompositeFit(Fit[CompositeProblem], Outputs, Occurred, tag="composite.fit"):
    """`loglik` is that of the counts given the fitted surface, and AIC and BIC count its effective dimension.

    Standard errors come from the Bayesian covariance of the coefficients, given the smoothing parameters.
    """

    _bootstrap = CompositeBootstrap

    _coefficients: np.ndarray = field(kw_only=True)
    _log_weights: np.ndarray = field(kw_only=True)
    _dimensions: np.ndarray = field(kw_only=True)

    @property
    def smoothing(self) -> pd.Series:
        """The paper's λ for each axis; infinite where the surface is polynomial along it."""
        axes = pd.Index(self.problem.basis.axes, name="axis")
        with np.errstate(divide="ignore"):
            return pd.Series(self.params.to_numpy()[-len(axes) :] ** -2.0, axes, name="smoothing")

    @property
    def effective_dimensions(self) -> pd.Series:
        """The effective dimension that belongs to each axis, and the number of unpenalised coefficients."""
        basis = self.problem.basis
        index = pd.Index([*basis.axes, "unpenalised"], name="axis")
        return pd.Series([*self._dimensions, len(basis.penalty.fixed)], index, name="effective_dimension")

    @property
    def effective_dimension(self) -> float:
        return float(self.effective_dimensions.sum())

    @property
    def dof(self) -> float:
        return self.effective_dimension

    @property
    def deviance(self) -> float:
        """The Poisson deviance of the counts that are known exactly."""
        return float((self.residuals("deviance") ** 2).sum())

    @property
    def unit_effects(self) -> pd.DataFrame:
        """Each unit's effect on the log rate, with its standard error."""
        basis, cells = self.problem.basis, self.problem.layout.cells
        if not basis.unit_effect:
            raise InputError('The model has no unit effects. Build it with unit_effect="iid".')
        variances = np.diag(self._covariance)[basis.unit_effects]
        columns = {"effect": self._coefficients[basis.unit_effects], "se": np.sqrt(variances)}
        return pd.DataFrame(columns, pd.Index(cells.units, name=cells.unit))

    def effects(self) -> pd.DataFrame:
        """A row per unit with its `effect` on the log rate and that effect's `se`.

        >>> import countzoo as cz
        >>> data, outlines = cz.load_example("nc_sids"), cz.load_example("nc_sids_map")
        >>> options = {"count": "deaths", "unit": "fips", "exposure": "births", "segments": 2, "unit_effect": "iid"}
        >>> model = cz.CompositeLink.from_polygons(data, outlines, size=50_000, **options)
        >>> list(model.fit().effects())
        ['fips', 'effect', 'se']
        """
        return self.unit_effects.reset_index()

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """A row per cell and step: `mean`, `allocated`, `se_log`, the interval `lower`, `upper`, and any `rate`.

        `data` gives other cells, and `kind="trend"` leaves out the unit effects; neither has `allocated`.
        A cell in an unseen unit gets the mean over that unit's effect.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().predict())
        ['cell', 'mean', 'allocated', 'se_log', 'lower', 'upper']
        """
        self.require_finite()
        problem, target = self.problem, predict.target_of(self.problem, data, kind)
        unseen = target.sites.unseen[:, None] * self.params.get("sd_unit", 0.0) ** 2
        log_rate = problem.basis.log_rate(target.sites, self._coefficients[None])[..., 0] + unseen / 2
        mean, allocated = predict.exposed(target.exposure, log_rate), None
        if data is None and kind != "trend":
            allocated = predict.allocate(
                problem.layout, mean, predict.overcover(problem.layout), merging.guide(problem, mean)
            )
        variance = predict.log_rate_variance(problem.basis, target.sites, self._covariance) + unseen
        frame = predict.wald_frame(target.keys, mean, allocated, np.sqrt(variance), level)
        if data is None:
            frame = predict.capped(frame, predict.cell_limits(problem.layout, self.means, level))
        return frame.assign(rate=np.exp(log_rate).ravel()) if target.has_rate else frame

    def totals(self, by: By = None, time: str | None = None, *, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """The columns of `predict` for sums over groups of cells and spans of time, by the delta method.

        `by` is one or more columns of the cells, a Series of groups by cell, or a frame with the cell, group
        columns and perhaps a `share`. `time` is "step", "period" or a calendar step. None sums over all.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().totals())
        ['mean', 'allocated', 'se_log', 'lower', 'upper']
        """
        self.require_finite()
        grouping = Grouping(self.problem, by, time)
        fine = predict.fine_means(self.problem, self._coefficients)
        mean, se_log = grouping.totals(fine), np.sqrt(grouping.log_variance(fine, self._covariance))
        frame = predict.wald_frame(
            grouping.keys, mean, grouping.allocated(fine, merging.guide(self.problem, fine)), se_log, level
        )
        frame = predict.capped(frame, grouping.limits(self.means, level))
        frame.loc[mean == 0, ["lower", "upper"]] = 0.0
        return frame if grouping.exposure is None else frame.assign(rate=frame["mean"] / grouping.exposure)

    def simulate(self, seed: int | None = None) -> pd.DataFrame:
        """The counts drawn anew from the fitted surface. `problem.simulate` draws a new surface too.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().simulate(seed=1))
        ['bin', 'count']
        """
        self.require_finite()
        return draw_counts(self.problem, self._coefficients, np.random.default_rng(resolve_seed(seed)))

    @property
    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """All coefficients, and the logarithms of the smoothing parameters."""
        return self._coefficients, self._log_weights

    def centre(self) -> np.ndarray:
        return self._coefficients

    def coefficient_draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        self.require_usable()
        scale = np.sqrt(np.diag(self._covariance).clip(1e-300))
        sizes, directions = np.linalg.eigh(self._covariance / scale / scale[:, None])
        root = directions * np.sqrt(sizes.clip(0)) @ directions.T * scale
        return self._coefficients + generator.standard_normal((count, len(root))) @ root

    @cached_property
    def variation(self) -> Variation:  # type: ignore[override]
        self.require_usable()
        return estimated_variation(self.problem, *self.solution)

    @cached_property
    def means(self) -> np.ndarray:
        return self.problem.layout.totals(predict.fine_means(self.problem, self._coefficients))

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of all coefficients. It is not saved, since one sweep of the solver gives it back."""
        plan = sap.SweepPlan.starting_at(self._coefficients, self._log_weights, 1)
        return dense(run_solver(self.problem, plan)[0].covariance)

    def _own_law(self, kind: str | None) -> CountLaw:
        return CountLaw(np.maximum(self.means, 1e-300)[self.problem.observed])

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        return cell_job(self, predict.target_of(self.problem, data, kind))

    def notes(self) -> list[str]:
        if not self.status.usable:
            return super().notes()
        held, known = self.settings["smoothing"], int(self.residuals().count())
        smoothing = ", ".join(
            f"{axis} {value:.4g}{' (given)' * (axis in held)}" for axis, value in self.smoothing.items()
        )
        notes = [
            f"Smoothing: {smoothing}. Effective dimension {self.effective_dimension:.2f}, deviance {self.deviance:.2f}."
        ]
        spare = known - self.effective_dimension
        if spare >= 1 and self.deviance > max(_OVERDISPERSED * spare, stats.chi2.isf(1e-3, spare)):
            notes.append(
                f"The deviance is {self.deviance / spare:.1f} times its degrees of freedom, so the counts vary more "
                "than the model allows and its intervals are too narrow. Try more segments or unit effects."
            )
        notes += filter(None, [words.runaway_doubt(self.problem, predict.fine_means(self.problem, self._coefficients))])
        return notes + words.detail_notes(self.problem, lambda: self.variation) + super().notes()


def fit_sap(model: Specification[CompositeProblem], smoothing: Any, max_steps: int) -> CompositeFit:
    problem = model.problem
    basis, given = problem.basis, by_axis("smoothing", smoothing, problem.basis.axes)
    fixed, names = np.asarray(basis.penalty.fixed), np.array(basis.parameters.names)
    for axis, value in given.items():
        if not isinstance(value, Real) or not float(value) >= np.exp(sap.LEAST_LOG_WEIGHT):
            raise InputError(f"The smoothing of {axis!r} must be a number of at least 2e-8, not {value!r}.")
    if problem.observed.sum() <= len(fixed) and len(given) < len(basis.axes):
        raise InputError(
            f"{problem.observed.sum()} counts are used up by the {len(fixed)} unpenalised terms and say nothing of "
            "smoothness. Give fit(smoothing=...), use order=1, or sample from the posterior."
        )
    plan, held = starting_plan(problem, max_steps), np.isin(basis.axes, list(given))
    chosen = np.array([given.get(axis, 1.0) for axis in basis.axes], dtype=float)
    log_weights = np.where(held, np.log(np.minimum(chosen, 1e30)), plan.log_weights)
    solution, loglik = run_solver(problem, plan._replace(log_weights=log_weights, held=held))

    covariance, infinite = dense(solution.covariance), solution.pinned & (solution.log_weights > sap.LEAST_LOG_WEIGHT)
    variances = np.where(held, 1 / chosen, np.where(infinite, 0.0, np.exp(-solution.log_weights)))
    inner_cov = np.zeros((len(names),) * 2)
    inner_cov[: len(fixed), : len(fixed)] = covariance[np.ix_(fixed, fixed)]
    of_weights = invert_information(solution.information, solution.pinned | held)
    inner_cov[len(fixed) :, len(fixed) :] = of_weights * np.outer(variances, variances)
    pinned = np.concatenate([np.diag(covariance)[fixed] > _UNBOUNDED_VARIANCE, solution.pinned])
    params, cov = basis.parameters.labelled(
        np.concatenate([solution.coefficients[fixed], variances]), inner_cov, pinned
    )
    status = Status.from_code(solution.status)
    fit = CompositeFit(
        model,
        "sap",
        params,
        cov,
        float(loglik),
        Status.BOUNDARY if status.usable and pinned.any() else status,
        int(solution.sweeps),
        names[pinned].tolist(),
        {"smoothing": {axis: float(value) for axis, value in given.items()}, "max_steps": max_steps},
        _coefficients=solution.coefficients,
        _log_weights=solution.log_weights,
        _dimensions=np.maximum(solution.dimensions, 0.0),
    )
    fit.__dict__["_covariance"] = covariance
    if status.usable and pinned[: len(fixed)].any():
        warn(
            f"The counts give no finite estimate of {listing(names[: len(fixed)][pinned[: len(fixed)]])}, as when all "
            "events lie at one edge or a category has none. Use order=1, merge categories, or use sample()."
        )
    elif status.usable and (doubt := words.runaway_doubt(problem, predict.fine_means(problem, solution.coefficients))):
        warn(doubt)
    return fit.announced()
