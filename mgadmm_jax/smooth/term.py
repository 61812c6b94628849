"""What the solver asks of f and g, and weighted sums of such terms."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..base.pytrees import Array, Data, Shape, Tree, full_precision, pytree
from ..base.reader import Reader, as_array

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


class SmoothTerm(abc.ABC):
    """A convex differentiable function with a quadratic majorizer."""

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

    @abc.abstractmethod
    def checked(self, reader: Reader, name: str, layout: Layout) -> "SmoothTerm":
        """This term with its data read, for a variable of this layout."""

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

    @property
    def stored(self) -> int:
        """How many numbers a product with the majorizer reads."""
        return 0

    @property
    def distributed(self) -> bool:
        """Whether the data may be spread over several devices."""
        return False


class Composite(SmoothTerm):
    """A term that is made of others."""

    terms: tuple[Any, ...]

    @property
    def traits(self) -> Traits:
        return functools.reduce(Traits.__and__, (term.traits for term in self.terms), Traits())

    @property
    def stored(self) -> int:
        return sum(term.stored for term in self.terms)

    @property
    def distributed(self) -> bool:
        return any(term.distributed for term in self.terms)


@pytree
class Sum(Composite):
    """A weighted sum of terms. The empty sum is zero."""

    terms: tuple[Any, ...] = ()
    weights: tuple[Data, ...] = ()

    def variable_shape(self) -> Shape | None:
        shapes = [term.variable_shape() for term in self.terms if isinstance(term, SmoothTerm)]
        return next((shape for shape in shapes if shape is not None), None)

    def checked(self, reader: Reader, name: str, layout: Layout) -> "Sum":
        from .placement import read_smooth  # A sum may hold any kind of term.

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

    def _combine(self, part: Callable[[SmoothTerm], Tree], zero: Tree) -> Tree:
        pairs = zip(self.terms, self.weights, strict=True)
        parts = [optax.tree.scale(weight, part(term)) for term, weight in pairs]
        return functools.reduce(optax.tree.add, parts) if parts else zero
