"""Linear maps of symmetric matrices, whose blocks are flattened and laid end to end."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..base.arrays import as_array, is_sparse, is_traced, namespace
from ..base.pytrees import Array, Data, Shape, pytree, static, total
from ..base.reader import Reader
from .matrices import Dense, Matrix, Sparse, as_matrix
from .operator import Operator, SelfAdjoint
from .structured import read_operator


def split_blocks(flat: Array, orders: Sequence[int]) -> tuple[Array, ...]:
    """The square blocks that a vector holds."""
    edges = itertools.pairwise([0, *itertools.accumulate(order**2 for order in orders)])
    return tuple(flat[a:b].reshape(n, n) for (a, b), n in zip(edges, orders, strict=True))


def join_blocks(blocks: Sequence[Data]) -> Data:
    return namespace(*blocks).concatenate([block.ravel() for block in blocks])


def _symmetric(matrix: Array, order: int, shape: Shape) -> Array:
    square = matrix.reshape(order, order)
    return ((square + square.T) / 2).reshape(shape)


def block_domain(name: str, operator: Operator, order: int) -> Shape:
    """Whether an operator takes a block flattened or as a matrix."""
    own = operator.domain(None)
    for shape in ((order**2,), (order, order)):
        if (own != (order, order) or shape == own) and operator.image(shape) is not None:
            return shape
    raise ValueError(f"{name} acts on shape {own}, but the matrix has shape {(order, order)}")


@pytree
class _SideBySide(Operator):
    """(X_1, ..., X_k) -> sum_j A_j X_j, for operators whose entries are not at hand."""

    parts: tuple[Operator, ...]
    orders: tuple[int, ...] = static()
    domains: tuple[Shape, ...] = static()

    def apply(self, x: Array) -> Array:
        blocks = zip(self.parts, split_blocks(x, self.orders), self.domains, strict=True)
        return total(A.apply(_symmetric(X, len(X), shape)) for A, X, shape in blocks)

    def adjoint(self, y: Array) -> Array:
        pairs = zip(self.parts, self.orders, strict=True)
        return join_blocks([_symmetric(A.adjoint(y), n, (n, n)) for A, n in pairs])

    def domain(self, image: Shape | None) -> Shape:
        return (sum(order**2 for order in self.orders),)

    def image(self, domain: Shape) -> Shape | None:
        return self.parts[0].image(self.domains[0])


@pytree
class BlockDiagonal(SelfAdjoint):
    """(X_1, ..., X_k) -> (Q_1 X_1, ..., Q_k X_k), for self-adjoint Q_j on symmetric matrices."""

    parts: tuple[Operator, ...]
    orders: tuple[int, ...] = static()
    domains: tuple[Shape, ...] = static()

    def _each(self, method: str, x: Array) -> Array:
        blocks = zip(self.parts, split_blocks(x, self.orders), self.domains, strict=True)
        return join_blocks(
            [
                _symmetric(getattr(Q, method)(_symmetric(X, len(X), shape)), len(X), X.shape)
                for Q, X, shape in blocks
            ]
        )

    def apply(self, x: Array) -> Array:
        return self._each("apply", x)

    @property
    def diagonal(self) -> Data | None:
        if any(part.diagonal is None for part in self.parts):
            return None
        return self.apply(jnp.ones(sum(n * n for n in self.orders), self.parts[0].diagonal.dtype))

    def main_diagonal(self, like: Array) -> Array:
        return self._each("main_diagonal", like)


@pytree
class Combination(Operator):
    """y -> factor * sum_i y_i A_i, the adjoint of the equations <A_i, X> = b_i."""

    equations: Operator
    shape: Shape = static()
    disjoint: bool = static()  # no two A_i share an entry
    factor: Data = None

    def _scaled(self, entries: Array, power: int = 1) -> Array:
        return entries if self.factor is None else self.factor**power * entries

    def apply(self, x: Array) -> Array:
        return self._scaled(self.equations.adjoint(x).reshape(self.shape))

    def adjoint(self, y: Array) -> Array:
        return self.equations.apply(self._scaled(y).ravel())

    def domain(self, image: Shape | None) -> Shape | None:
        return self.equations.image((math.prod(self.shape),))

    def image(self, domain: Shape) -> Shape:
        return self.shape

    @property
    def orthogonal(self) -> bool:
        return self.disjoint

    def row_squares(self, weights: Array) -> Array:
        return self._scaled(self.equations.column_squares(weights).reshape(self.shape), 2)

    def column_squares(self, weights: Array) -> Array:
        return self.equations.row_squares(self._scaled(weights, 2).ravel())


def read_equations(
    reader: Reader, given: dict[str, Data], orders: Sequence[int], count: int, shape: Shape
) -> Combination:
    """Read the matrices A_i of each block. Only their symmetric parts count."""
    parts, domains = [], []
    for (name, value), order in zip(given.items(), orders, strict=True):
        if not (isinstance(value, Operator) or is_sparse(value) or callable(value)):
            value = as_array(name, value)
            if value.shape not in ((count, order, order), (count, order**2)):
                wanted = count, order, order
                raise ValueError(f"{name} has shape {value.shape}, but {wanted} is needed")
            value = value.reshape(count, order**2)
        part = read_operator(reader, name, value, densify=False)
        domain = block_domain(name, part, order)
        if part.image(domain) != (count,):
            raise ValueError(f"{name} gives shape {part.image(domain)}, but b has {count} entries")
        parts.append(part)
        domains.append(domain)
    if not all(isinstance(part, Matrix) for part in parts):
        return Combination(_SideBySide(tuple(parts), tuple(orders), tuple(domains)), shape, False)
    if all(isinstance(part, Dense) for part in parts):
        stacks = [A.matrix.reshape(count, n, n) for A, n in zip(parts, orders, strict=True)]  # type: ignore[attr-defined]
        halves = [(A + A.transpose(0, 2, 1)).reshape(count, A.shape[1] ** 2) / 2 for A in stacks]
        return Combination(Dense(namespace(*halves).concatenate(halves, axis=1)), shape, False)
    merged = _merged(parts, orders, count)
    if is_traced(merged):
        return Combination(merged, shape, False)
    merged = as_matrix(merged.to_scipy()).checked(reader, "A")  # type: ignore[assignment]
    return Combination(merged, shape, len(np.unique(merged.columns)) == merged.stored)


def _merged(parts: Sequence[Operator], orders: Sequence[int], count: int) -> Sparse:
    triplets, offset = [], 0
    for part, order in zip(parts, orders, strict=True):
        rows, columns, values = part.triplets()
        for position in (columns, columns % order * order + columns // order):
            triplets.append((rows, offset + position, values / 2))
        offset += order**2
    rows, columns, values = (join_blocks(part) for part in zip(*triplets, strict=True))
    return Sparse(rows, columns, values, (count, offset))
