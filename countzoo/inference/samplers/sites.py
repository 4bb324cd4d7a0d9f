"""Sample sites for a model's own quantities, each with the coordinates in which samplers move best."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.tree_util import Partial
from numpyro import handlers
from numpyro.distributions import TransformedDistribution, constraints
from numpyro.distributions.transforms import AffineTransform

from countzoo.parameters import site_name

INNER = ".inner"
_COORDINATES = "countzoo.coordinates"


def named(name: str, prior: Any, inner: Any = None, outward: Callable[[Array], Array] = jnp.asarray) -> Array:
    """Sample `name` from its `prior`. Once `reparameterised`, it is `outward` of a draw from `inner`."""
    infer = {} if inner is None else {_COORDINATES: Partial(_through, inner, outward)}
    with handlers.reparam(config=_coordinates_of) if _given_by_coordinate(name) else nullcontext():
        value = numpyro.sample(site_name(name), prior, infer=infer)
    return value if site_name(name) == name else numpyro.deterministic(name, value)


def shifted(prior: Any, location: Any, scale: Any, finish: Callable[[Array], Array] = jnp.asarray) -> tuple[Any, Any]:
    """The `inner` and `outward` of the coordinates (value − location) / scale. `finish` applies any constraints.

    With a location and scale near the conditional posterior, a sampler meets no funnel, whether the data say little
    or much.
    """
    inner = TransformedDistribution(prior, AffineTransform(-location / scale, 1 / scale, _scalar(prior.support)))
    return inner, Partial(_unshifted, location, scale, finish)


def reparameterised(program: Callable[..., Any]) -> Callable[..., Any]:
    """The same posterior in the coordinates that `sample()` uses, for a model's program or any that has `Effects`.

    Coefficients and effects become deterministic sites, of sample sites whose names end in `.inner`. Apply
    `condition` and `do` first.

    >>> import countzoo as cz
    >>> from numpyro import handlers
    >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
    >>> "area_effect.inner" in handlers.trace(handlers.seed(cz.reparameterised(model.program), 1)).get_trace()
    True
    """
    return Partial(_in_coordinates, program if isinstance(program, Partial) else Partial(program))


def active_handlers() -> list[Any] | None:
    """NumPyro has no public view of them, so this is None if its own has gone."""
    return getattr(numpyro.primitives, "_PYRO_STACK", None)


def _given_by_coordinate(name: str) -> bool:
    """Code for version 0.1, whose programs were reparameterised, may set a site by its coordinate alone."""
    setters = (one for one in active_handlers() or () if isinstance(one, handlers.substitute | handlers.condition))
    given = {site for one in setters for site in one.data or ()}
    return site_name(name) + INNER in given and site_name(name) not in given


def _in_coordinates(program: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with handlers.reparam(config=_coordinates_of):
        return program(*arguments, **options)


def _coordinates_of(site: Mapping[str, Any]) -> Any:
    return site["infer"].get(_COORDINATES) if site["value"] is None else None


def _through(inner: Any, outward: Callable[[Array], Array], name: str, *_: Any) -> tuple[None, Array]:
    return None, outward(numpyro.sample(name + INNER, inner))


def _unshifted(location: Any, scale: Any, finish: Callable[[Array], Array], value: Array) -> Array:
    return finish(location + scale * value)


def _scalar(support: Any) -> Any:
    return constraints.real if support.event_dim else support
