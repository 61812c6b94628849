"""Working through a `vmap` batch a chunk at a time, from inside a batching rule."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from .device import Profile, chunk_size
from .pytrees import Array, Tree, full_precision

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Members:
    """Arguments whose leaves have the batch along their first axis, or else are shared."""

    tree: tuple
    batched: list[bool]  # for each leaf

    def __add__(self, other: "Members") -> "Members":
        return Members(self.tree + other.tree, self.batched + other.batched)

    @classmethod
    def whole(cls, *tree: Tree) -> "Members":
        return cls(tree, [True] * len(jax.tree.leaves(tree)))

    def at(self, indices: Array) -> "Members":
        """These members. An index that is out of range stands for the last one."""
        leaves, structure = jax.tree.flatten(self.tree)
        pairs = zip(leaves, self.batched, strict=True)
        picked = [jnp.take(a, indices, axis=0, mode="clip") if own else a for a, own in pairs]
        return Members(jax.tree.unflatten(structure, picked), self.batched)

    def map(self, function: Callable[..., T]) -> T:
        """`function` of each member's arguments."""
        leaves, structure = jax.tree.flatten(self.tree)
        axes = [0 if own else None for own in self.batched]
        return jax.vmap(lambda *own: function(*jax.tree.unflatten(structure, own)), axes)(*leaves)

    def map_sharing(self, function: Callable[..., Tree]) -> "Members":
        """Like `map`, but a result that depends on shared arguments alone stays shared."""
        flags: list[bool] = []
        leaves, structure = jax.tree.flatten(self.map(lambda *own: _spy(flags)(function(*own))))
        flags = flags or [False] * len(leaves)
        leaves = [leaf if own else leaf[0] for leaf, own in zip(leaves, flags, strict=True)]
        return Members((jax.tree.unflatten(structure, leaves),), flags)


def _spy(flags: list[bool]) -> Callable[[T], T]:
    """The identity. Directly under a `vmap`, it notes which leaves are batched, if any are."""
    spy = custom_vmap(lambda tree: tree)

    @spy.def_vmap
    def _(_size: int, batched: Tree, tree: Tree) -> tuple[Tree, Tree]:
        flags.extend(jax.tree.leaves(batched))
        return tree, batched[0]

    return spy


def is_batched(tree: Tree) -> bool:
    """Whether a `vmap` is known to map a leaf. One beyond a `jit` does not show."""
    flags: list[bool] = []
    _spy(flags)(tree)
    return any(flags)


def update_in_chunks(wanted: Array, size: int, update: Callable[[Array, T], T], whole: T) -> T:
    """Replace the wanted members of `whole` by `update(indices, whole)`, `size` at a time."""
    count = len(wanted)
    numbers = jnp.where(wanted, jnp.arange(count, dtype=np.int32), count)
    order = jnp.sort(jnp.pad(numbers, (0, -count % size), constant_values=count))

    def one_chunk(number: Array, whole: T) -> T:
        indices = jax.lax.dynamic_slice_in_dim(order, number * size, size)
        chunk = update(indices, whole)
        return jax.tree.map(lambda a, part: a.at[indices].set(part, mode="drop"), whole, chunk)

    return jax.lax.fori_loop(0, jnp.sum(order[::size] < count), one_chunk, whole)


def chunked(function: Callable[..., T], profile: Profile) -> Callable[..., T]:
    """`function`, which a `vmap` takes a chunk at a time. It may capture no tracer."""
    alone = custom_vmap(function)

    @alone.def_vmap
    @full_precision
    def _(count: int, batched: Tree, *arguments: Tree) -> tuple[T, Tree]:
        members = Members(arguments, jax.tree.leaves(batched))
        size = chunk_size(profile, count, arguments)
        if size == count:
            result = members.map(function)
        else:
            indices = jnp.arange(-(-count // size) * size).reshape(-1, size)
            result = jax.lax.map(lambda chunk: members.at(chunk).map(function), indices)
            result = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], result)
        return result, jax.tree.map(lambda _: True, result)

    return alone
