"""The defaults of a synthesis, and the checks of its settings and priors."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.data.ids import locate_ids
from countzoo.errors import InputError, check_choice, listing
from countzoo.models.synthesis.chain import Kernel
from countzoo.models.synthesis.panel import Panel
from countzoo.models.synthesis.window import Prior

if TYPE_CHECKING:
    from countzoo.models.synthesis.model import Synthesis

VARIANTS = ("bps", "mbps1", "mbps2", "mbps3")
MAX_CLUSTERS = 10
MAX_LABEL_CELLS = 50_000_000
"""Clusters × series × periods: every sweep scores each series in each cluster."""
PROGRAM_EVOLUTION = 0.02
DISPERSION, LEAST_DISPERSION = 1000.0, 20.0
NOISE_PRIOR = "noise_precision"
INTERCEPT_SD, WEIGHT_SD, NOISE_DOF = 0.5, 0.2, 4.0
NOISE_SD, _NOISE_RANGE, _LEAST_CHANGES = 0.2, (0.02, 0.5), 10
_COLUMNS = ("mean", "median", "variance", "sd", "lower", "upper", "observed", "error", "agent", "problem")


def check_number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}.")
    return float(value)


def require_free_names(panel: Panel, names: list[str]) -> None:
    if clashes := [key for key in (panel.series, panel.time) if key in (*names, *_COLUMNS)]:
        raise InputError(f"The results use the name {listing(clashes)} for a column of their own. Rename that column.")


def build_kernel(model: "Synthesis", variant: str, thin: int, dispersion: float | None) -> Kernel:
    """The sampler for `variant`, which may be another than the model's own, or "fmpr"."""
    panel = model._panel
    size = len(panel.ids)
    # The members of an MBPS2 cluster have the same mean, so that variant needs many clusters.
    clusters = (
        size if variant == "bps" else min(size, model._max_clusters or (size if variant == "mbps2" else MAX_CLUSTERS))
    )
    if variant != "bps" and clusters * size * (panel.length - panel.start) > MAX_LABEL_CELLS:
        raise InputError(
            f"{clusters} clusters × {size} series × {panel.length - panel.start} periods exceed the limit of "
            f"{MAX_LABEL_CELLS:,}. Lower max_clusters, or start later."
        )
    if variant == "mbps2":
        dispersion = DISPERSION if dispersion is None else dispersion
    if dispersion is not None and model._evolution is not None:
        raise InputError("MBPS2 and the plain sampler work with the discount factor only. Leave evolution out.")
    return Kernel(variant, clusters, thin, dispersion)


def typical_change(panel: Panel) -> float:
    """The median size of a change in log(1 + count) over one horizon, before the synthesis starts.

    It sets the scale of the noise prior, which differs tenfold between daily and weekly counts.
    """
    logs = np.log1p(panel.counts[:, : panel.start])
    changes = np.abs(logs[:, panel.horizon :] - logs[:, : -panel.horizon])
    changes = changes[~np.isnan(changes)]
    return float(np.clip(np.median(changes), *_NOISE_RANGE)) if len(changes) >= _LEAST_CHANGES else NOISE_SD


def build_prior(model: "Synthesis", variant: str, priors: Mapping[str, Any]) -> Prior:
    """`priors` have passed `check_priors`."""
    names, evolution = model._weight_names, model._evolution
    agents = len(names) - 1
    mean, sd = np.array([0.0, *[1 / agents] * agents]), np.array([INTERCEPT_SD, *[WEIGHT_SD] * agents])
    noise_sd, noise_dof = typical_change(model._panel), NOISE_DOF
    for name, prior in priors.items():
        needed = "Gamma" if name == NOISE_PRIOR else "Normal"
        if type(prior).__name__ != needed:
            raise InputError(f"The prior of {name!r} must be a {needed}, which the Gibbs sampler needs.")
        if name == NOISE_PRIOR:
            noise_sd, noise_dof = float(prior.rate / prior.concentration) ** 0.5, 2 * float(prior.concentration)
        else:
            mean[names.index(name)], sd[names.index(name)] = prior.loc, prior.scale
    scale, dof, concentration, discount = np.array([noise_sd, noise_dof, model._concentration, model._discount])
    step_sd = None if evolution is None else np.full(len(names), evolution)
    noisy = np.bool_(variant == "mbps3")
    # The errors of `horizon` successive forecasts overlap, and say little more than one of them.
    evidence = np.float64(1 / model._panel.horizon if noisy and evolution is None else 1)
    return Prior(mean, sd, scale, dof, concentration, discount, noisy, step_sd, evidence)


def given_labels(init: Any, panel: Panel, clusters: int) -> np.ndarray:
    """Starting labels from a Series or mapping by series."""
    if not isinstance(init, pd.Series | Mapping):
        check_choice("init", init, ("dispersed", "one", "separate", "em"))
    given = pd.Series(init).dropna()
    places = locate_ids(panel.ids, given.index, "series") if given.index.is_unique else np.full(len(panel.ids), -1)
    if (places < 0).any():
        raise InputError(f"init needs exactly one cluster for series {listing(panel.ids[places < 0])}.")
    labels = pd.factorize(given.to_numpy()[places])[0]
    if labels.max() >= clusters:
        raise InputError(f"init has {labels.max() + 1} clusters, and the model at most {clusters}. Raise max_clusters.")
    return labels
