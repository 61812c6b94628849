"""The entries of a structured operator as a sparse matrix, for a factorisation."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import is_traced, namespace
from ..base.pytrees import Array, Data, Shape, pytree, static
from .factorability import SparseWork, sparse_work
from .functions import MatrixFree
from .grids import Filter, Gradient
from .matrices import Dense, Sparse
from .operator import AroundOperator, Operator, Triplets
from .probing import probed_matrix
from .stacked import SideBySide, Stack, Window
from .structured import NoRows, RowsScaled

MOST_ENTRIES = 5_000_000
# A sparse factor bears this many dense rows or columns.
MOST_DENSE_LINES = 64


def sparse_form(operator: Operator, shape: Shape) -> Sparse | None:
    """The matrix on flattened arrays of an operator just read, with a concrete pattern."""
    size, index = math.prod(shape), np.arange(math.prod(shape), dtype=np.int32)
    match operator:
        case _ if (entries := operator.diagonal) is not None:
            values = namespace(entries).broadcast_to(entries, shape).ravel()
            return Sparse(index, index, values, (size, size))
        case NoRows():
            return joined([], (0, size))
        case Sparse() if len(shape) == 1 and not is_traced((operator.rows, operator.columns)):
            return operator
        case Dense() if len(shape) == 1 and min(operator.shape) <= MOST_DENSE_LINES:
            rows, columns = np.indices(operator.shape, np.int32).reshape(2, -1)
            return Sparse(rows, columns, operator.matrix.ravel(), operator.shape)
        case Gradient():
            return _differences(index.reshape(shape))
        case Filter() if size * operator.kernel.size <= MOST_ENTRIES:
            return _circulant(operator.kernel, index.reshape(shape))
        case MatrixFree():
            return probed_matrix(operator.fn.function, shape)
        case Window() if (inner := sparse_form(operator.operator, operator.shape)) is not None:
            factor = 1 if operator.factor is None else operator.factor
            return joined([shifted(inner, 0, operator.start, factor)], (operator.rows, size))
        case RowsScaled() if (inner := sparse_form(operator.operator, shape)) is not None:
            xp, image = namespace(operator.factors), operator.image(shape)
            factors = xp.broadcast_to(operator.factors, image).ravel()[inner.rows]
            return joined([shifted(inner, 0, 0, factors)], inner.shape)
        case Stack() | SideBySide():
            parts, top = [], 0
            for part in operator.parts:
                if (inner := sparse_form(part, shape)) is None:
                    return None
                parts.append(shifted(inner, top, 0))
                top += inner.shape[0] * isinstance(operator, Stack)
            return joined(parts, (operator.rows, size))
    return None


def saddle_work(
    H: Operator, rows: Sequence[Operator], size: int, insist: bool | None
) -> SparseWork | None:
    """`sparse_work` of [[H, A'], [A, I]], for these `rows` of A: matrices and diagonals."""

    def pattern(part: Operator) -> scipy.sparse.sparray:
        if isinstance(part, Dense):
            return scipy.sparse.coo_array(np.ones(part.shape, bool))
        if not isinstance(part, Sparse):
            return scipy.sparse.eye_array(size, dtype=bool)
        places = np.asarray(part.rows), np.asarray(part.columns)
        return scipy.sparse.coo_array((np.ones(part.stored, bool), places), part.shape)

    if is_traced([(part.rows, part.columns) for part in (H, *rows) if isinstance(part, Sparse)]):
        return None
    A = scipy.sparse.vstack([pattern(part) for part in rows])
    return sparse_work(scipy.sparse.block_array([[pattern(H), A.T], [A, None]]), insist)


def shifted(matrix: Sparse, down: int, right: int, factor: Data = 1) -> Triplets:
    return matrix.rows + down, matrix.columns + right, factor * matrix.values


def joined(parts: Sequence[Triplets], shape: tuple[int, int]) -> Sparse:
    """The matrix with all these entries. No derivative passes through it."""
    none = np.zeros(0, np.int32)
    rows, columns, values = zip((none, none, np.zeros(0, np.float32)), *parts, strict=True)
    entries: Any = namespace(*values).concatenate(values)
    entries = jax.lax.stop_gradient(entries) if is_traced(entries) else entries
    return Sparse(np.concatenate(rows), np.concatenate(columns), entries, shape)


def _differences(index: np.ndarray) -> Sparse:
    parts = []
    for axis in range(index.ndim):
        here, ahead = (np.delete(index, end, axis).ravel() for end in (-1, 0))
        ones, rows = np.ones(here.size), here + axis * index.size
        parts += [(rows, here, -ones), (rows, ahead, ones)]
    return joined(parts, (index.ndim * index.size, index.size))


def _circulant(kernel: Data, index: np.ndarray) -> Sparse:
    axes = tuple(range(index.ndim))
    columns = np.stack([np.roll(index, by, axes).ravel() for by in np.ndindex(kernel.shape)])
    values = namespace(kernel).repeat(kernel.ravel(), index.size)
    rows = np.tile(index.ravel(), kernel.size)
    return joined([(rows, columns.ravel(), values)], (index.size, index.size))


@pytree
class WithEntries(AroundOperator):
    """An operator that still makes its own products, which are faster than its matrix's."""

    operator: Operator
    matrix: Sparse
    shape: Shape = static()

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y)

    @property
    def stored(self) -> int:
        return self.matrix.stored

    def triplets(self) -> Triplets:
        return self.matrix.triplets()

    def row_squares(self, weights: Array) -> Array:
        return self.matrix.row_squares(weights.ravel()).reshape(self.image(self.shape))

    def column_squares(self, weights: Array) -> Array:
        return self.matrix.column_squares(weights.ravel()).reshape(self.shape)
