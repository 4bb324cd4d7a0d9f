"""The best predictors against long NUTS runs of a separately written, dense model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from benchmarks.designs import THESIS_PARAMS, thesis_model
from benchmarks.pages import markdown_table
from countzoo.inference.running.runtime import float64
from tests.area.support import dense_laplace, fixed
from validation.area.trials import unit_roots

_DRAWS = 60_000
_MODELS = [("sar", None), ("iid", "iid"), ("iid", "ar1"), (None, "ar1"), ("sar", "iid"), ("sar", "ar1")]


@jax.jit
def _sample(counts: Any, mean: Any, centre: Any, root: Any, prior: Any) -> tuple[Any, Any]:
    """Effects are centre + root @ x, where x is nearly standard normal. Also gives the density's slopes."""

    def energy(x: Any) -> Any:
        effects, z = centre + root @ x, prior[0] + prior[1] @ x
        return jnp.sum(mean * jnp.exp(effects) - counts * effects) + z @ z / 2

    kernel = NUTS(potential_fn=energy, adapt_mass_matrix=False)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.z_grad)

    draws, slopes = jax.lax.scan(
        step, kernel.init(jax.random.key(0), 500, jnp.zeros(len(counts))), length=500 + _DRAWS
    )[1]
    return jnp.exp(centre + draws[500:] @ root.T), slopes[500:]


@float64
def _posterior_means(counts: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """E exp(effect) with its relative Monte Carlo error. The slopes have mean 0, and serve as control variates."""
    _, root, mode, curvature = dense_laplace(counts, mean, covariance + 1e-9 * np.eye(len(counts)))
    whiten = np.linalg.inv(np.linalg.cholesky(curvature)).T
    ratios, slopes = map(np.asarray, _sample(counts, mean, root @ mode, root @ whiten, (mode, whiten)))
    centred = slopes - slopes.mean(axis=0)
    adjusted = ratios - slopes @ np.linalg.solve(centred.T @ centred, centred.T @ ratios)
    means = adjusted.mean(axis=0)
    return means, adjusted.reshape(60, -1, len(means)).mean(axis=1).std(axis=0) / 60**0.5 / means


def best_predictors() -> str:
    rows = []
    for effects in _MODELS:
        for size in (100, 5):
            model = thesis_model(25, 4, *effects)
            truth = {
                name: (THESIS_PARAMS | {"rho_space": 0.7, "rho_time": 0.6})[name]
                for name in model.problem.parameters.names
            }
            data = model.replaced(data=model.arguments["data"].assign(size=size)).simulate(truth, seed=size)
            blank = (data.index % 20 == 19).astype(bool)
            fit = fixed(model.replaced(data=data.assign(count=data["count"].mask(blank))), truth)
            (spatial, temporal), place = unit_roots(model, truth), model.problem.own.rows
            covariance = (spatial @ spatial.T)[np.ix_(place.area, place.area)]
            covariance += (place.area == place.area[:, None]) * (temporal @ temporal.T)[
                np.ix_(place.period, place.period)
            ]
            synthetic = fit.predict(kind="synthetic")["mean"].to_numpy()
            means, noise = _posterior_means(data["count"].to_numpy(float) * ~blank, synthetic * ~blank, covariance)
            gaps = [
                100 * np.abs(fit.predict(kind=kind)["mean"].to_numpy() / synthetic / means - 1)
                for kind in ("ebp", "plugin")
            ]
            figures = gaps[0][~blank].max(), gaps[0][blank].max(), 100 * noise.max(), gaps[1].max()
            rows.append([*effects, f"{data['count'].mean():.1f}", *(f"{value:.2f}%" for value in figures)])
    header = [
        "Area effect",
        "Time effect",
        "Mean count",
        "Rows with a count",
        "Blank rows",
        "Monte Carlo error",
        "Plug-in",
    ]
    return f"""### Best predictors against NUTS

The largest relative gap between `predict()` and the mean of {_DRAWS:,} NUTS draws at the same fixed parameters, over
25 areas × 4 periods of simulated counts, five of them blank. Both deviations are 0.5, `rho_space` is 0.7 and
`rho_time` 0.6. The Monte Carlo error is also the largest over rows, and the plug-in predictor's gap is there for scale.

{markdown_table(header, rows)}"""
