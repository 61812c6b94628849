"""One term seen through a factor, or as one of another array."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, Tree, pytree, static
from ..base.reader import Reader
from .curvature import Curvature
from .term import Breakpoints, ProxTerm, Reduction


class _Wrapper(ProxTerm):
    """A term of the same kind as the one inside it."""

    term: Any
    finite = property(lambda self: self.term.finite)
    absolute = property(lambda self: self.term.absolute)
    conical = property(lambda self: self.term.conical)
    is_box = property(lambda self: self.term.is_box)
    separable = property(lambda self: self.term.separable)
    polyhedral = property(lambda self: self.term.polyhedral)
    entrywise = property(lambda self: self.term.entrywise)


@pytree
class Scaled(_Wrapper):
    """A term times its factors. Until it is read, `label` has its place in a sum."""

    term: Any
    factors: tuple[Data, ...]
    label: str = static(default="{}")

    @property
    def factor(self) -> Data:
        return math.prod(self.factors)

    def variable_shape(self) -> Shape | None:
        return self.term.variable_shape()

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        return self.with_read(reader, name, lambda own: self.term.checked(reader, own, shape))

    def with_read(self, reader: Reader, name: str, read: Callable[[str], ProxTerm]) -> ProxTerm:
        """The read factors, around the term that `read` gives under this one's label."""
        name = self.label.replace("{}", name)
        factors = tuple(reader.array(f"the factor of {name}", part, ()) for part in self.factors)
        for factor in factors:
            reader.require(
                factor >= 0, f"{name} has a negative factor, so the problem is not convex"
            )
        return Scaled(read(name), factors) if factors else read(name)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.term.kernel(v, step * self._positive_factor(v))

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        return self.term.kernel_near(v, step * self._positive_factor(v), last)

    def curvature(self, v: Array, step: Array) -> Curvature:
        factor = self._positive_factor(v)
        return self.term.curvature(v, step * factor).times(factor)

    def _positive_factor(self, like: Array) -> Data:
        return self.factor + float(jnp.finfo(like.dtype).tiny) ** 0.5  # Some terms divide by it.

    def value(self, x: Array) -> Array:
        return self.factor * self.term.value(x)

    def contains(self, x: Array) -> Data:
        return self.term.contains(x)

    def cost(self, x: Array, subgradient: Array) -> Array:
        return self.factor * self.term.cost(x, subgradient / jnp.where(self.factor, self.factor, 1))

    def conjugate_value(self, v: Array) -> Array:
        return self.factor * self.term.conjugate_value(v / self.factor)

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        return self.term.supported_metric(weights, reduce)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.term.decompositions(shape)

    def breakpoints(self, like: Array) -> Breakpoints | None:
        breakpoints = self.term.breakpoints(like)
        if breakpoints is None or breakpoints.kink is None:
            return breakpoints
        centre, left, right = breakpoints.kink
        return Breakpoints((centre, self.factor * left, self.factor * right), breakpoints.bounds)

    def equality_rows(self) -> Data:
        return self.term.equality_rows()

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return self.term.domain_support(direction)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.term.recession(direction)
        return nearest, self.factor * slope


class Transformed(ProxTerm):
    """A term of another array that stands for x. Its prox is that term's, carried back."""

    term: Any
    copies = 1  # of each part of x that the term counts

    finite = property(lambda self: self.term.finite)

    @abc.abstractmethod
    def _inward(self, x: Array) -> Array:
        """The term's argument."""

    @abc.abstractmethod
    def _outward(self, found: Array, x: Array) -> Array:
        """The array like x for what the term has made of its argument."""

    def value(self, x: Array) -> Array:
        return self.term.value(self._inward(x)) / self.copies

    def contains(self, x: Array) -> Data:
        return self.term.contains(self._inward(x))

    def cost(self, x: Array, subgradient: Array) -> Array:
        return self.term.cost(self._inward(x), self._inward(subgradient)) / self.copies

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        nearest, support = self.term.domain_support(self._inward(direction))
        return self._outward(nearest, direction), support / self.copies

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.term.recession(self._inward(direction))
        return self._outward(nearest, direction), slope / self.copies


@pytree
class Flattened(_Wrapper, Transformed):
    """A read term of an array of this shape, as one of its entries in a row."""

    term: Any
    shape: Shape = static()

    @classmethod
    def around(cls, term: ProxTerm, shape: Shape) -> ProxTerm:
        return term if len(shape) == 1 else cls(term, shape)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.term.kernel(self._inward(v), self._inward(step)).ravel()

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        x, last = self.term.kernel_near(self._inward(v), self._inward(step), last)
        return x.ravel(), last

    def curvature(self, v: Array, step: Array) -> Curvature:
        return self.term.curvature(self._inward(v), self._inward(step)).flattened()

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        even = self.term.supported_metric(self._inward(weights), reduce)
        return self._flat(even) if even.ndim else even

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.term.decompositions(self.shape)

    def breakpoints(self, like: Array) -> Breakpoints | None:
        breakpoints = self.term.breakpoints(self._inward(like))
        if breakpoints is None:
            return None
        parts: Any = (
            part and tuple(map(self._flat, part)) for part in (breakpoints.kink, breakpoints.bounds)
        )
        return Breakpoints(*parts)

    def equality_rows(self) -> Data:
        rows = self.term.equality_rows()
        return rows if isinstance(rows, bool) else self._flat(rows)

    def _inward(self, x: Array) -> Array:
        return x.reshape(self.shape) if x.ndim else x

    def _outward(self, found: Array, x: Array) -> Array:
        return found.ravel()

    def _flat(self, array: Data) -> Array:
        return jnp.broadcast_to(array, self.shape).ravel()
