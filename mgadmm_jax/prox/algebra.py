"""What users write with prox terms: sums, factors, and compositions with affine maps."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ..base.arrays import as_array
from ..base.pickling import HoldsFunctions
from ..base.pytrees import Array, Data, Tree, full_precision, is_leaf, pytree, total
from ..operators.structured import as_operator


class Statement:
    """Anything that can stand for p or q."""

    __array_ufunc__ = None  # so that a NumPy factor times a term reaches __rmul__

    def of(self, K: Any, offset: Data = None) -> "Composed":
        """This term at K x + offset. K is a matrix, a scalar, an operator or a linear JAX function.

        `offset` is a scalar or has the shape of K x.

        >>> from mgadmm_jax.prox import L1
        >>> float(L1(2.0).of(jnp.diff)([1.0, 4.0, 3.0]))
        8.0
        """
        # A function is structure, so that a statement can be passed into `jit`.
        bare = callable(K) and is_leaf(K)
        return Composed(self, jax.tree_util.Partial(K) if bare else K, offset)

    def prox(self, v: Data, step: Data = 1.0) -> Array:
        """The proximal map, where it has a closed form."""
        return as_term(self, "this term").prox(v, step)

    def __add__(self, other: Any) -> "Sum":
        return Sum((self, other), (None, None))

    def __radd__(self, other: Any) -> "Statement":
        # sum() starts from the integer 0.
        return self if isinstance(other, int) and other == 0 else Sum((other, self), (None, None))

    def __mul__(self, factor: Data) -> "Sum":
        return Sum((self,), (factor,))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Data) -> "Sum":
        return self * (1 / divisor)

    # These two are never convex. They get that error when the problem is read.
    def __neg__(self) -> "Sum":
        return self * -1.0

    def __sub__(self, other: Any) -> "Sum":
        return Sum((self, other), (None, -1.0))


@pytree
class Sum(Statement):
    """The sum of each term times its factor, if it has one. A set stays one at a factor of zero."""

    terms: tuple[Any, ...]
    factors: tuple[Data, ...]

    def __call__(self, x: Data) -> Array:
        """The value at x."""
        values = (jnp.asarray(term(x)) for term in self.terms)
        return total(
            value if factor is None else jnp.where(jnp.isinf(value), value, factor * value)
            for value, factor in zip(values, self.factors, strict=True)
        )


@pytree
class Composed(HoldsFunctions, Statement):
    """term(K x + offset)."""

    term: Any
    K: Any
    offset: Data = None

    @full_precision
    def __call__(self, x: Tree) -> Array:
        """The value at x."""
        point = x if isinstance(x, dict | tuple) else 1.0 * jnp.asarray(as_array("x", x, False))
        return self.term(self.affine(point))

    def linear(self, x: Tree) -> Array:
        return self.K(x) if callable(self.K) else as_operator(self.K).apply(x)

    def affine(self, x: Tree) -> Array:
        offset = 0 if self.offset is None else as_array("offset", self.offset, real=False)
        return self.linear(x) + offset


@functools.singledispatch
def as_term(term: Any, name: str) -> Any:
    """Anything with a prox as a `ProxTerm`, still unread. Other modules add what they know."""
    raise TypeError(
        f"{name} must be a term from mgadmm_jax.prox or have __call__ and prox methods, "
        f"not be a {type(term).__name__}"
    )


@dataclasses.dataclass(frozen=True)
class Summand:
    """One term of a statement, with all that has been wrapped around it."""

    term: Any
    factors: tuple[Data, ...] = ()
    maps: tuple[Composed, ...] = ()  # in the order in which they act on x


def summands(statement: Any, factors: tuple = (), maps: tuple = ()) -> Iterator[Summand]:
    """The terms of a statement, in the order in which they were written."""
    if isinstance(statement, Sum):
        for term, factor in zip(statement.terms, statement.factors, strict=True):
            yield from summands(term, factors if factor is None else (*factors, factor), maps)
    elif isinstance(statement, Composed):
        yield from summands(statement.term, factors, (*maps, statement))
    elif statement is not None:
        yield Summand(statement, factors, maps)
