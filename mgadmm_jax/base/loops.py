"""Records of scalars, and `lax.while_loop` and `lax.switch` for values that hold them.

XLA makes a kernel of each scalar that a loop or a branch returns. That costs time to compile, and
on a GPU to launch. So a record crosses these boundaries as one vector.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .device import tracing_for_numpy
from .pytrees import Array, Tree, pytree, static

T = TypeVar("T")

Flag: TypeAlias = Annotated[Array, np.bool_]
Count: TypeAlias = Annotated[Array, np.int32]
Real: TypeAlias = Annotated[Array, float]


class Scalars:
    """A dataclass whose fields are each a `Flag`, a `Count`, a `Real` or another such record."""

    @classmethod
    def zeros(cls, dtype: np.dtype) -> Self:
        """The record of zeros, with each `Real` of this type."""

        def zero(kind: Any) -> Any:
            if isinstance(kind, type):
                return kind.zeros(dtype)  # type: ignore[attr-defined]
            return np.zeros((), dtype if kind is Real else kind.__metadata__[0])

        return cls(*(zero(field.type) for field in dataclasses.fields(cls)))  # type: ignore[arg-type]

    def replace(self, **values: "ArrayLike | Scalars") -> Self:
        """A copy with these values, each cast to the type of its field."""

        def cast(value: Any, old: Any) -> Any:
            if isinstance(value, Scalars) or getattr(value, "dtype", object) == old.dtype:
                return value
            return (jnp if isinstance(value, jax.Array) else np).asarray(value, old.dtype)

        cast_values = {name: cast(value, getattr(self, name)) for name, value in values.items()}
        return dataclasses.replace(self, **cast_values)  # type: ignore[type-var]


@pytree
class _Packed:
    bits: Array  # integers as wide as the record's widest field
    structure: Any = static()
    dtypes: tuple[np.dtype, ...] = static()


def pack(tree: Tree) -> Tree:
    """The pytree with each record in it as one vector."""

    def packed(node: Tree) -> Tree:
        if not isinstance(node, Scalars):
            return node
        if "_packed" in vars(node):
            return vars(node)["_packed"]
        leaves, structure = jax.tree.flatten(node)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        wide = np.int64 if any(dtype.itemsize == 8 for dtype in dtypes) else np.int32
        bits = [
            jax.lax.bitcast_convert_type(a, wide) if a.dtype.kind == "f" else a.astype(wide)
            for a in leaves
        ]
        join = jnp.stack if tracing_for_numpy.value else _in_one_vector
        return _Packed(join(bits), structure, dtypes)

    return jax.tree.map(packed, tree, is_leaf=lambda node: isinstance(node, Scalars))


def _in_one_vector(integers: Sequence[Array]) -> Array:
    """`jnp.stack`, which under `vmap`, or from nine scalars on, is a kernel for each of them."""
    groups = [jnp.stack(integers[k : k + 8]) for k in range(0, len(integers), 8)]
    return jnp.concatenate(jax.lax.optimization_barrier(groups))


def unpack(tree: Tree) -> Tree:
    """The inverse of `pack`, also for a batch of its results."""

    def unpacked(node: Tree) -> Tree:
        if not isinstance(node, _Packed):
            return node
        record = node.structure.unflatten(
            jax.lax.bitcast_convert_type(bits, dtype) if dtype.kind == "f" else bits.astype(dtype)
            for bits, dtype in zip(jnp.unstack(node.bits, axis=-1), node.dtypes, strict=True)
        )
        vars(record)["_packed"] = node  # XLA would not see that packing it again changes nothing.
        return record

    return jax.tree.map(unpacked, tree, is_leaf=lambda node: isinstance(node, _Packed))


def on_packed(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function for arguments and a result that have been through `pack`."""
    return functools.wraps(function)(lambda *values: pack(function(*unpack(values))))


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`."""
    if tracing_for_numpy.value:  # which has no kernels to save
        return jax.lax.while_loop(going, body, value)
    return unpack(jax.lax.while_loop(lambda v: going(unpack(v)), on_packed(body), pack(value)))


def switch(index: Array | int, branches: Sequence[Callable[..., T]], *values: Tree) -> T:
    """`lax.switch`. For an index that is known, only that branch is traced."""
    if isinstance(index, int) or len(branches) == 1:
        return branches[index if isinstance(index, int) else 0](*values)
    if tracing_for_numpy.value:
        return jax.lax.switch(index, branches, *values)
    return unpack(jax.lax.switch(index, list(map(on_packed, branches)), *pack(values)))


def cond(wanted: Array, body: Callable[[T], T], value: T) -> T:
    """`body(value)` if it is wanted, and else `value`."""
    return switch(wanted.astype(np.int32), [lambda same: same, body], value)
