"""Where the user's arrays lie in one real vector.

A view is a pytree of slots: the user's variable, or a part of it, with places instead of numbers.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from ...base.arrays import as_pairs, from_pairs, namespace
from ...base.pytrees import Array, Data, Shape, Tree


@dataclasses.dataclass(frozen=True)
class Slot:
    """A complex entry takes two places, side by side."""

    start: int
    shape: Shape
    complex: bool = False

    @property
    def real_shape(self) -> Shape:
        return (*self.shape, 2) if self.complex else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.real_shape)

    @property
    def stop(self) -> int:
        return self.start + self.size

    def entries(self, vector: Array) -> Array:
        return vector[self.start : self.stop]

    def read(self, vector: Array) -> Array:
        array = self.entries(vector).reshape(self.real_shape)
        return from_pairs(array) if self.complex else array

    def flat(self, array: Data) -> Data:
        """The entries that stand for this array."""
        return (as_pairs(array) if self.complex else array).ravel()

    def spread(self, real: Data) -> Data:
        """The entries for a read array that broadcasts to this one, in pairs if complex."""
        return namespace(real).broadcast_to(real, self.real_shape).ravel()


def laid_out(view: Tree, start: int = 0) -> Tree:
    """The same slots, end to end from this place on."""
    slots, structure = jax.tree.flatten(view)
    placed = []
    for slot in slots:
        placed.append(dataclasses.replace(slot, start=start))
        start += slot.size
    return jax.tree.unflatten(structure, placed)


def span(view: Tree) -> Slot:
    """The real vector that holds all of a view."""
    slots: Sequence[Slot] = jax.tree.leaves(view)
    return Slot(slots[0].start, (slots[-1].stop - slots[0].start,))


def unpacked(view: Tree, vector: Array) -> Tree:
    return jax.tree.map(lambda slot: slot.read(vector), view)


def packed(view: Tree, tree: Tree) -> Array:
    parts = jax.tree.map(lambda slot, array: slot.flat(jnp.asarray(array)), view, tree)
    return jnp.concatenate(jax.tree.leaves(parts))


@jax.tree_util.register_static
class Frozen:
    """A view as static structure."""

    def __init__(self, view: Tree) -> None:
        slots, structure = jax.tree.flatten(view)
        self.view, self._key = view, (tuple(slots), structure)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key
