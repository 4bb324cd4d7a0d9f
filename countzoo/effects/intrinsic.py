"""The scaled intrinsic autoregression over a graph (Besag; scaled as by Sørbye and Rue), alone or as part of BYM2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from countzoo.compiling.kernels import compiled
from countzoo.effects.base import Own, SparseEffect
from countzoo.effects.laplacian import Mixtures, laplacian, lower_entries
from countzoo.memory import require_memory
from countzoo.parameters import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Intrinsic(SparseEffect):
    """On each component Q is a multiple of D − W, the values sum to 0, and their variances have a geometric mean of 1.

    An island's value is standard normal. `volume` is Q's log-determinant, and `trace` the sum of the variances.
    """

    values: Any
    volume: Any
    trace: Any

    @classmethod
    def of(cls, name: str, scalars: Sequence[Scalar], weights: sparse.csr_array, check: Any = id) -> "Intrinsic":
        """`check(solver)` may refuse the graph before it is factorised."""
        from scipy.sparse.csgraph import connected_components

        matrix, component = laplacian(weights), connected_components(weights, directed=False)[1]
        sizes, size = np.bincount(component), len(component)
        joined = np.flatnonzero(sizes > 1)
        require_memory(100 * len(joined) * size, f"A graph of {len(joined):,} components", "Fit regions apart.")
        pairs, values = lower_entries(matrix + sparse.diags_array(1.0 * (sizes[component] == 1)))
        constraints = (component == joined[:, None]) / np.sqrt(sizes[joined, None])
        draft = cls.over(name, scalars, pairs, size, constraints, values=values, volume=None, trace=None)
        check(draft.solver)
        with jax.enable_x64(True):
            variances, volume = jax.device_get(_variances_and_volume(replace(draft, name="", scalars=())))
        log_scales = np.bincount(component, np.log(variances)) / sizes
        scaled = values * np.exp(log_scales)[component[draft.rows]]
        trace = variances @ np.exp(-log_scales)[component]
        return replace(draft, values=scaled, volume=volume + log_scales @ (sizes - 1), trace=trace)

    def precision(self, own: Own) -> Array:
        return jnp.asarray(self.values)

    def log_determinant(self, own: Own) -> Any:
        return self.volume

    def penalised_priors(self) -> dict[str, Any]:
        """For BYM2's share φ, after Riebler, Sørbye, Simpson and Rue: it is below 1/2 with chance 2/3.

        The distance from independent effects is measured within the constraints, so it is finite at φ = 1.
        """
        if len(self.scalars) < 2:
            return {}
        from countzoo.effects.penalised import SHARES, penalised_prior

        lower = sparse.csr_array((self.values * np.asarray(self.solver.copies) / 2, (self.rows, self.columns)))
        sums, rho = len(self.constraints), 1 - SHARES
        within = Mixtures.of(lower + lower.T).with_slope(rho)[0] - sums * np.log(SHARES) - self.volume
        squares = SHARES * (self.trace - (self.size - sums)) - within
        return {self.scalars[1].name: penalised_prior(SHARES, squares, 0.5, 2 / 3)}


@compiled(quick_below=np.inf)
def _variances_and_volume(effect: Intrinsic) -> tuple[Array, Array]:
    return effect.variances([1.0]), effect.factorised([1.0]).log_volume
