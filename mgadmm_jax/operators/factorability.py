"""Whether a sparse symmetric matrix can be factorised at a cost in proportion to its size."""

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.pytrees import Data

# Bounds on the estimated multiplications of one factorisation: in all, and for each non-zero.
ALWAYS_AFFORDABLE = 2e9
AFFORDABLE_PER_ENTRY = 1e5
PEELING_ROUNDS = 8
# Up to this order a dense factorisation takes about a second, whatever the data's storage.
ALWAYS_FACTORISED = 1200
LARGEST_FACTORISED = 8000


def dense_factor_pays(order: int, stored: int) -> bool:
    """Whether a factor of this order pays, for data whose products read so many numbers."""
    return order <= ALWAYS_FACTORISED or (order <= LARGEST_FACTORISED and order**2 <= 2 * stored)


def affordable(matrix: Data) -> bool:
    """Estimate the work of a factorisation from the pattern, without doing it.

    Nodes of low degree are eliminated first, as a minimum-degree ordering would. The rest is
    bounded by its envelope in the reverse Cuthill-McKee order, with dense rows placed last.
    """
    if matrix.shape[0] ** 3 / 3 <= ALWAYS_AFFORDABLE:
        return True
    graph = scipy.sparse.csr_array(matrix != 0)
    for _ in range(PEELING_ROUNDS):
        graph = _eliminate_low_degrees(graph)
    dense = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    graph = graph[~dense][:, ~dense]
    work = float(dense.sum()) ** 3 / 3
    if graph.shape[0]:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        graph = (graph + scipy.sparse.eye_array(len(order), dtype=bool)).tocsr()[order][:, order]
        first = np.minimum.reduceat(graph.indices, graph.indptr[:-1])
        heights = np.cumsum(np.bincount(first, minlength=len(order)) - 1) + dense.sum()
        work += np.sum(heights.astype(float) ** 2)
    return work <= max(ALWAYS_AFFORDABLE, AFFORDABLE_PER_ENTRY * matrix.nnz)


def is_positive_definite(matrix: Data) -> np.bool_:
    """Whether all pivots of the LDL' factorisation are positive."""
    try:
        pivots = qdldl.Solver(scipy.sparse.csc_matrix(matrix)).factors()[1]
    except RuntimeError:
        return np.False_
    return np.all(pivots > 0)


def _eliminate_low_degrees(graph: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Remove nodes whose degree is low and below all their neighbours', and join those."""
    size = graph.shape[0]
    if size == 0:
        return graph
    graph = (graph + scipy.sparse.eye_array(size, dtype=bool)).tocsr()
    degrees = np.diff(graph.indptr)
    rank = degrees + np.random.default_rng(0).random(size)
    chosen = (degrees <= 8) & (np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank)
    links = graph[~chosen][:, chosen]
    return (graph[~chosen][:, ~chosen] + links @ links.T).tocsr()
