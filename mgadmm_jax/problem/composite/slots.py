"""Where the user's arrays lie in one real vector, and which terms act on them.

A view is a pytree of slots: the user's variable, or a part of it, with places instead of numbers.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ...base.arrays import as_pairs, from_pairs, namespace
from ...base.pytrees import Array, Data, Keyed, Shape, Tree, is_leaf
from ...smooth.term import SmoothTerm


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
class Frozen(Keyed):
    """A view as static structure."""

    def __init__(self, view: Tree) -> None:
        slots, structure = jax.tree.flatten(view)
        self.view, self._key = view, (tuple(slots), structure)


def is_tree_of_terms(statement: Any) -> bool:
    """A container, and not a term, which may be a pytree too."""
    term = isinstance(statement, SmoothTerm) or hasattr(statement, "prox")
    return not (statement is None or is_leaf(statement) or term)


def branches(name: str, terms: Any, view: Tree) -> Iterator[tuple[str, Any, Tree]]:
    """The name, the term and the view of each branch. A mapping may leave keys out."""
    if isinstance(terms, Mapping) and isinstance(view, Mapping):
        for key, term in terms.items():
            if key not in view:
                raise ValueError(f"{name} has the key {key!r}, but x0 has only {list(view)} there")
            yield f"{name}[{key!r}]", term, view[key]
        return
    (own, structure), (views, wanted) = _children(terms), _children(view)
    if isinstance(view, Slot) or structure != wanted:
        has = "one array" if isinstance(view, Slot) else f"a {type(view).__name__} of {len(views)}"
        raise ValueError(
            f"{name} is a {type(terms).__name__} of {len(own)}, but x0 has {has} there"
        )
    for (path, term), (_, part) in zip(own, views, strict=True):
        yield name + jax.tree_util.keystr(path), term, part


def _children(node: Tree) -> tuple[list, Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
