"""`lax.while_loop` and `lax.cond` for values that hold many scalars.

XLA makes a kernel of each scalar that a loop or a branch returns. That costs time to compile, and
on a GPU to launch. So a record of scalars crosses these boundaries as one vector for each dtype.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .device import tracing_for_numpy
from .pytrees import Data, Tree, in_one_vector, pytree, static

T = TypeVar("T")


class Scalars:
    """Marks a pytree whose leaves are all booleans, int32 or floats of one dtype."""


@pytree
class _Packed:
    integers: Data
    floats: Data
    structure: Any = static()
    kinds: str = static()  # of the leaves


def pack(tree: Tree) -> Tree:
    """With each `Scalars` in it as two vectors."""

    def packed(node: Tree) -> Tree:
        if not isinstance(node, Scalars):
            return node
        if "_packed" in vars(node):
            return vars(node)["_packed"]
        leaves, structure = jax.tree.flatten(node)
        integers = [leaf.astype(np.int32) for leaf in leaves if leaf.dtype.kind != "f"]
        floats = [leaf for leaf in leaves if leaf.dtype.kind == "f"]
        kinds = "".join(leaf.dtype.kind for leaf in leaves)
        return _Packed(in_one_vector(integers), in_one_vector(floats), structure, kinds)

    if tracing_for_numpy.value:
        return tree
    return jax.tree.map(packed, tree, is_leaf=lambda node: isinstance(node, Scalars))


def unpack(tree: Tree) -> Tree:
    """The inverse of `pack`, also for a batch of its results."""

    def unpacked(node: Tree) -> Tree:
        if not isinstance(node, _Packed):
            return node
        integers, floats = (iter(jnp.unstack(v, axis=-1)) for v in (node.integers, node.floats))
        leaves = (
            next(floats) if kind == "f" else next(integers) if kind == "i" else next(integers) > 0
            for kind in node.kinds
        )
        record = jax.tree.unflatten(node.structure, leaves)
        vars(record)["_packed"] = node  # XLA would not see that packing it again changes nothing.
        return record

    return jax.tree.map(unpacked, tree, is_leaf=lambda node: isinstance(node, _Packed))


def while_loop(going: Callable[[T], Data], body: Callable[[T], T], value: T) -> T:
    return unpack(jax.lax.while_loop(lambda v: going(unpack(v)), _on_packed(body), pack(value)))


def cond(wanted: Data, body: Callable[[T], T], value: T) -> T:
    """`body(value)` if it is wanted, and else `value`."""
    return unpack(jax.lax.cond(wanted, _on_packed(body), lambda same: same, pack(value)))


def _on_packed(body: Callable[[T], T]) -> Callable[[Tree], Tree]:
    return lambda value: pack(body(unpack(value)))
