"""Rows of one entry as bounds on x, which cost a linearised step nothing."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import is_traced, namespace
from ..base.pytrees import Array, Data, epsilon, pytree
from ..operators.matrices import Dense, Sparse, forgive_rounding
from ..operators.operator import Operator
from ..prox.sets import Box

# Bounds that cross by less than this many machine precisions are taken to meet.
ROUNDING = 100


def single_entries(A: Operator, rows: int, size: int) -> Sparse:
    """The entries of A that are alone in their rows, as far as concrete data shows them."""
    found: tuple[Data, ...] = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
    if isinstance(A, Dense) and not is_traced(A) and not A.distributed:
        (short,) = np.nonzero(np.count_nonzero(matrix := np.asarray(A.matrix), axis=1) == 1)
        columns = np.nonzero(matrix[short])[1]
        found = short, columns, matrix[short, columns]
    elif isinstance(A, Sparse) and not is_traced(A):
        at, columns, values = map(np.asarray, A.triplets())
        alone = (values != 0) & (np.bincount(at[values != 0], minlength=rows)[at] == 1)
        found = at[alone], columns[alone], values[alone]
    elif A.diagonal is not None and not is_traced(A) and rows == size:
        (short,) = np.nonzero(values := np.broadcast_to(A.diagonal, size))
        found = short, short, values[short]
    return Sparse(found[0].astype(np.int32), found[1].astype(np.int32), found[2], (rows, size))


def rows_from(A: Operator, kept: np.ndarray, height: int, size: int) -> Operator | None:
    """These rows of a matrix of this height. A number beyond it gives a row of zeros."""
    if isinstance(A, Dense):
        xp = namespace(A.matrix)
        return Dense(xp.where((kept < height)[:, None], A.matrix[np.minimum(kept, height - 1)], 0))
    if not np.any(kept < height):
        return Dense(np.zeros((len(kept), size), np.float32))
    if not isinstance(A, Sparse) or is_traced((A.rows, A.columns)):
        return None
    numbers = np.full(height, -1, np.int32)
    numbers[kept[kept < height]] = np.flatnonzero(kept < height)
    rows = numbers[np.asarray(A.rows)]
    (own,) = np.nonzero(rows >= 0)
    return Sparse(rows[own], np.asarray(A.columns)[own], A.values[own], (len(kept), size))


@pytree
class BoundRows:
    """The way between all rows on the one hand, and the other rows with a box on the other.

    Two rows may give a variable bounds that cross, which no box can state. So the other rows
    get one more, of zeros, which is infeasible just then. Its number is the height of `moved`.
    """

    moved: Sparse  # the rows of one entry, under their own numbers
    kept: Data  # the numbers of the others

    def of_kept(self, vector: Array, extra: Data = 0) -> Array:
        """The entries of the other rows, with this one for the row of zeros."""
        vector = jnp.broadcast_to(vector, self.moved.shape[0])
        return jnp.append(vector, jnp.asarray(extra, vector.dtype))[self.kept]

    def split(self, A: Operator, lower: Array, upper: Array) -> tuple[Box, Box]:
        """The bounds on the other rows, which are those of A, and the bounds on x."""
        (low, high), _ = self._tightest(lower, upper)
        gap = jnp.max(_crossing(low, high))
        ends = self.of_kept(lower, -np.inf), self.of_kept(upper, jnp.where(gap > 0, -gap, np.inf))
        box = Box(*(forgive_rounding(A, end) for end in ends))
        return box, Box(low, jnp.where(high < low, low, high))

    def multipliers(self, lower: Array, upper: Array, z: Array, of_bounds: Array) -> Array:
        """Those of all rows. That of a bound goes to the first row that states it."""
        (low, high), sources = self._tightest(lower, upper)
        height, crossing = self.moved.shape[0], _crossing(low, high)
        whole = jnp.zeros(height + 1, z.dtype).at[self.kept].set(z)
        crossed = (jnp.arange(len(low)) == jnp.argmax(crossing)) * (crossing > 0) * whole[-1]
        rows, entries = jnp.append(self.moved.rows, height), jnp.append(self.moved.values, 1)
        for sign, bound, source in zip((-1, 1), (low, high), sources, strict=True):
            own = jnp.where((sign * of_bounds > 0) & jnp.isfinite(bound), of_bounds, 0)
            whole = whole.at[rows[source]].add((own + sign * crossed) / entries[source])
        return whole[:-1]

    def _tightest(self, lower: Array, upper: Array) -> tuple[list[Array], list[Array]]:
        """Each variable's two bounds, and the entries that they come from, or else their count."""
        rows, columns, values = jax.lax.stop_gradient(self.moved).triplets()
        first, second = (jnp.broadcast_to(end, self.moved.shape[0])[rows] for end in (lower, upper))
        count, size = len(values), self.moved.shape[1]
        bounds, sources = [], []
        for sign, ends in ((-1, (first, second)), (1, (second, first))):
            own = sign * jnp.where(values > 0, *ends) / values
            least = jax.ops.segment_min(jax.lax.stop_gradient(own), columns, size)
            numbers = jnp.where(own == least[columns], jnp.arange(count, dtype=np.int32), count)
            sources.append(jnp.minimum(jax.ops.segment_min(numbers, columns, size), count))
            bounds.append(sign * jnp.append(own, np.inf)[sources[-1]])
        return bounds, sources


def _crossing(low: Array, high: Array) -> Array:
    crosses = low - high > ROUNDING * epsilon(low) * abs(low)
    return jnp.where(crosses, low - high, 0)
