"""The names under which a checkpoint holds arrays. Each is declared, so no rename changes a file.

An array's name is the path to it, such as "tuning.correlations.0.hamiltonian.root". The members of
a plain tuple go by their places, and the fields of a class by the names given to `stored_as`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey, KeyPath

from jaxcopula._copulas.elliptical.proposal import Latent
from jaxcopula._numerics.arrays import Tree
from jaxcopula._numerics.logspace import Prob

Class = TypeVar("Class", bound=type)

_NAMES: dict[type, dict[str, str]] = {}


def stored_as(**names: str) -> Callable[[Class], Class]:
    """Declare `field="stored name"` for each field of a class that holds arrays.

    To rename a field, change its keyword here and keep its stored name.
    """

    def declare(cls: Class) -> Class:
        if unknown := names.keys() - cls.__annotations__.keys():
            raise TypeError(f"{cls.__name__} has no fields {sorted(unknown)} to store.")
        _NAMES[cls] = names
        return cls

    return declare


stored_as(values="values", scale="scale")(Latent)
stored_as(log="log", log_c="log_c")(Prob)


def to_arrays(name: str, tree: object) -> dict[str, np.ndarray]:
    """A tree's arrays by their stored names, which all begin with `name`."""
    arrays: dict[str, np.ndarray] = {}
    _map_named(arrays.setdefault, name, tree)
    return arrays


def from_arrays(name: str, like: Tree, arrays: dict[str, np.ndarray]) -> Tree:
    """The reverse of `to_arrays`, for a tree with the structure of `like`."""
    return _map_named(lambda path, _: arrays[path], name, like)


def _map_named(function: Callable[[str, np.ndarray], np.ndarray], name: str, node: Tree) -> Tree:
    def of_child(path: KeyPath, child: Tree) -> Tree | np.ndarray:
        if child is None:
            return child
        (key,) = path
        own = _stored_name(type(node), key.name) if isinstance(key, GetAttrKey) else key.idx
        if jax.tree_util.all_leaves([child]):
            return function(f"{name}.{own}", np.asarray(child))
        return _map_named(function, f"{name}.{own}", child)

    return jax.tree.map_with_path(of_child, node, is_leaf=lambda each: each is not node)


def _stored_name(cls: type, field: str) -> str:
    if field not in _NAMES.get(cls, {}):
        raise TypeError(f"{cls.__name__}.{field} has no stored name. Declare it with `stored_as`.")
    return _NAMES[cls][field]
