"""Vectors and matrices that are affine functions of CVXPY's parameters."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.pytrees import Data
from ..operators.matrices import Sparse
from .selections import Selection


@dataclasses.dataclass(frozen=True)
class _Linear:
    matrix: scipy.sparse.csr_array

    @functools.cached_property
    def _selection(self) -> Selection | None:
        """As a rule each entry comes from one of the parameter's, and gathering beats adding up."""
        counts, starts = np.diff(self.matrix.indptr), self.matrix.indptr[:-1]
        if counts.max() > 1:
            return None
        places = np.minimum(starts, self.matrix.nnz - 1)
        return Selection(self.matrix.indices[places], self.matrix.data[places] * counts)

    def __call__(self, vector: Data) -> Data:
        if not isinstance(vector, jax.Array):
            return (self.matrix @ vector).astype(vector.dtype)
        if self._selection:
            return self._selection(vector)
        listed = self.matrix.tocoo()
        values = listed.data.astype(vector.dtype)
        return Sparse(listed.row, listed.col, values, listed.shape).apply(vector)


@dataclasses.dataclass(frozen=True)
class Affine:
    """Each parameter has a map of its own, so what no batched one touches stays shared."""

    constant: np.ndarray
    maps: dict[int, _Linear]  # by the number of the cone program's parameter

    @classmethod
    def of(cls, tensor: Any, spans: Sequence[slice]) -> "Affine":
        """The tensor has a column for each entry of each parameter, and a last one for 1."""
        tensor = scipy.sparse.csc_array(tensor)
        parts = {number: tensor[:, span].tocsr() for number, span in enumerate(spans)}
        used = {number: _Linear(part) for number, part in parts.items() if part.count_nonzero()}
        return cls(tensor[:, [-1]].toarray().ravel(), used)

    def __call__(self, vectors: Sequence[Data], dtype: np.dtype) -> Data:
        parts = (own(vectors[number]) for number, own in self.maps.items())
        if self.maps and not self.constant.any():
            return functools.reduce(operator.add, parts)
        return sum(parts, self.constant.astype(dtype))


@dataclasses.dataclass(frozen=True)
class Entries:
    """The entries of a matrix that some value of the parameters can make non-zero."""

    rows: np.ndarray
    columns: np.ndarray
    tensor: scipy.sparse.csr_array  # with a row for each entry
    shape: tuple[int, int]

    @classmethod
    def of(cls, tensor: Any, shape: tuple[int, int]) -> "Entries":
        """CVXPY's tensor has a row for each position, by columns."""
        listed = scipy.sparse.coo_array(tensor)
        kept = listed.data != 0
        places, numbers = np.unique(listed.row[kept], return_inverse=True)
        entries = listed.data[kept], (numbers, listed.col[kept])
        columns, rows = np.divmod(places, max(shape[0], 1))
        return cls(
            rows, columns, scipy.sparse.csr_array(entries, (len(places), listed.shape[1])), shape
        )

    def times(self, change: Any, factors: Data = 1.0) -> "Entries":
        """With this change of the parameters' coordinates, and a factor on each entry."""
        tensor = (self.tensor @ change).multiply(np.reshape(factors, (-1, 1)))
        return dataclasses.replace(self, tensor=scipy.sparse.csr_array(tensor))

    @property
    def constants(self) -> np.ndarray:
        """The value of each, or NaN if it depends on a parameter."""
        varies = np.diff(self.tensor[:, :-1].indptr) > 0
        return np.where(varies, np.nan, self.tensor[:, [-1]].toarray().ravel())

    def block(self, rows: np.ndarray, columns: np.ndarray) -> "Entries":
        """Of the rows and the columns with these numbers, in this order."""
        numbers = [np.full(size, -1) for size in self.shape]
        numbers[0][rows], numbers[1][columns] = np.arange(len(rows)), np.arange(len(columns))
        down, across = numbers[0][self.rows], numbers[1][self.columns]
        kept = np.flatnonzero((down >= 0) & (across >= 0))
        return Entries(down[kept], across[kept], self.tensor[kept], (len(rows), len(columns)))

    def dense(self, spans: Sequence[slice]) -> "AffineMatrix":
        listed, places = self.tensor.tocoo(), self.rows * self.shape[1] + self.columns
        size = self.shape[0] * self.shape[1], listed.shape[1]
        tensor = scipy.sparse.coo_array((listed.data, (places[listed.row], listed.col)), size)
        return AffineMatrix(Affine.of(tensor, spans), self.shape, None)

    def matrix(self, spans: Sequence[slice]) -> "AffineMatrix":
        """Sparse if that is faster."""
        if not Sparse.pays(len(self.rows), self.shape):
            return self.dense(spans)
        return AffineMatrix(Affine.of(self.tensor, spans), self.shape, (self.rows, self.columns))


@dataclasses.dataclass(frozen=True)
class AffineMatrix:
    values: Affine
    shape: tuple[int, int]
    pattern: tuple[np.ndarray, np.ndarray] | None  # None if it is dense

    def __call__(self, vectors: Sequence[Data], dtype: np.dtype) -> Data:
        values = self.values(vectors, dtype)
        if self.pattern is None:
            return values.reshape(self.shape)
        return Sparse(*self.pattern, values, self.shape)
