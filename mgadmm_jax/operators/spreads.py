"""Columns that are far from zero, such as a Unix time, and so nearly parallel to an intercept."""

import jax
import jax.numpy as jnp

from ..base.arrays import namespace
from ..base.pytrees import Data
from .matrices import Dense, Matrix, Sparse

# The relative spread below which a column counts as such, as a power of the machine precision.
FAR_SPREAD = 0.18
SAMPLED_ROWS = 64
FEW_ROWS = 16  # which will do for the size of a column
LEAST_ENTRIES = 4


def sampled_rows(table: Data, count: int = SAMPLED_ROWS) -> Data:
    stride = max(len(table) // count, 1)
    if isinstance(table, jax.Array):
        return jax.lax.slice_in_dim(table, 0, None, stride)
    return table[::stride]


def column_spreads(matrix: Matrix) -> Data:
    """How far each column's large entries differ, over their size. Zero if there are but few."""
    if isinstance(matrix, Sparse):
        sizes, columns, count = abs(matrix.values), matrix.columns, matrix.shape[1]
        top = jnp.zeros(count, sizes.dtype).at[columns].max(sizes)
        own = top[columns]
        large = 2 * sizes > own
        gaps = jnp.zeros_like(top).at[columns].max(large * (own - sizes))
        counts = jnp.zeros_like(top).at[columns].add(large.astype(sizes.dtype))
    else:
        assert isinstance(matrix, Dense)
        sizes = abs(matrix.matrix if matrix.distributed else sampled_rows(matrix.matrix))
        top = sizes.max(axis=0, initial=0)
        large = sizes > top / 2
        gaps = (large * (top - sizes)).max(axis=0, initial=0)
        counts = large.sum(axis=0, dtype=sizes.dtype)
    return (counts >= LEAST_ENTRIES) * gaps / namespace(top).where(top > 0, top, 1)
