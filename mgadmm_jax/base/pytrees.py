"""Frozen dataclasses as pytrees, and the little arithmetic that optax.tree lacks."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array
Shape: TypeAlias = tuple[int, ...]
Blocks: TypeAlias = tuple[Array, ...]
# Whatever a user may hold numbers in, and the NumPy or JAX array that it becomes once read.
Data: TypeAlias = Any
Tree: TypeAlias = Any

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A dataclass field that is structure, not data: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    if cls.__bases__ == (object,):
        return jax.tree_util.register_dataclass(cls)
    _register_by_type(cls)
    return cls


def _register_by_type(cls: Any) -> None:
    """Register a class that can stand in the place of another, as prox terms can.

    JAX takes two registered dataclasses with as many fields for the same structure, so its cache
    would now and then run the program that was compiled for the other class.
    """
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[list, tuple]:
        return [getattr(node, name) for name in data], tuple(getattr(node, name) for name in fixed)

    def flatten_with_keys(node: Any) -> tuple[list, tuple]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        return cls(**dict(zip(fixed + data, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


class Keyed:
    """Static structure that is hashed and compared by its `_key`."""

    _key: Any

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._key == other._key


def is_leaf(node: Tree) -> bool:
    """Whether JAX sees nothing inside it."""
    return jax.tree_util.all_leaves([node])


def nodes_of(tree: Tree, kind: Any) -> list[Any]:
    """The outermost nodes of this type."""
    leaves = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [leaf for leaf in leaves if isinstance(leaf, kind)]


def total(parts: Iterable[Data]) -> Array:
    """The sum of at least one array."""
    return functools.reduce(jnp.add, parts)


def inner(a: Tree, b: Tree, weights: Tree = None) -> Array:
    """The inner product of two pytrees, optionally in a diagonal metric."""
    factors = (a, b) if weights is None else (a, b, weights)
    products = jax.tree.map(lambda *xs: jnp.sum(functools.reduce(jnp.multiply, xs)), *factors)
    parts = jax.tree.leaves(products)
    return total(parts) if parts else jnp.asarray(0.0)


def norm(a: Tree, weights: Tree = None) -> Array:
    """The Euclidean norm of a pytree, optionally in a diagonal metric."""
    return jnp.sqrt(inner(a, a, weights))


def largest(*values: Data) -> Array:
    """The elementwise maximum of all arguments. NaN wins."""
    return functools.reduce(jnp.maximum, values)


def max_norm(a: Array) -> Array:
    """The largest magnitude in an array that may be empty."""
    return jnp.max(jnp.abs(a), initial=0)


def ratio(top: Data, bottom: Data, otherwise: Data = 0) -> Array:
    """top / bottom, or `otherwise` where bottom is zero. Its derivative is finite there too."""
    vanishes = bottom == 0
    return jnp.where(vanishes, otherwise, top / jnp.where(vanishes, 1, bottom))


def safe_sqrt(squares: Array) -> Array:
    """A square root whose derivative at zero is zero instead of infinite."""
    vanishes = squares <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, squares)))


def epsilon(like: Data) -> float:
    """The machine precision of an array's type."""
    return _precision_of(like.dtype)


@functools.cache
def _precision_of(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def select(condition: Data, chosen: T, otherwise: T) -> T:
    """One of two pytrees of the same structure, by a scalar condition."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """Trace `function` with exact float32 products: TF32 is too coarse to converge with.

    JAX traces a derivative or batching rule later than the function that it belongs to, so each
    rule needs this too. Our arithmetic also relies on the standard rules of promotion, whatever the
    caller has set.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def diagonal_of(matrix: Data) -> Data:
    """The diagonal of a matrix or a stack. A slice compiles far faster than jnp.diagonal."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal(axis1=-2, axis2=-1)
    flat, stride = matrix.reshape(*matrix.shape[:-2], -1), matrix.shape[-1] + 1
    return jax.lax.slice_in_dim(flat, 0, flat.shape[-1], stride, axis=-1)


def packed(*scalars: Data) -> Array:
    """One stored vector. What leads to it is then one kernel, and not one for each use of each."""
    return jax.lax.optimization_barrier(jnp.stack(scalars))


def stored_by_rows(array: Array) -> Array:
    """The array as stored. XLA would fold a transpose into a product, which slows a batch."""
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)


def rough_log2(count: Array, bits: int) -> Array:
    """About 2^bits log2(count) plus a constant, as an integer: the leading bits of its float."""
    return jax.lax.bitcast_convert_type(count.astype(np.float32), np.int32) >> (23 - bits)


def plus_diagonal(matrix: Array, entries: Data) -> Array:
    """The sum with a diagonal matrix, in one pass."""
    rows, columns = (jax.lax.broadcasted_iota(np.int32, matrix.shape, axis) for axis in (0, 1))
    return jnp.where(rows == columns, matrix + entries, matrix)
