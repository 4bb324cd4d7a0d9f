"""The mixed models' effects as building blocks for a user's own program."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from countzoo.data.graphs.graph import completed
from countzoo.data.graphs.reader import read_graph
from countzoo.data.names import check_optional_names, column_names
from countzoo.data.table import Table, TableLike
from countzoo.errors import InputError
from countzoo.inference.latent.program import deviation_of, record_wholes, sample_effect, with_defaults
from countzoo.inference.latent.structure import scalars_of
from countzoo.inference.samplers.priors import check_priors, check_scalars, sample_scalars
from countzoo.models.mixed.grid import Grid
from countzoo.models.mixed.kinds import EffectKinds
from countzoo.models.mixed.labels import effect_labels
from countzoo.models.mixed.terms import arrange


class Effects:
    """Random effects for the rows of `data`, with the arguments, site names and priors of `AreaModel`.

    Build it outside a program, and call `sample` inside. `groups` names columns that each get an independent effect.
    `prefix` starts every site's name, so that a program can have several. `dims` and `coords` are for ArviZ.

    >>> import countzoo as cz
    >>> from numpyro import handlers
    >>> effects = cz.Effects(cz.load_example("nc_sids"), area="fips", area_effect="iid")
    >>> handlers.seed(effects.sample, 1)().shape
    (100,)
    """

    def __init__(
        self,
        data: TableLike,
        *,
        area: str | None = None,
        time: str | None = None,
        graph: Any = None,
        area_effect: str | None = None,
        time_effect: str | None = None,
        trend_effect: str | None = None,
        groups: str | Sequence[str] | None = None,
        prefix: str = "",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        check_optional_names(area=area, time=time)
        columns = column_names("groups", groups)
        kinds = EffectKinds(area_effect, time_effect, trend_effect, tuple((name,) for name in columns), prefix)
        kinds.check(time is not None, graph is not None)
        if area is None and (area_effect or time_effect or graph is not None):
            raise InputError("These effects need the areas' ids. Name their column with area=.")
        if not (area_effect or kinds.timed or columns):
            raise InputError("There is no effect. Choose area_effect, time_effect, trend_effect or groups.")
        table = Table(data, [area, time, *columns])
        table.require(table.keys)
        if area is not None and graph is not None:
            graph = completed(read_graph(graph, area), table.column(area))
        grid = Grid.of(table, kinds, area, time, graph)
        if kinds.timed and len(grid.periods) < (least := 3 if trend_effect == "rw2" else 2):
            raise InputError(f"These effects need at least {least} periods in column {time!r}. Leave them out.")
        shape, self._terms, (cells,) = arrange(grid, [grid.place(table)])
        self._levels = [term.levels.positions(shape)[cells] for term in self._terms]
        self._scalars = scalars_of(self._terms)
        replaced = check_priors(priors, [scalar.name for scalar in self._scalars])
        check_scalars(replaced, self._scalars)
        self._priors = with_defaults(self._terms, replaced)
        self.dims, self.coords = effect_labels(grid)

    def sample(self, information: Any = 0.0) -> Array:
        """Sample the parameters and effects, and give each row's sum of them.

        `information` is roughly how much each row says about that sum, such as its count under a Poisson likelihood.
        It leaves the model as it is, and helps samplers where it is large.

        >>> import countzoo as cz
        >>> from numpyro import handlers
        >>> effects = cz.Effects(cz.load_example("nc_sids"), area="fips", area_effect="iid")
        >>> list(handlers.trace(handlers.seed(effects.sample, 1)).get_trace())
        ['sd_area', 'area_effect']
        """
        user, inner = sample_scalars(self._scalars, self._priors)
        effects, total = [], jnp.zeros(len(self._levels[0]))
        for term, levels in zip(self._terms, self._levels, strict=True):
            effect, own, deviation = term.effect, term.own(inner), deviation_of(term, user)
            weight = jnp.zeros(effect.size).at[levels].add(information).reshape(effect.shape)
            scale = deviation / jnp.sqrt(effect.conditioned(own, weight)[0].pivots)
            effects.append(sample_effect(effect, deviation, own, jnp.zeros(effect.shape), scale))
            total += effects[-1].ravel()[levels]
        record_wholes(self._terms, effects)
        return total
