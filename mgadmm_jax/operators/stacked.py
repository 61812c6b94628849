"""Operators between long vectors, whose stretches stand for arrays of their own."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, Shape, pytree, static, total
from .matrices import Dense
from .operator import Operator, Triplets
from .structured import Diagonal


def embedded(part: Array, start: int, size: int) -> Array:
    """A vector of zeros with these entries from `start` on."""
    flat = part.ravel()
    return flat if flat.size == size else jnp.pad(flat, (start, size - start - flat.size))


def extracted(x: Array, start: int, shape: Shape) -> Array:
    """The array of this shape that begins at `start` in a vector."""
    if not math.prod(shape):  # At an empty slice of a concatenation, XLA's export goes wrong.
        return jnp.zeros(shape, x.dtype)
    return x[start : start + math.prod(shape)].reshape(shape)


class _OfVectors(Operator):
    """An operator that maps `size` entries to `rows`."""

    size: int
    rows: int

    def domain(self, image: Shape | None) -> Shape:
        return (self.size,)

    def image(self, domain: Shape) -> Shape:
        return (self.rows,)


@pytree
class Window(_OfVectors):
    """`factor` times an operator on the array of this shape that begins at `start`."""

    operator: Operator
    factor: Data
    start: int = static()
    shape: Shape = static()
    size: int = static()

    @classmethod
    def on(cls, operator: Operator, start: int, shape: Shape, size: int) -> Operator:
        """The operator itself, where it can act on the vector as it is."""
        entries = operator.diagonal
        if math.prod(shape) == size and entries is not None:
            if not np.ndim(entries):
                return operator
            return Diagonal(namespace(entries).broadcast_to(entries, shape).ravel())
        as_it_is = shape == (size,) and len(operator.image(shape) or ()) == 1
        return operator if as_it_is else cls(operator, None, start, shape, size)

    @property
    def output(self) -> Shape:
        return self.shape if self.operator.diagonal is not None else self.operator.image(self.shape)  # type: ignore[return-value]

    @property
    def rows(self) -> int:  # type: ignore[override]
        return math.prod(self.output)

    def apply(self, x: Array) -> Array:
        return self._times(self.operator.apply(self._seen(x)), 1).ravel()

    def adjoint(self, y: Array) -> Array:
        part = self.operator.adjoint(y.reshape(self.output))
        return embedded(self._times(part, 1), self.start, self.size)

    def row_squares(self, weights: Array) -> Array:
        return self._times(self.operator.row_squares(self._seen(weights)), 2).ravel()

    def column_squares(self, weights: Array) -> Array:
        squares = self.operator.column_squares(weights.reshape(self.output))
        return embedded(self._times(squares, 2), self.start, self.size)

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        own = self.operator.gram_matrix(weights.reshape(self.output), self._seen(like))
        return jnp.pad(self._times(own, 2), (self.start, self.size - self.start - len(own)))

    def triplets(self) -> Triplets:
        rows, columns, values = self.operator.triplets()
        return rows, self.start + columns, self._times(values, 1)

    def as_array(self) -> Array | None:
        if len(self.shape) > 1 or (own := self.operator.as_array()) is None:
            return None
        after = self.size - self.start - self.shape[0]
        return jnp.pad(self._times(own, 1), ((0, 0), (self.start, after)))

    orthogonal = property(lambda self: self.operator.orthogonal)

    def _seen(self, x: Array) -> Array:
        return extracted(x, self.start, self.shape)

    def _times(self, array: Array, power: int) -> Array:
        return array if self.factor is None else self.factor**power * array


@pytree
class Stack(_OfVectors):
    """The results of several operators, one after the other."""

    parts: tuple[Operator, ...]
    heights: tuple[int, ...] = static()
    size: int = static()
    orthogonal = property(lambda self: all(part.orthogonal for part in self.parts))

    @property
    def rows(self) -> int:  # type: ignore[override]
        return sum(self.heights)

    def split(self, y: Array) -> Sequence[tuple[Operator, Array]]:
        """Each part with its rows of y. A scalar serves them all."""
        edges = itertools.pairwise([0, *itertools.accumulate(self.heights)])
        pairs = zip(self.parts, edges, strict=True)
        return [(part, y[start:stop] if np.ndim(y) else y) for part, (start, stop) in pairs]

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([part.apply(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return total(part.adjoint(own) for part, own in self.split(y))

    def row_squares(self, weights: Array) -> Array:
        return jnp.concatenate([part.row_squares(weights) for part in self.parts])

    def column_squares(self, weights: Array) -> Array:
        return total(part.column_squares(own) for part, own in self.split(weights))

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        return total(part.gram_matrix(own, like) for part, own in self.split(weights))

    def triplets(self) -> Triplets:
        tops = itertools.accumulate(self.heights, initial=0)
        entries = zip((part.triplets() for part in self.parts), tops, strict=False)
        shifted = [(top + rows, columns, values) for (rows, columns, values), top in entries]
        return tuple(map(jnp.concatenate, zip(*shifted, strict=True)))  # type: ignore[return-value]


@pytree
class SideBySide(_OfVectors):
    """The sum of operators that read separate stretches of the vector."""

    parts: tuple[Operator, ...]
    rows: int = static()
    size: int = static()

    def apply(self, x: Array) -> Array:
        return total(part.apply(x) for part in self.parts)

    def adjoint(self, y: Array) -> Array:
        return total(part.adjoint(y) for part in self.parts)

    def row_squares(self, weights: Array) -> Array:
        return total(part.row_squares(weights) for part in self.parts)

    def column_squares(self, weights: Array) -> Array:
        return total(part.column_squares(weights) for part in self.parts)


@pytree
class Predictor(SideBySide):
    """(w, b) -> matrix w + b, on their entries laid end to end, without a copy of the matrix."""

    @classmethod
    def of(cls, matrix: Any, shape: Shape, intercept: bool) -> "Predictor":
        """The map for a read matrix and w of this shape. Without an intercept there is no b."""
        count, outputs = math.prod(shape), shape[1:]
        size = count + intercept * math.prod(outputs)
        ones = Window(Dense(np.ones((matrix.shape[0], 1))), None, count, (1, *outputs), size)
        return cls((Window(matrix, None, 0, shape, size), ones)[: 1 + intercept], ones.rows, size)
