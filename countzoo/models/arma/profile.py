"""Likelihood ratio intervals, by refitting with one parameter held."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.errors import InputError, check_share, listing
from countzoo.inference.optimisers.status import BOUNDARY
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.solve import solve

_WIDENINGS, _NARROWINGS = 25, 20
# The walk goes this far past the critical root, in case the profile rises again.
_MARGIN = 0.75


def profile_intervals(
    layout: Layout, x: np.ndarray, covariance: np.ndarray, loglik: float, names: Sequence[str] | None, level: float
) -> pd.DataFrame:
    known = [term.scalar.name for term in layout.terms] + ["dispersion"] * layout.dispersed
    names = known if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no profile for {listing(unknown)}. Choose from {listing(known, 30)}.")
    reach, rows = ndtri((1 + check_share("level", level)) / 2), []
    for name in names:
        place = layout.parameters.names.index(name)
        slot = layout.slots[place]
        width = reach * np.sqrt(np.nan_to_num(covariance[slot, slot], nan=0.01))
        points = np.tile(x, (3, 1))
        points[1:, slot] = [_end(layout, x, slot, side * min(0.7 * width, 0.3), loglik, reach) for side in (-1, 1)]
        estimate, *ends = layout.parameters.to_user(points[:, layout.slots])[:, place]
        rows.append((estimate, *np.sort(ends)))
    return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "lower", "upper"])


def _held_fit(layout: Layout, x: np.ndarray, slot: int, value: float) -> tuple[float, np.ndarray]:
    """The highest log-likelihood near `x` with one parameter held, and where it lies; -inf if there is none."""
    lower, upper = (np.where(np.arange(len(x)) == slot, value, bound) for bound in layout.bounds)
    for starts in (1, 3):
        found = jax.device_get(solve(layout.problem("newton", (starts, starts), x)._replace(lower=lower, upper=upper)))
        if found.status <= BOUNDARY:
            return float(found.loglik), found.x
    return -np.inf, x


def _end(layout: Layout, x: np.ndarray, slot: int, stride: float, loglik: float, reach: float) -> float:
    """The furthest value found in one direction at which the likelihood ratio statistic's root is `reach`."""

    def root_at(value: float, near: np.ndarray) -> tuple[float, np.ndarray]:
        height, point = _held_fit(layout, near, slot, value)
        return np.sqrt(2 * np.clip(loglik - height, 0, 50)), point

    start, limit = x[slot], layout.bounds[int(stride > 0)][slot]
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
