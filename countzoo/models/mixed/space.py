"""A model's effects over its graph, built once and within the machine's limits."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from countzoo.algebra.sparse import Solver
from countzoo.effects.intrinsic import Intrinsic
from countzoo.effects.leroux import Leroux
from countzoo.effects.simultaneous import Simultaneous
from countzoo.errors import InputError
from countzoo.inference.running.workers import usable_memory
from countzoo.models.mixed.kinds import EffectKinds

MAX_WORK = 2e11
_MAX_PAIRS_OF_LINKS = 1e10
_REMEDY = "Use a sparser graph (common borders, or few nearest neighbours), or fit regions apart."
_KINDS: dict[Any, Any] = {"sar": Simultaneous, "icar": Intrinsic, "bym2": Intrinsic, "leroux": Leroux}


class Space(NamedTuple):
    """The spatial `area` effect, and the `innovations` of a spatial autoregression in time, as far as there are any."""

    weights: sparse.csr_array
    area: Any
    innovations: Any

    @classmethod
    def of(cls, kinds: EffectKinds, weights: sparse.csr_array) -> "Space":
        if not weights.nnz:
            raise InputError(
                "The graph has no links, so there is no spatial correlation to estimate. Use area_effect='iid'."
            )
        if np.sum(np.diff(weights.indptr).astype(float) ** 2) > _MAX_PAIRS_OF_LINKS:
            raise InputError(
                f"A graph of {weights.shape[0]:,} areas with {weights.nnz:,} links is too dense. {_REMEDY}"
            )
        area = innovations = None
        if kinds.area in _KINDS:
            name = kinds.name("spatial" if kinds.area == "bym2" else "area")
            area = _KINDS[kinds.area].of(name, kinds.scalars("area"), weights, require_room)
        if kinds.time == "ar1_space":
            innovations = Leroux.of("", kinds.scalars("time")[::2], weights, require_room)
        return cls(weights, area, innovations)


def require_room(solver: Solver) -> None:
    needed, free = 1.2 * solver.footprint, usable_memory()
    if solver.work > MAX_WORK or needed > free:
        raise InputError(
            f"These {len(solver.rank):,} linked effects would need about {solver.work:.0e} multiplications for each "
            f"factorisation, and {needed / 1e9:.0f} GB. The limit is {MAX_WORK:.0e}, within the "
            f"{free / 1e9:.0f} GB that are free. {_REMEDY}"
        )
