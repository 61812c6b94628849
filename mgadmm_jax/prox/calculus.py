"""Terms that are made from other terms."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, Tree, inner, pytree, static, total
from ..base.reader import Reader
from .algebra import as_term
from .curvature import Curvature
from .custom import read_prox
from .term import Breakpoints, ProxTerm, Reduction


@pytree
class Conjugate(ProxTerm):
    """The convex conjugate v -> sup_x <v, x> - term(x). Its prox is Moreau's identity.

    >>> from mgadmm_jax.prox import L1
    >>> Conjugate(L1(1.0)).prox([3.0, 0.5], 1.0).tolist()
    [1.0, 0.5]
    """

    term: Any

    separable = property(lambda self: getattr(self.term, "separable", False))
    polyhedral = property(lambda self: getattr(self.term, "polyhedral", False))
    entrywise = property(lambda self: getattr(self.term, "entrywise", False))

    def variable_shape(self) -> Shape | None:
        return as_term(self.term, "term").variable_shape()

    def checked(self, reader: Reader, name: str, shape: Shape) -> "Conjugate":
        return Conjugate(read_prox(reader, f"{name}.term", self.term, shape))

    def kernel(self, v: Array, step: Array) -> Array:
        # Exact zeros where the inner prox changes nothing, and exactly v where it gives zero.
        scaled = v / step
        inside = self.term.kernel(scaled, 1 / step)
        return jnp.where(inside == scaled, _zero_with_slope(v - step * inside), v - step * inside)

    def value(self, x: Array) -> Array:
        return self.term.conjugate_value(x)

    def cost(self, x: Array, subgradient: Array) -> Array:
        return inner(x, subgradient) - self.term.cost(subgradient, x)

    def conjugate_value(self, v: Array) -> Array:
        return jnp.where(self.term.contains(v), self.term.value(v), jnp.inf)

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        return self.term.supported_metric(weights, reduce)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return self.term.recession(direction)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return self.term.domain_support(direction)


def _zero_with_slope(rounding: Array) -> Array:
    return rounding - jax.lax.stop_gradient(rounding)


@pytree
class SeparableSum(ProxTerm):
    """terms[0](x_0) + terms[1](x_1) + ..., where x_i is the next `sizes[i]` rows of x.

    A term of None leaves its rows free.

    >>> from mgadmm_jax.prox import L1, NonNegative
    >>> SeparableSum((L1(1.0), NonNegative()), (1, 2)).prox([3.0, -1.0, 2.0]).tolist()
    [2.0, 0.0, 2.0]
    """

    terms: tuple[Any, ...]
    sizes: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", tuple(self.sizes))

    def _all_are(self, trait: str) -> bool:
        return all(term is None or getattr(term, trait, False) for term in self.terms)

    separable = property(lambda self: self._all_are("separable"))
    polyhedral = property(lambda self: self._all_are("polyhedral"))
    entrywise = property(lambda self: self._all_are("entrywise"))

    def variable_shape(self) -> Shape:
        return (sum(self.sizes),)

    def checked(self, reader: Reader, name: str, shape: Shape) -> "SeparableSum":
        if len(self.terms) != len(self.sizes) or shape[:1] != (sum(self.sizes),):
            raise ValueError(
                f"{name}.sizes needs one size for each term, adding up to the rows of shape {shape}"
            )
        terms = (
            read_prox(reader, f"{name}.terms[{index}]", term, (size, *shape[1:]))
            for index, (term, size) in enumerate(zip(self.terms, self.sizes, strict=True))
        )
        return SeparableSum(tuple(terms), self.sizes)

    def kernel(self, v: Array, step: Array) -> Array:
        return jnp.concatenate([term.kernel(*own) for term, *own in self._with_steps(v, step)])

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        pieces = zip(self._with_steps(v, step), last or itertools.repeat(None), strict=False)
        parts, last = zip(
            *(own[0].kernel_near(*own[1:], known) for own, known in pieces), strict=True
        )
        return jnp.concatenate(parts), last

    def curvature(self, v: Array, step: Array) -> Curvature:
        return Curvature.joined([term.curvature(*own) for term, *own in self._with_steps(v, step)])

    def value(self, x: Array) -> Array:
        return total(term.value(part) for term, part in self._pieces(x))

    def contains(self, x: Array) -> Data:
        return jnp.all(jnp.array([term.contains(part) for term, part in self._pieces(x)]))

    def cost(self, x: Array, subgradient: Array) -> Array:
        return total(term.cost(*parts) for term, *parts in self._pieces(x, subgradient))

    def conjugate_value(self, v: Array) -> Array:
        return total(term.conjugate_value(part) for term, part in self._pieces(v))

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        if weights.ndim == 0:
            return weights
        return jnp.concatenate(
            [
                jnp.broadcast_to(term.supported_metric(part, reduce), part.shape)
                for term, part in self._pieces(weights)
            ]
        )

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        pairs = zip(self.terms, self.sizes, strict=True)
        return [sides for term, size in pairs for sides in term.decompositions((size, *shape[1:]))]

    def breakpoints(self, like: Array) -> Breakpoints | None:
        described = [(term.breakpoints(part), part) for term, part in self._pieces(like)]
        if any(breakpoints is None for breakpoints, _ in described):
            return None

        def joined(name: str, absent: tuple) -> Any:
            if all(getattr(breakpoints, name) is None for breakpoints, _ in described):
                return None
            rows = [
                [value + jnp.zeros_like(part) for value in getattr(breakpoints, name) or absent]
                for breakpoints, part in described
            ]
            return tuple(map(jnp.concatenate, zip(*rows, strict=True)))

        return Breakpoints(joined("kink", (0.0, 0.0, 0.0)), joined("bounds", (-np.inf, np.inf)))

    def equality_rows(self) -> Data:
        if all(term.equality_rows() is False for term in self.terms):
            return False
        flags = [jnp.asarray(term.equality_rows()) for term in self.terms]
        if any(flag.ndim > 1 for flag in flags):
            return False
        return jnp.concatenate(
            [jnp.broadcast_to(flag, (size,)) for flag, size in zip(flags, self.sizes, strict=True)]
        )

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return _joined([term.domain_support(part) for term, part in self._pieces(direction)])

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return _joined([term.recession(part) for term, part in self._pieces(direction)])

    def _with_steps(self, v: Array, step: Array) -> Iterator[tuple]:
        steps = jnp.broadcast_to(step, v.shape) if step.ndim else step
        for term, part, own in self._pieces(v, steps):
            yield term, part, term.supported_metric(own, jnp.max)

    def _pieces(self, *arrays: Array) -> Iterator[tuple]:
        edges = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
        for term, (start, stop) in zip(self.terms, edges, strict=True):
            yield term, *(array[start:stop] if array.ndim else array for array in arrays)


def _joined(parts: list[tuple[Array, Data]]) -> tuple[Array, Data]:
    return jnp.concatenate([part for part, _ in parts]), sum(value for _, value in parts)
