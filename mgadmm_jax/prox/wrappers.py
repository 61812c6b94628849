"""One term seen through a factor or another shape."""

import math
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
        name = self.label.replace("{}", name)
        factors = tuple(reader.array(f"the factor of {name}", part, ()) for part in self.factors)
        for factor in factors:
            reader.require(
                factor >= 0, f"{name} has a negative factor, so the problem is not convex"
            )
        term = self.term.checked(reader, name, shape)
        return Scaled(term, factors) if factors else term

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


@pytree
class Flattened(_Wrapper):
    """A read term of an array of this shape, as one of its entries in a row."""

    term: Any
    shape: Shape = static()

    @classmethod
    def around(cls, term: ProxTerm, shape: Shape) -> ProxTerm:
        return term if len(shape) == 1 else cls(term, shape)

    def kernel(self, v: Array, step: Array) -> Array:
        return self.term.kernel(self._shaped(v), self._shaped(step)).ravel()

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        x, last = self.term.kernel_near(self._shaped(v), self._shaped(step), last)
        return x.ravel(), last

    def curvature(self, v: Array, step: Array) -> Curvature:
        return self.term.curvature(self._shaped(v), self._shaped(step)).flattened()

    def value(self, x: Array) -> Array:
        return self.term.value(self._shaped(x))

    def contains(self, x: Array) -> Data:
        return self.term.contains(self._shaped(x))

    def cost(self, x: Array, subgradient: Array) -> Array:
        return self.term.cost(self._shaped(x), self._shaped(subgradient))

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        even = self.term.supported_metric(self._shaped(weights), reduce)
        return self._flat(even) if even.ndim else even

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.term.decompositions(self.shape)

    def breakpoints(self, like: Array) -> Breakpoints | None:
        breakpoints = self.term.breakpoints(self._shaped(like))
        if breakpoints is None:
            return None
        parts: Any = (
            part and tuple(map(self._flat, part)) for part in (breakpoints.kink, breakpoints.bounds)
        )
        return Breakpoints(*parts)

    def equality_rows(self) -> Data:
        rows = self.term.equality_rows()
        return rows if isinstance(rows, bool) else self._flat(rows)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        nearest, support = self.term.domain_support(self._shaped(direction))
        return nearest.ravel(), support

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.term.recession(self._shaped(direction))
        return nearest.ravel(), slope

    def _shaped(self, array: Array) -> Array:
        return array.reshape(self.shape) if array.ndim else array

    def _flat(self, array: Data) -> Array:
        return jnp.broadcast_to(array, self.shape).ravel()
