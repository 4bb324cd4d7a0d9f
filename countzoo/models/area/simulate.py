"""Effects and counts drawn from the model."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from countzoo.algebra import banded
from countzoo.inference.running.runtime import substream
from countzoo.likelihoods.pure.autoregression import ar1_steps
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.models.area.panel import Grids


@jax.jit
def simulate(key: Array, theta: Array, panel: Grids) -> tuple[Array, Array]:
    """Counts on the grid, and exp of the effects behind them."""
    beta, components = panel.structure.split(theta)
    area_key, time_key, count_key = (substream(key, number) for number in range(3))
    periods, areas = panel.exposure.shape
    effect = jnp.zeros((1, areas))
    if panel.space is not None:
        pattern = panel.space.pattern
        factor = banded.factorise(pattern, panel.space.precision(components.rho_space))
        noise = jax.random.normal(area_key, (pattern.blocks, pattern.width))
        effect += jnp.sqrt(components.area_variance) * banded.colour(pattern, factor, noise)
    elif panel.structure.area is not None:
        effect += jnp.sqrt(components.area_variance) * jax.random.normal(area_key, (areas,))
    if panel.structure.time is not None:
        noise = jax.random.normal(time_key, (periods, areas))
        if panel.structure.time == "ar1":

            def step(before: Array, terms: tuple[Array, Array, Array]) -> tuple[Array, Array]:
                value = terms[0] * before + jnp.sqrt(terms[1]) * terms[2]
                return value, value

            noise = lax.scan(step, jnp.zeros(areas), (*ar1_steps(components.rho_time, panel.gaps), noise))[1]
        effect += jnp.sqrt(components.time_variance) * noise
    ratio = jnp.exp(effect)
    return poisson_draw(count_key, panel.mean(beta) * ratio), ratio
