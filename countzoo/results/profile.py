"""Likelihood ratio intervals, by refitting with one parameter held."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.errors import InputError, check_share, listing
from countzoo.inference.running.runtime import float64
from countzoo.results.fit import Fit
from countzoo.results.problem import P

_WIDENINGS, _NARROWINGS = 25, 20
# The walk goes this far past the critical root, in case the profile rises again.
_MARGIN = 0.75


class ProfiledFit(Fit[P]):
    """A maximum likelihood fit."""

    @float64
    def profile(self, names: Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Likelihood ratio intervals `lower`, `upper`, by default of the parameters that are not coefficients.

        They hold near a boundary and for a skewed likelihood, where Wald's intervals are too short.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().profile())
        ['estimate', 'lower', 'upper']
        """
        self.require_usable()
        parameters, x = self.problem.parameters, self.inner
        # An intercept mixes several of the solver's parameters, so it cannot be held alone.
        known = [name for name in parameters.names if not name.endswith("Intercept")]
        names = parameters.scalars if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"There is no profile for {listing(unknown)}. Choose from {listing(known, 30)}.")
        reach, rows = ndtri((1 + check_share("level", level)) / 2), []
        with np.errstate(invalid="ignore"):
            errors = np.abs(parameters.unchecked_inner((self.params + 1e-6 * self.se).to_numpy()) - x) * 1e6
        for place in map(parameters.names.index, names):
            points, stride = np.tile(x, (3, 1)), min(0.7 * reach * np.nan_to_num(errors[place], nan=0.1), 0.3)
            points[1:, place] = [self._end(x, place, side * stride, reach) for side in (-1, 1)]
            estimate, *ends = parameters.to_user(points)[:, place]
            rows.append((estimate, *np.sort(ends)))
        return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "lower", "upper"])

    @abstractmethod
    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        """The highest log-likelihood near `x` with one inner parameter held, and where it lies; else -inf."""

    def _end(self, x: np.ndarray, place: int, stride: float, reach: float) -> float:
        """The furthest value found in one direction at which the likelihood ratio statistic's root is `reach`."""

        def root_at(value: float, near: np.ndarray) -> tuple[float, np.ndarray]:
            height, point = self._held(near, place, value)
            return np.sqrt(2 * np.clip(self.loglik - height, 0, 50)), point

        start, limit = x[place], (self.problem.parameters.upper if stride > 0 else self.problem.parameters.lower)[place]
        inside, outside, value, point = (start, 0.0), None, start, x
        for _ in range(_WIDENINGS):
            step = max(abs(stride), abs(value - start) / 3) * np.sign(stride)
            value = np.clip(value + step, *np.sort([start, limit]))
            root, point = root_at(value, point)
            if root < reach:
                inside, outside, x = (value, root), None, point
            elif outside is None:
                outside = value, root
            if root > reach + _MARGIN or value == limit:
                break
        if outside is None:
            return limit
        for _ in range(_NARROWINGS):
            value = inside[0] + (outside[0] - inside[0]) * np.clip(
                (reach - inside[1]) / (outside[1] - inside[1]), 0.02, 0.98
            )
            root, point = root_at(value, x)
            if abs(root - reach) < 2e-3:
                break
            if root < reach:
                inside, x = (value, root), point
            else:
                outside = value, root
        return value
