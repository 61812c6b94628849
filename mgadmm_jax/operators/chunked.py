"""A sparse matrix laid out for thousands of products.

Adding each entry to its row is slow on a CPU, and an atomic operation on a GPU. So each row is cut
into chunks of one width. One kernel sums every chunk, and only those sums are scattered.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import is_traced, namespace
from ..base.device import tracing_for_numpy
from ..base.pytrees import Array, Tree, pytree, static
from .matrices import Sparse

FEWEST_ENTRIES = 10_000
WIDEST = 8
# The cost of scattering one sum, in entries.
SCATTER = 3


@pytree
class Chunked(Sparse):
    """Entry k of every chunk comes before entry k + 1 of any. Zeros fill the chunks up."""

    width: int = static()
    is_whole: bool = static()  # whether no row has a second chunk
    twin: "Chunked | None"  # the transpose, in chunks of its own

    def apply(self, x: Array) -> Array:
        return self._summed(x, squared=False) if self._serves(x) else super().apply(x)

    def row_squares(self, weights: Array) -> Array:
        if not self._serves(weights):
            return super().row_squares(weights)
        return self._summed(weights, squared=True)

    def _serves(self, x: Array) -> bool:
        return x.ndim == 1 and not tracing_for_numpy.value

    def _summed(self, x: Array, squared: bool) -> Array:
        values, columns = (jnp.reshape(a, (self.width, -1)) for a in (self.values, self.columns))
        # XLA would work out x anew for each entry that picks it, but it never repeats a division.
        # So x is divided by a vector, which it cannot see to be all ones.
        x = x / jnp.where(jnp.arange(len(x)) + columns[0, 0] < 0, 2, 1).astype(x.dtype)
        sums = 0
        for entries, own in zip(values, columns, strict=True):
            term = entries * x.at[own].get(mode="promise_in_bounds", wrap_negative_indices=False)
            sums += term * entries if squared else term  # XLA would store the entries' squares.
        return jax.ops.segment_sum(sums, self.rows[: values.shape[1]], self.shape[0])

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        """Short rows, such as the arcs of a network, add their few products directly."""
        if not self.is_whole or like.ndim > 1:
            return super().gram_matrix(weights, like)
        values, columns = (jnp.reshape(a, (self.width, -1)) for a in (self.values, self.columns))
        products = values[:, None] * values * weights[self.rows[: values.shape[1]]]
        return jnp.zeros((like.size,) * 2, like.dtype).at[columns[:, None], columns].add(products)

    def transposed(self) -> Sparse:
        return self.twin or super().transposed()


def in_chunks(tree: Tree) -> Tree:
    """The read data with each large sparse matrix in chunks, if its pattern is concrete."""

    def chunked(node: Tree) -> Tree:
        if type(node) is not Sparse or node.stored < FEWEST_ENTRIES:
            return node
        if is_traced((node.rows, node.columns)):
            return node
        return _chunked(node, _chunked(node.transposed(), None))

    return jax.tree.map(chunked, tree, is_leaf=lambda node: isinstance(node, Sparse))


def _chunked(matrix: Sparse, twin: Chunked | None) -> Chunked:
    rows, columns = np.asarray(matrix.rows), np.asarray(matrix.columns)
    lengths = np.bincount(rows, minlength=matrix.shape[0])
    width = min(range(1, WIDEST + 1), key=lambda w: np.sum(-(-lengths // w)) * (w + SCATTER))
    counts, ends = -(-lengths // width), np.cumsum(lengths)
    owners = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    earlier = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    places = (ends - lengths)[owners] + width * earlier + np.arange(width)[:, None]
    real = (places < ends[owners]).ravel()
    # A zero takes the position of its row's last entry, so the pattern stays as it is.
    entries = np.argsort(rows, kind="stable")[np.minimum(places, ends[owners] - 1).ravel()]
    values = namespace(matrix.values).where(real, matrix.values[entries], 0)
    is_whole = bool(counts.max() <= 1)
    return Chunked(rows[entries], columns[entries], values, matrix.shape, width, is_whole, twin)
