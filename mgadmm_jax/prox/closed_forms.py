"""Sums whose prox is that of one term after that of another.

That holds if the second prox keeps every subgradient of the first term (Yu, "On decomposing the
proximal map", 2013): after a conical term, any prox that keeps signs and zeros; and after a finite
sum over the entries, the projection on a box.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, pytree
from ..base.reader import Reader
from .algebra import Composed, Sum, Summand, as_term, summands
from .term import Breakpoints, ProxTerm, Reduction, Zero
from .wrappers import Scaled


@pytree
class Chained(ProxTerm):
    """first + second."""

    first: Any
    second: Any
    finite = property(lambda self: self.first.finite and self.second.finite)
    absolute = property(lambda self: self.first.absolute and self.second.absolute)
    conical = property(lambda self: self.first.conical and self.second.conical)
    separable = property(lambda self: self.second.separable)
    polyhedral = property(lambda self: self.second.polyhedral)

    def variable_shape(self) -> Shape | None:
        shapes = (term.variable_shape() or () for term in (self.first, self.second))
        return max(shapes, key=len) or None

    def checked(self, reader: Reader, name: str, shape: Shape) -> "Chained":
        return Chained(*(term.checked(reader, name, shape) for term in (self.first, self.second)))

    def kernel(self, v: Array, step: Array) -> Array:
        return self.second.kernel(self.first.kernel(v, step), step)

    def value(self, x: Array) -> Array:
        return self.first.value(x) + self.second.value(x)

    def contains(self, x: Array) -> Data:
        return self.first.contains(x) & self.second.contains(x)

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        return self.second.supported_metric(weights, reduce)

    def breakpoints(self, like: Array) -> Breakpoints | None:
        first, second = self.first.breakpoints(like), self.second.breakpoints(like)
        if first is None or second is None:
            return None
        kink, bounds = first.kink or second.kink, first.bounds or second.bounds
        if first.kink and second.kink:  # Both are at zero.
            kink = tuple(a + b for a, b in zip(first.kink, second.kink, strict=True))
        if first.bounds and second.bounds:
            (a, b), (c, d) = first.bounds, second.bounds
            bounds = jnp.maximum(a, c), jnp.minimum(b, d)
        return Breakpoints(kink, bounds)

    def equality_rows(self) -> Data:
        return self.second.equality_rows()

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        if self.second.finite:
            return self.first.domain_support(direction)
        if self.first.finite:
            return self.second.domain_support(direction)
        # A cone beside a ball: the cone bounds its share of the direction at no cost.
        outward = self.first.domain_support(direction)[0]
        nearest, support = self.second.domain_support(direction - outward)
        return outward + nearest, support

    def recession(self, direction: Array) -> tuple[Array, Data]:
        nearest, slope = self.second.recession(self.first.recession(direction)[0])
        return nearest, slope + self.first.recession(nearest)[1]


def _chains(first: ProxTerm, second: ProxTerm) -> bool:
    if first.conical and (second.conical or second.absolute):
        return True
    return first.polyhedral and first.finite and second.is_box


def merged(terms: Sequence[ProxTerm]) -> list[ProxTerm]:
    """As few terms as have the same sum."""
    chains: list[ProxTerm] = []
    for term in sorted(terms, key=lambda t: (not t.finite and not t.absolute, not t.conical)):
        for index, chain in enumerate(chains):
            if _chains(chain, term) or _chains(term, chain):
                chains[index] = Chained(*(chain, term)[:: 1 if _chains(chain, term) else -1])
                break
        else:
            chains.append(term)
    return chains


def labelled(parts: Sequence[Summand], name: str) -> list[Scaled]:
    """The summands with their factors, and with labels by which errors name them."""
    terms = []
    for number, part in enumerate(parts, 1):
        place = f"term {number} of {{}}" if len(parts) > 1 else "{}"
        label = f"{type(part.term).__name__} ({place})"
        terms.append(Scaled(as_term(part.term, label.replace("{}", name)), part.factors, label))
    return terms


def closed_form(statement: Any, name: str) -> ProxTerm | None:
    """The statement as one term, or None if it must be split."""
    if not isinstance(statement, Sum | Composed):
        return as_term(statement, name)
    parts = list(summands(statement))
    if any(part.maps for part in parts):
        return None
    terms = merged(labelled(parts, name)) or [Zero()]
    return terms[0] if len(terms) == 1 else None


@as_term.register(Sum)
@as_term.register(Composed)
def _from_statement(statement: Any, name: str) -> ProxTerm:
    if (term := closed_form(statement, name)) is None:
        raise TypeError(f"{name} has no closed-form prox; only a Problem's p or q can be split")
    return term
