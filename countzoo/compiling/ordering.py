"""Pytrees whose leaves come in the same order in every process.

NumPyro lists a distribution's fields from a set, so their order changes with Python's hash seed. Code that another
process compiled would take a prior's scale for its location.
"""

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _ByName:
    """A distribution, with its fields by name."""

    data: dict[str, Any]
    kind: Any = field(metadata={"static": True})
    fixed: tuple[tuple[str, Any], ...] = field(metadata={"static": True})


def ordered(tree: Any) -> Any:
    return jax.tree.map(_by_name, tree, is_leaf=_is_distribution)


def restored(tree: Any) -> Any:
    """The way back from `ordered`."""
    return jax.tree.map(_rebuilt, tree, is_leaf=lambda node: isinstance(node, _ByName))


def _is_distribution(node: Any) -> bool:
    return hasattr(type(node), "gather_pytree_data_fields")


def _by_name(node: Any) -> Any:
    if not _is_distribution(node):
        return node
    (data, fixed), kind = node.tree_flatten(), type(node)
    return _ByName(
        ordered(dict(zip(kind.gather_pytree_data_fields(), data, strict=True))),
        kind,
        tuple(sorted(zip(kind.gather_pytree_aux_fields(), fixed, strict=True), key=lambda pair: pair[0])),
    )


def _rebuilt(node: Any) -> Any:
    if not isinstance(node, _ByName):
        return node
    data, fixed = restored(node.data), dict(node.fixed)
    return node.kind.tree_unflatten(
        tuple(fixed[name] for name in node.kind.gather_pytree_aux_fields()),
        tuple(data[name] for name in node.kind.gather_pytree_data_fields()),
    )
