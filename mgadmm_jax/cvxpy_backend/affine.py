"""The data of a cone program as affine functions of CVXPY's parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from ..base.arrays import namespace
from ..base.pytrees import Data
from ..models import Conic
from ..operators.matrices import Sparse
from .selections import lowered
from .solver import cones_of


@dataclasses.dataclass(frozen=True)
class Affine:
    """Each parameter has a matrix of its own, so what no batched one touches stays shared."""

    constant: np.ndarray
    matrices: dict[int, scipy.sparse.coo_array]  # by the number of the cone program's parameter

    @classmethod
    def of(cls, tensor: Any, spans: Sequence[slice]) -> "Affine":
        """The tensor has a column for each entry of each parameter, and a last one for 1."""
        tensor = scipy.sparse.csc_array(tensor)
        matrices = {number: tensor[:, span].tocoo() for number, span in enumerate(spans)}
        used = {number: matrix for number, matrix in matrices.items() if matrix.nnz}
        return cls(tensor[:, [-1]].toarray().ravel(), used)

    def __call__(self, vectors: Sequence[Data], dtype: np.dtype) -> Data:
        found = self.constant.astype(dtype)
        for number, matrix in self.matrices.items():
            own = Sparse(matrix.row, matrix.col, matrix.data.astype(dtype), matrix.shape)
            vector = vectors[number]
            found = found + (
                own.apply(vector) if isinstance(vector, jax.Array) else own.to_scipy() @ vector
            )
        return found


@dataclasses.dataclass(frozen=True)
class AffineMatrix:
    """With every entry that some value of the parameters can make non-zero."""

    rows: np.ndarray
    columns: np.ndarray
    values: Affine
    shape: tuple[int, int]

    @classmethod
    def of(cls, tensor: Any, spans: Sequence[slice], shape: tuple[int, int]) -> "AffineMatrix":
        """The tensor has a row for each entry, by columns. Those beyond this shape are left out."""
        listed = scipy.sparse.coo_array(tensor)
        kept = (listed.data != 0) & (listed.row < shape[0] * shape[1])
        places, numbers = np.unique(listed.row[kept], return_inverse=True)
        entries = listed.data[kept], (numbers, listed.col[kept])
        values = Affine.of(scipy.sparse.coo_array(entries, (len(places), tensor.shape[1])), spans)
        columns, rows = np.divmod(places, max(shape[0], 1))
        return cls(rows, columns, values, shape)

    def __call__(self, vectors: Sequence[Data], dtype: np.dtype) -> Sparse:
        return Sparse(self.rows, self.columns, self.values(vectors, dtype), self.shape)


class ParametricProgram:
    """Read once. Nothing calls CVXPY afterwards."""

    def __init__(self, chain: Any, program: Any, parameters: Sequence[Any]) -> None:
        self._sources, spans = [], []
        for number, parameter in enumerate(parameters):
            for (key, is_logarithm), selection in lowered(chain, parameter).items():
                if (start := program.param_id_to_col.get(key)) is not None:
                    self._sources.append((number, is_logarithm, selection))
                    spans.append(slice(start, start + selection.places.size))
        if sum(span.stop - span.start for span in spans) != program.total_param_size:
            raise ValueError("the cone program that CVXPY makes has parameters of unknown origin")
        columns = program.x.size
        rows, tensor = program.A.shape[0] // (columns + 1), scipy.sparse.coo_array(program.A)
        last = tensor.row >= rows * columns
        right = tensor.data[last], (tensor.row[last] - rows * columns, tensor.col[last])
        costs = scipy.sparse.csr_array(program.q)
        self._q, self._offset = (Affine.of(part, spans) for part in (costs[:-1], costs[-1:]))
        self._A = AffineMatrix.of(-tensor, spans, (rows, columns))
        self._b = Affine.of(scipy.sparse.coo_array(right, (rows, tensor.shape[1])), spans)
        self._P = None if program.P is None else AffineMatrix.of(program.P, spans, (columns,) * 2)
        self._cones = cones_of(program.cone_dims)

    def __call__(self, values: Sequence[Data], dtype: np.dtype) -> tuple[Conic, Data]:
        """The model, and the constant in its objective."""
        vectors = []
        for number, is_logarithm, selection in self._sources:
            vector = selection(values[number].ravel())
            vectors.append(namespace(vector).log(vector) if is_logarithm else vector)
        P = self._P(vectors, dtype) if self._P and len(self._P.rows) else None
        q, b, offset = (own(vectors, dtype) for own in (self._q, self._b, self._offset))
        return Conic(P, q, self._A(vectors, dtype), b, self._cones), offset[0]
