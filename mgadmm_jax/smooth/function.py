"""The user's own smooth function."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.pytrees import Array, Data, Shape, Tree, pytree
from ..base.reader import Pending, Reader, as_array
from ..operators.operator import Operator
from ..operators.semidefinite import read_semidefinite
from .term import Layout, SmoothTerm, Traits


def joined_shape(layout: Layout) -> Shape:
    """The shape of a variable, with several blocks laid end to end."""
    return (sum(map(math.prod, layout)),) if isinstance(layout, list) else layout


def on_joined(function: Callable[[Array], Array], x: Tree) -> Tree:
    """Apply a map of one array to a variable, whose blocks are laid end to end for it."""
    if not isinstance(x, tuple):
        return function(x)
    joined, split = ravel_pytree(x)
    return split(function(joined))


@pytree
class TracedFunction(SmoothTerm):
    """A `Function` once read. Its callable is a leaf, so that what it captures becomes data."""

    fn: Any
    majorizer: Operator | None

    def checked(self, reader: Reader, name: str, layout: Layout) -> "TracedFunction":
        return self

    @property
    def traits(self) -> Traits:
        diagonal = self.majorizer is None or self.majorizer.diagonal is not None
        return Traits(False, diagonal, False, trusted=False, complete=self.majorizer is not None)

    def value(self, x: Tree) -> Array:
        return self.fn(x)

    def majorize(self, direction: Tree) -> Tree:
        if self.majorizer is None:
            return super().majorize(direction)
        return on_joined(self.majorizer.apply, direction)

    def majorizer_diagonal(self, like: Tree) -> Tree:
        if self.majorizer is None:
            return super().majorizer_diagonal(like)
        return on_joined(self.majorizer.main_diagonal, like)


@jax.tree_util.register_pytree_node_class
class Function(SmoothTerm):
    """fn(x, *args), for a convex differentiable JAX function that returns a scalar.

    `majorizer` is a scalar, matrix or operator M with
    fn(x) <= fn(u) + <grad fn(u), x - u> + <x - u, M (x - u)> / 2, as in the paper's (7). It acts on
    the blocks of a tuple laid end to end. Backtracking finds a missing one, and raises one that is
    too small. A plain callable means `Function(fn)`.

    >>> float(Function(lambda x, a: a * jnp.sum(x**2), 3.0, majorizer=6.0)([2.0]))
    12.0
    """

    traits = Traits(False, False, False, False, False)

    def __init__(self, fn: Callable[..., Data], *args: Any, majorizer: Data = None) -> None:
        self.fn, self.args, self.majorizer = fn, args, majorizer

    # A dataclass cannot take *args, so this one class flattens itself.
    def tree_flatten(self) -> tuple[tuple, Callable[..., Data]]:
        return (self.args, self.majorizer), self.fn

    @classmethod
    def tree_unflatten(cls, fn: Callable[..., Data], children: tuple) -> "Function":
        return cls(fn, *children[0], majorizer=children[1])

    def checked(self, reader: Reader, name: str, layout: Layout) -> TracedFunction:
        args = [
            as_array(f"{name}.args", value)
            if isinstance(value, list) or hasattr(value, "__array__")
            else value
            for value in self.args
        ]
        pending = Pending.scalar(name, lambda x: self.fn(x, *args), layout)
        if self.majorizer is None:
            return TracedFunction(pending, None)
        shape = joined_shape(layout)
        majorizer = read_semidefinite(reader, f"{name}.majorizer", self.majorizer, shape)
        return TracedFunction(pending, majorizer)

    def value(self, x: Tree) -> Array:
        return jnp.asarray(self.fn(x, *self.args))
