"""The whole matrix F, and the copy of some of its columns that a round works on."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ..base.pytrees import epsilon
from ..operators.matrices import Dense, Matrix, Sparse
from ..operators.spreads import FEW_ROWS, SAMPLED_ROWS, column_spreads, sampled_rows

# Copies are made in blocks of about this many entries, which stay in the cache.
BLOCK = 2**17
LEAST_BLOCK_LENGTH = 256
# A copy of sparse columns with this share of entries is dense, in about twice the memory.
DENSE_FROM = 0.3
FEW_COLUMNS = 0.05  # Collecting this share of the columns takes as long as a product with all.


class Design:
    """F, as its transpose. Arrays beside it have a last axis for the outputs."""

    def __init__(self, matrix: Matrix, intercept: bool) -> None:
        self.samples, self.intercept = matrix.shape[0], intercept
        self.is_sparse = isinstance(matrix, Sparse)
        self._transposed: Any
        if isinstance(matrix, Sparse):
            self._transposed = matrix.transposed().to_scipy()
            sample, squares = _long_columns(self._transposed), self._transposed.power(2).mean(1)
        else:
            assert isinstance(matrix, Dense)
            whole = matrix.matrix
            self._transposed = (whole if whole.flags.forc else np.ascontiguousarray(whole)).T
            sample, few = sampled_rows(whole), sampled_rows(whole, FEW_ROWS)
            squares = np.einsum("ij,ij->j", few, few) / len(few)
        self.dtype = self._transposed.dtype
        typical = squares.mean() or 1
        # About the size of each column's entries.
        self.sizes = np.sqrt(np.append(np.where(squares > 0, squares, typical), [1] * intercept))
        first, last = abs(sample[0]), abs(sample[-1])
        suspects = (abs(first - last) < first / 100) | (first * last == 0)
        spreads = column_spreads(Dense(sample[:, suspects]))
        self.least_spread = float(spreads[spreads > 4 * epsilon(sample)].min(initial=1))

    def adjoint(self, slopes: np.ndarray) -> np.ndarray:
        """F' slopes, flat."""
        gradient = self._transposed @ slopes.astype(self.dtype, copy=False)
        return np.append(gradient, slopes.sum(axis=0)) if self.intercept else gradient.ravel()

    def has(self, on: "WorkingSet") -> bool:
        """Whether a dense F still has the columns that were copied. Its owner may edit it."""
        columns = on.columns[on.columns < len(self._transposed)]
        copies, total = on.rows[: len(columns)], len(self._transposed)
        if len(columns) < FEW_COLUMNS * total:
            return np.array_equal(self._transposed[columns], copies)
        mixture = np.zeros(total, self.dtype)
        mixture[columns] = (2 + np.cos(columns)) / self.sizes[columns]
        now, before = mixture @ self._transposed, mixture[columns] @ copies
        return bool(abs(now - before).max() <= 100 * epsilon(now) * abs(before).max())

    def rows_for(self, columns: np.ndarray, known: "WorkingSet | None") -> Any:
        """A row for each of these sorted columns. Dense ones are costly to collect again."""
        stored = columns < self._transposed.shape[0]
        if self.is_sparse:
            ones = scipy.sparse.csr_array(np.ones((np.sum(~stored), self.samples), self.dtype))
            own = scipy.sparse.vstack([self._transposed[columns[stored]], ones], format="csr")
            return own.toarray() if own.nnz > DENSE_FROM * len(columns) * self.samples else own
        rows = np.empty((len(columns), self.samples), self.dtype)
        held = np.zeros_like(stored)
        if known is not None and len(known.columns):
            places, held = positions(known.columns, columns)
            known.rows.take(places, axis=0, out=rows, mode="clip")
        rows[~stored], stored = 1, stored & ~held
        new = columns[stored]
        if self._transposed.flags.c_contiguous:
            for row, column in zip(np.flatnonzero(stored), new, strict=True):
                rows[row] = self._transposed[column]
        elif len(new):
            for part in _blocks(self.samples, len(new)):
                rows[stored, part] = self._transposed.T[part].take(new, axis=1).T
        return rows


@dataclasses.dataclass(frozen=True)
class WorkingSet:
    """Some entries of x, sorted, with the columns of F that they multiply."""

    entries: np.ndarray
    columns: np.ndarray
    rows: Any  # one for each column
    outputs: int

    @classmethod
    def of(
        cls, design: Design, entries: np.ndarray, outputs: int, last: "WorkingSet | None"
    ) -> "WorkingSet":
        columns = entries if outputs == 1 else np.unique(entries // outputs)
        same = last is not None and np.array_equal(last.columns, columns)
        return cls(entries, columns, last.rows if same else design.rows_for(columns, last), outputs)  # type: ignore[union-attr]

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the output of each entry."""
        columns, outputs = np.divmod(self.entries, self.outputs)
        return np.searchsorted(self.columns, columns), outputs

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.rows, np.ndarray)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """F x, of shape (m, outputs)."""
        if self.outputs == 1:
            return self._transposed @ x.astype(self.rows.dtype, copy=False)[:, None]
        table = np.zeros((len(self.columns), self.outputs), self.rows.dtype)
        table[self.places] = x
        return self._transposed @ table

    def adjoint(self, slopes: np.ndarray) -> np.ndarray:
        return self._of_entries(self.rows @ slopes)

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        return self._of_entries(self._squares @ weights)

    def weighted_rows(self, weights: np.ndarray, dtype: type) -> Iterator[Any]:
        """Each entry's column times its output's weights, as a row, for some samples at a time."""
        rows, outputs = self.places
        if self.is_sparse:
            own = self.rows[rows]
            data = own.data * weights[own.indices, np.repeat(outputs, np.diff(own.indptr))]
            yield scipy.sparse.csr_array((data.astype(dtype), own.indices, own.indptr), own.shape)
            return
        for part in _blocks(len(weights), len(rows)):
            own, factors = self.rows[:, part], weights[part].T
            if self.outputs > 1:
                own, factors = own[rows], factors[outputs]
            yield np.multiply(own, factors, out=np.empty(own.shape, dtype), casting="unsafe")

    @functools.cached_property
    def _transposed(self) -> Any:
        return self.rows.T

    @functools.cached_property
    def _squares(self) -> Any:
        return self.rows * self.rows

    def _of_entries(self, table: np.ndarray) -> np.ndarray:
        return table[:, 0] if self.outputs == 1 else table[self.places]


def positions(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each number stands in a sorted array that is not empty, and whether it is there."""
    places = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
    return places, known[places] == wanted


def _blocks(length: int, width: int) -> Iterator[slice]:
    step = max(BLOCK // width, LEAST_BLOCK_LENGTH, width)
    return (slice(first, first + step) for first in range(0, length, step))


def _long_columns(transposed: scipy.sparse.csr_array) -> np.ndarray:
    """The first entries of those columns that a sample of the rows would meet."""
    lengths = np.diff(transposed.indptr)
    (long,) = np.nonzero(lengths > transposed.shape[1] / SAMPLED_ROWS)
    steps = np.arange(SAMPLED_ROWS)[:, None]
    return transposed.data.take(transposed.indptr[long] + steps, mode="clip") * (
        steps < lengths[long]
    )
