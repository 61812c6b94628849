"""Operators whose entries are stored: dense and sparse matrices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from ..base.arrays import is_sparse, is_traced, namespace
from ..base.device import Profile, host_or_else, may_be_sharded
from ..base.pytrees import (
    Array,
    Data,
    Shape,
    Tree,
    diagonal_of,
    epsilon,
    pytree,
    static,
    stored_by_rows,
)
from ..base.reader import Reader
from .operator import Operator, Triplets
from .sparse_product import sparse_product

# A dense product beats a sparse one from this density on, and always on small matrices.
DENSE_FROM_DENSITY = 0.05
DENSE_UP_TO_ENTRIES = 20_000

# A product with the squared matrix serves a whole batch at once, but stores a second matrix.
SQUARED_UP_TO = 2**18


class Matrix(Operator):
    """An m x n matrix. It acts on vectors of length n, or on each column of an n x k matrix."""

    shape: tuple[int, int]

    def domain(self, image: Shape | None) -> Shape:
        return (self.shape[1], *(image or ())[1:])

    def image(self, domain: Shape) -> Shape | None:
        fits = len(domain) in (1, 2) and domain[0] == self.shape[1]
        return (self.shape[0], *domain[1:]) if fits else None


@pytree
class Dense(Matrix):
    """x -> matrix @ x, for an (m, n) array. A bare array means the same.

    >>> Dense([[1.0, 2.0]]).apply(jnp.ones(2)).tolist()
    [3.0]
    """

    matrix: Data
    _sharded: bool = static(default=False, repr=False)

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return np.shape(self.matrix)  # type: ignore[return-value]

    def checked(self, reader: Reader, name: str) -> "Dense":
        matrix = reader.array(name, self.matrix)
        if matrix.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}")
        if is_traced(matrix):
            return Dense(matrix, may_be_sharded(matrix))
        return Dense(matrix, isinstance(matrix, jax.Array) and not matrix.is_fully_replicated)

    def apply(self, x: Array) -> Array:
        if x.ndim == 1:  # With x first, `vmap` keeps the batch as the first axis.
            return jnp.tensordot(x, jnp.asarray(self.matrix), (0, 1), precision="highest")
        return jnp.matmul(jnp.asarray(self.matrix), x, precision="highest")

    def adjoint(self, y: Array) -> Array:
        # Contracting the rows directly: a transposed matrix is several times slower in a loop.
        return jnp.tensordot(y, jnp.asarray(self.matrix), (0, 0), precision="highest").T

    @property
    def stored(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def distributed(self) -> bool:
        return self._sharded

    def triplets(self) -> Triplets:
        rows, columns = jnp.indices(self.shape, jnp.int32).reshape(2, -1)
        return rows, columns, self.matrix.ravel()

    def row_squares(self, weights: Array) -> Array:
        if self.matrix.size <= SQUARED_UP_TO:
            return Dense(self.matrix**2).apply(weights)
        entries = _trailing(self.matrix, weights.ndim - 1)
        return jnp.sum(entries * weights[None] * entries, axis=1)  # XLA would store the squares.

    def column_squares(self, weights: Array) -> Array:
        if self.matrix.size <= SQUARED_UP_TO:
            return Dense(self.matrix**2).adjoint(weights)
        entries = _trailing(self.matrix, weights.ndim - 1)
        return jnp.sum(entries * weights[:, None] * entries, axis=0)

    def main_diagonal(self, like: Array) -> Array:
        return jnp.broadcast_to(_trailing(diagonal_of(self.matrix), like.ndim - 1), like.shape)

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        if like.ndim > 1:
            return super().gram_matrix(weights, like)
        if self.matrix.size <= SQUARED_UP_TO:
            return stored_by_rows(self.matrix.T * weights) @ self.matrix
        # Under `vmap`, XLA fails to compile the first form for a GPU.
        return host_or_else(
            lambda: jnp.tensordot(self.matrix * jnp.reshape(weights, (-1, 1)), self.matrix, (0, 0)),
            lambda: (self.matrix.T * weights) @ self.matrix,
        )

    def as_array(self) -> Array:
        return self.matrix


@pytree
class Sparse(Matrix):
    """The (m, n) matrix with `values[k]` at `(rows[k], columns[k])`. Repeated positions add up.

    A SciPy or JAX sparse matrix means the same. Use this class to `vmap` or differentiate with
    respect to the values of a fixed pattern.

    >>> Sparse([0, 1], [1, 0], [2.0, 3.0], (2, 2)).apply(jnp.array([1.0, 10.0])).tolist()
    [20.0, 3.0]
    """

    rows: Data
    columns: Data
    values: Data
    shape: tuple[int, int] = static()

    def checked(self, reader: Reader, name: str) -> "Sparse":
        values = reader.array(f"the stored values of {name}", self.values)
        indices = []
        for given, size in zip((self.rows, self.columns), self.shape, strict=True):
            index = given if is_traced(given) else np.asarray(given)
            if index.shape != values.shape or (index.size and index.dtype.kind not in "iu"):
                raise ValueError(f"{name} needs one integer row and column for each value")
            reader.require((index >= 0) & (index < size), f"{name} has an index out of range")
            indices.append(index.astype(np.int32, copy=False))
        return Sparse(indices[0], indices[1], values, (int(self.shape[0]), int(self.shape[1])))

    def apply(self, x: Array) -> Array:
        return sparse_product(self.values, self.rows, self.columns, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self.transposed().apply(y)

    def transposed(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values, self.shape[::-1])

    @property
    def stored(self) -> int:
        return len(self.values)

    def triplets(self) -> Triplets:
        return self.rows, self.columns, self.values

    def row_squares(self, weights: Array) -> Array:
        return dataclasses.replace(self, values=self.values**2).apply(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.transposed().row_squares(weights)

    def main_diagonal(self, like: Array) -> Array:
        on_diagonal = jnp.where(self.rows == self.columns, self.values, 0)
        return dataclasses.replace(self, values=on_diagonal).apply(jnp.ones_like(like))

    def to_scipy(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), self.shape)

    def to_dense(self) -> Dense:
        if isinstance(self.values, np.ndarray) and not is_traced(self):
            return Dense(self.to_scipy().toarray())
        empty = jnp.zeros(self.shape, self.values.dtype)
        return Dense(empty.at[self.rows, self.columns].add(self.values))

    @staticmethod
    def pays(stored: int, shape: tuple[int, int]) -> bool:
        """Whether a matrix with this many non-zeros is faster sparse than dense."""
        entries = shape[0] * shape[1]
        return entries > DENSE_UP_TO_ENTRIES and stored < DENSE_FROM_DENSITY * entries

    @property
    def faster_dense(self) -> bool:
        return not self.pays(self.stored, self.shape)


def product_cost(maps: Tree, profile: Profile) -> float:
    """The cost of a product with each map, and of one with its adjoint."""
    parts = jax.tree.leaves(maps, is_leaf=lambda node: isinstance(node, Sparse))
    return 2 * sum(
        profile.gather * A.stored if isinstance(A, Sparse) else np.size(A) for A in parts
    )


def as_matrix(value: Data) -> Dense | Sparse:
    """A dense or sparse matrix as an operator, still unread. The caller's object is left alone."""
    if not is_sparse(value):
        return Dense(value)
    if len(value.shape) != 2:
        raise ValueError(f"a sparse operator must be a matrix, but has shape {value.shape}")
    if scipy.sparse.issparse(value):
        # Duplicates are summed in floating point, since small integers would overflow.
        kept = value.dtype if value.dtype.kind in "fc" else np.float64
        if not (value.format == "csr" and value.dtype == kept and _is_canonical(value)):
            listed = scipy.sparse.coo_array(value)
            value = scipy.sparse.csr_array((listed.data.astype(kept), listed.coords), value.shape)
        listed = value.tocoo(copy=False)
        return Sparse(listed.row, listed.col, listed.data, value.shape)
    listed = value.to_bcoo() if isinstance(value, jax_sparse.BCSR) else value
    if not isinstance(listed, jax_sparse.BCOO) or listed.n_batch or listed.n_dense:
        return Dense(value)
    indices = listed.indices if is_traced(listed.indices) else np.asarray(listed.indices)
    # BCOO pads with indices that are out of range.
    real = (indices[:, 0] < value.shape[0]) & (indices[:, 1] < value.shape[1])
    return Sparse(indices[:, 0] * real, indices[:, 1] * real, listed.data * real, value.shape)


def _is_canonical(matrix: Data) -> bool:
    """Asked of a twin, since SciPy stores the answer in the object, where it can go stale."""
    parts = matrix.data, matrix.indices, matrix.indptr
    return scipy.sparse.csr_array(parts, matrix.shape).has_canonical_format


def forgive_rounding(A: Operator, bound: Data) -> Data:
    """The bound, but zero where it is rounding on a zero row, which has no scale of its own."""
    xp = namespace(bound)
    tiny = (bound != 0) & (abs(bound) < 100 * epsilon(bound))
    if not A.stored or (xp is np and not tiny.any()):
        return bound
    if isinstance(A, Sparse) and not is_traced(A):
        void = abs(A.to_scipy()).sum(axis=1) == 0
    elif isinstance(A, Dense):
        void = ~A.matrix.any(axis=1)
    else:
        void = A.row_squares(jnp.ones(A.domain(None), bound.dtype)) == 0
    return namespace(bound, void).where(tiny & void, 0, bound)


def _trailing(array: Array, count: int) -> Array:
    return array.reshape(array.shape + (1,) * count)
