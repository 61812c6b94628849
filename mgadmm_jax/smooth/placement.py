"""Where a smooth term acts: on one block, on all blocks, or on the constraint's A x."""

from typing import Any

from ..base.pytrees import Array, Blocks, Data, Shape, pytree, static, total
from ..base.reader import Reader
from ..operators.stacked import embedded, extracted
from .term import (
    Composite,
    Layout,
    Placed,
    SmoothTerm,
    Sum,
    Traits,
    as_smooth_term,
    read_smooth,
)


@pytree
class PerBlock(Composite):
    """terms[0](x_1) + terms[1](x_2) + ..., for a variable that is a tuple of blocks.

    A term of None is zero.

    >>> from mgadmm_jax.smooth import Linear
    >>> float(PerBlock((None, Linear([2.0])))(([1.0], [3.0])))
    6.0
    """

    terms: tuple[Any, ...]

    def checked(self, reader: Reader, name: str, layout: Layout) -> "PerBlock":
        if not isinstance(layout, list) or len(layout) != len(self.terms):
            raise ValueError(f"{name} has {len(self.terms)} terms, and needs as many blocks")
        pairs = enumerate(zip(self.terms, layout, strict=True))
        return PerBlock(tuple(read_smooth(reader, f"{name}[{i}]", *pair) for i, pair in pairs))

    def value(self, x: Blocks) -> Array:
        return total(self._each("value", x))

    def majorize(self, direction: Blocks) -> Blocks:
        return self._each("majorize", direction)

    def majorizer_diagonal(self, like: Blocks) -> Blocks:
        return self._each("majorizer_diagonal", like)

    def recession(self, direction: Blocks) -> tuple[Data, Blocks]:
        parts = self._each("recession", direction)
        return sum(slope for slope, _ in parts), tuple(growth for _, growth in parts)

    def positive_arguments(self, x: Blocks) -> list[Array]:
        return [rows for own in self._each("positive_arguments", x) for rows in own]

    def _each(self, method: str, blocks: Blocks) -> tuple:
        return tuple(getattr(term, method)(x) for term, x in zip(self.terms, blocks, strict=True))


@pytree
class OfConstraint(SmoothTerm):
    """term(A x) in f, or term(B y) in g, with the constraint's own A or B.

    The iteration carries A x and makes one adjoint product anyway, so this costs no product of its
    own. `term` is any smooth term or callable of an array of the constraint's shape.

    >>> from mgadmm_jax.smooth import Linear, SquaredHinge
    >>> f = Linear([1.0, 2.0]) + OfConstraint(SquaredHinge(1.0, [0.0, 0.0, 1.0]))
    """

    term: Any
    traits = Traits()
    takes_blocks = True

    def checked(self, reader: Reader, name: str, layout: Layout) -> SmoothTerm:
        raise TypeError(f"{name}: OfConstraint has a value only as a summand of a Problem's f or g")

    def value(self, x: Array) -> Array:
        return self(x)


@pytree
class OnWindow(Placed):
    """A read term of the array of this shape that begins at `start` in a vector."""

    term: SmoothTerm
    start: int = static()
    shape: Shape = static()

    def _seen(self, x: Array) -> Array:
        return extracted(x, self.start, self.shape)

    def _back(self, part: Array, like: Array) -> Array:
        return embedded(part, self.start, like.size)


def split_off_constraint(term: Any, weight: Data = 1.0) -> tuple[Sum, Sum]:
    """The summands that act on the variable, and those that act on its image."""
    if isinstance(term, OfConstraint):
        return Sum(), Sum((term.term,), (weight,))
    if not isinstance(term, Sum):
        return Sum() if term is None else Sum((term,), (weight,)), Sum()
    parts = [split_off_constraint(*pair) for pair in zip(term.terms, term.weights, strict=True)]

    def combined(sums: list[Sum]) -> Sum:
        kept = tuple(part for part in sums if part.terms)
        return Sum((Sum(kept, (1.0,) * len(kept)),), (weight,)) if kept else Sum()

    return combined([own for own, _ in parts]), combined([image for _, image in parts])


def block_shapes(term: Any, count: int) -> list[Shape | None]:
    """What a term's data shows of the shape of each block."""
    if isinstance(term, PerBlock) and len(term.terms) == count:
        return [as_smooth_term(part, "f").variable_shape() for part in term.terms]
    if count == 1 and isinstance(term, SmoothTerm):
        return [term.variable_shape()]
    return [None] * count
