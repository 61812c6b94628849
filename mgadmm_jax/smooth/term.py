"""What the solver asks of f and g, and weighted sums of such terms."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from ..base.arrays import as_array
from ..base.pytrees import Array, Blocks, Data, Shape, Tree, full_precision, pytree
from ..base.reader import Reader
from ..operators.operator import MadeOfMaps

# The shape of a variable, or a list of shapes if it is a tuple of blocks.
Layout = Shape | list[Shape]


@dataclasses.dataclass(frozen=True)
class Traits:
    """What is known of a term before any number is seen. The defaults describe zero."""

    flat: bool = True  # the majorizer is zero
    diagonal: bool = True  # the majorizer is diagonal
    quadratic: bool = True  # the majorizer is the Hessian
    trusted: bool = True  # (7) holds without a check
    complete: bool = True  # no part lacks a majorizer

    def __and__(self, other: "Traits") -> "Traits":
        pairs = zip(dataclasses.astuple(self), dataclasses.astuple(other), strict=True)
        return Traits(*(a and b for a, b in pairs))


class SmoothTerm(MadeOfMaps, abc.ABC):
    """A convex differentiable function with a quadratic majorizer."""

    takes_blocks: ClassVar[bool] = False  # whether it acts on a tuple of blocks as it is
    __array_ufunc__ = None  # so that a NumPy weight times a term reaches __rmul__

    @full_precision
    def __call__(self, x: Data) -> Array:
        """The value at x."""
        blocks = tuple(
            jnp.asarray(as_array("x", block)) * 1.0
            for block in (x if isinstance(x, tuple) else [x])
        )
        point: Tree = blocks if isinstance(x, tuple) else blocks[0]
        reader = Reader()
        layout = [block.shape for block in blocks] if isinstance(x, tuple) else point.shape
        term = self.checked(reader, type(self).__name__, layout)
        return reader.cast(term, np.dtype(blocks[0].dtype)).value(point)

    def __add__(self, other: Any) -> "Sum":
        return Sum((self, other), (1.0, 1.0))

    def __radd__(self, other: Any) -> "SmoothTerm":
        # sum() starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else Sum((other, self), (1.0, 1.0))

    def __mul__(self, weight: Data) -> "Sum":
        return Sum((self,), (weight,))

    __rmul__ = __mul__

    def checked(self, reader: Reader, name: str, layout: Layout) -> "SmoothTerm":
        """This term with its data read, for a variable of this layout."""
        return self

    @abc.abstractmethod
    def value(self, x: Tree) -> Array:
        """The value, once the term is read. The solver takes `jax.grad` of it."""

    @property
    @abc.abstractmethod
    def traits(self) -> Traits:
        """What is known of the majorizer."""

    def variable_shape(self) -> Shape | None:
        """The shape of the variable, if the term's own data shows it."""
        return None

    def majorize(self, direction: Tree) -> Tree:
        """The majorizer of (7) applied to a direction."""
        return optax.tree.zeros_like(direction)

    def majorizer_diagonal(self, like: Tree) -> Tree:
        """The diagonal of the majorizer, or an estimate of it if that is not diagonal."""
        return optax.tree.zeros_like(like)

    def recession(self, direction: Tree) -> tuple[Data, Tree]:
        """The slope far along a direction, and the growth of the gradient there.

        The slope counts only if the growth is zero. Infinity means that it is not known.
        """
        return jnp.inf, optax.tree.zeros_like(direction)

    def positive_arguments(self, x: Tree) -> list[Array]:
        """Affine functions of x that are positive within the term's domain."""
        return []


class Composite(SmoothTerm):
    """A term that is made of others."""

    terms: tuple[Any, ...]
    takes_blocks = True

    @property
    def traits(self) -> Traits:
        return functools.reduce(Traits.__and__, (term.traits for term in self.terms), Traits())


@pytree
class Sum(Composite):
    """A weighted sum of terms. The empty sum is zero."""

    terms: tuple[Any, ...] = ()
    weights: tuple[Data, ...] = ()

    def variable_shape(self) -> Shape | None:
        shapes = [term.variable_shape() for term in self.terms if isinstance(term, SmoothTerm)]
        return next((shape for shape in shapes if shape is not None), None)

    def checked(self, reader: Reader, name: str, layout: Layout) -> "Sum":
        return Sum(
            tuple(read_smooth(reader, name, term, layout) for term in self.terms),
            tuple(reader.weight(f"a weight in {name}", weight) for weight in self.weights),
        )

    def value(self, x: Tree) -> Array:
        zero = jnp.zeros((), jax.tree.leaves(x)[0].dtype) if jax.tree.leaves(x) else 0.0
        return self._combine(lambda term: term.value(x), zero)

    def majorize(self, direction: Tree) -> Tree:
        return self._combine(lambda term: term.majorize(direction), super().majorize(direction))

    def majorizer_diagonal(self, like: Tree) -> Tree:
        return self._combine(lambda term: term.majorizer_diagonal(like), super().majorize(like))

    def recession(self, direction: Tree) -> tuple[Data, Tree]:
        zero = 0.0, optax.tree.zeros_like(direction)
        return self._combine(lambda term: term.recession(direction), zero)

    def positive_arguments(self, x: Tree) -> list[Array]:
        return [rows for term in self.terms for rows in term.positive_arguments(x)]

    def _combine(self, part: Callable[[SmoothTerm], Tree], zero: Tree) -> Tree:
        pairs = zip(self.terms, self.weights, strict=True)
        parts = [optax.tree.scale(weight, part(term)) for term, weight in pairs]
        return functools.reduce(optax.tree.add, parts) if parts else zero


def joined_shape(layout: Layout) -> Shape:
    """The shape of a variable, with several blocks laid end to end."""
    return (sum(map(math.prod, layout)),) if isinstance(layout, list) else layout


def on_joined(function: Callable[[Array], Array], x: Tree) -> Tree:
    """Apply a map of one array to a variable, whose blocks are laid end to end for it."""
    if not isinstance(x, tuple):
        return function(x)
    joined, split = ravel_pytree(x)
    return split(function(joined))


class Placed(SmoothTerm):
    """A term of the entries of a variable in another arrangement, or of some of them."""

    term: SmoothTerm

    traits = property(lambda self: self.term.traits)

    @abc.abstractmethod
    def _seen(self, x: Tree) -> Array:
        """The argument of `term`."""

    @abc.abstractmethod
    def _back(self, part: Array, like: Tree) -> Tree:
        """The adjoint of that map."""

    def value(self, x: Tree) -> Array:
        return self.term.value(self._seen(x))

    def majorize(self, direction: Tree) -> Tree:
        return self._back(self.term.majorize(self._seen(direction)), direction)

    def majorizer_diagonal(self, like: Tree) -> Tree:
        return self._back(self.term.majorizer_diagonal(self._seen(like)), like)

    def recession(self, direction: Tree) -> tuple[Data, Tree]:
        slope, growth = self.term.recession(self._seen(direction))
        return slope, self._back(growth, direction)

    def positive_arguments(self, x: Tree) -> list[Array]:
        return self.term.positive_arguments(self._seen(x))


@pytree
class _Joined(Placed):
    """A term of one vector, applied to the blocks of a tuple laid end to end."""

    term: SmoothTerm

    def _seen(self, x: Blocks) -> Array:
        return ravel_pytree(x)[0]

    def _back(self, part: Array, like: Blocks) -> Blocks:
        return ravel_pytree(like)[1](part)


@functools.singledispatch
def as_smooth_term(term: Any, name: str) -> SmoothTerm:
    """None or a term as a term, still unread. `function.py` adds callables."""
    if term is None:
        return Sum()
    raise TypeError(f"{name} must be a callable or a term from mgadmm_jax.smooth")


as_smooth_term.register(SmoothTerm, lambda term, name: term)


def read_smooth(reader: Reader, name: str, term: Any, layout: Layout) -> SmoothTerm:
    """Read anything that stands for a smooth term of a variable with this layout."""
    term = as_smooth_term(term, name)
    if isinstance(layout, list) and not term.takes_blocks:
        return _Joined(term.checked(reader, name, joined_shape(layout)))
    return term.checked(reader, name, layout)
