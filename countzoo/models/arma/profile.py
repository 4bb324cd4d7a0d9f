"""Likelihood ratio intervals, by refitting with one parameter held."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.errors import InputError, check_share, listing
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.solve import solve

_WIDENINGS, _NARROWINGS = 10, 25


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
        points[1:, slot] = [_end(layout, x, slot, side * min(width, 1.0), loglik, reach) for side in (-1, 1)]
        estimate, *ends = layout.parameters.to_user(points[:, layout.slots])[:, place]
        rows.append((estimate, *np.sort(ends)))
    return pd.DataFrame(rows, pd.Index(names, name="parameter"), ["estimate", "lower", "upper"])


def held_fit(layout: Layout, x: np.ndarray, slot: int, value: float) -> tuple[float, np.ndarray]:
    """The highest log-likelihood with one parameter held, and where it lies; -inf if the recursion explodes."""
    held, problem = np.arange(len(x)) == slot, layout.problem("newton", (2, 2), x)
    found = jax.device_get(
        solve(problem._replace(lower=np.where(held, value, problem.lower), upper=np.where(held, value, problem.upper)))
    )
    return (float(found.loglik), found.x) if np.isfinite(found.loglik) else (-np.inf, x)


def _end(layout: Layout, x: np.ndarray, slot: int, stride: float, loglik: float, reach: float) -> float:
    """Walk out until the root of the likelihood ratio statistic passes `reach`, then close in on that point."""
    limit = layout.bounds[int(stride > 0)][slot]
    inside, inside_root, outside, outside_root = x[slot], 0.0, np.nan, np.nan
    for attempt in range(_WIDENINGS + _NARROWINGS):
        if np.isnan(outside):
            if inside == limit or attempt == _WIDENINGS:
                return limit
            value = np.clip(inside + stride * 1.5**attempt / 2, *np.sort([inside, limit]))
        else:
            value = inside + (outside - inside) * np.clip(
                (reach - inside_root) / (outside_root - inside_root), 0.05, 0.95
            )
        height, point = held_fit(layout, x, slot, value)
        root = np.sqrt(2 * np.clip(loglik - height, 0, 50))
        if abs(root - reach) < 1e-3:
            break
        if root < reach:
            inside, inside_root, x = value, root, point
        else:
            outside, outside_root = value, root
    return value
