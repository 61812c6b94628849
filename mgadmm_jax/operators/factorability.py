"""What a factorisation will cost, from the pattern of the matrix alone."""

import dataclasses
import math

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.device import Profile
from ..base.pytrees import Data

# Bounds on the estimated multiplications of one factorisation: in all, and for each non-zero.
ALWAYS_CHEAP = 2e8
CHEAP_PER_ENTRY = 500
AFFORDABLE_PER_ENTRY = 3e4
# A minimum-degree ordering needs from 2 to 8 times fewer than the bound, on most public problems.
BOUND_EXCESS = 4
# The rest of a factorisation and its solves, in multiplications for each non-zero.
OVERHEAD = 100
# The highest degree that each round eliminates. They end early once the graph has grown this much.
PEELED_DEGREES = (8,) * 3 + (16,) * 3 + (32,) * 4 + (64,) * 5
MOST_FILL = 2
# Up to this order a dense factorisation takes about a second, whatever the data's storage.
ALWAYS_FACTORISED = 1200
LARGEST_FACTORISED = 8000


def dense_factor_pays(order: int, stored: int, profile: Profile) -> bool:
    """Whether a factor of this order pays, for data whose products read so many numbers."""
    if profile.factorise is not None:
        return profile.factorise and order <= LARGEST_FACTORISED
    return order <= ALWAYS_FACTORISED or (order <= LARGEST_FACTORISED and order**2 <= 2 * stored)


@dataclasses.dataclass(frozen=True)
class SparseWork:
    """The forecast for an affordable sparse factor."""

    multiplications: float  # a power of two, so that like patterns share their programs
    is_cheap: bool  # enough to be made for each sigma, and used in each iteration


def sparse_work(matrix: Data, insist: bool | None = None) -> SparseWork | None:
    """The forecast for a symmetric matrix. None if that is too much, unless told to `insist`."""
    work = 0.0 if insist or matrix.shape[0] <= ALWAYS_FACTORISED else _multiplications(matrix)
    if work > max(ALWAYS_CHEAP, AFFORDABLE_PER_ENTRY * matrix.nnz):
        return None
    is_cheap = bool(work <= max(ALWAYS_CHEAP, CHEAP_PER_ENTRY * matrix.nnz))
    return SparseWork(2.0 ** round(math.log2(work + OVERHEAD * max(matrix.nnz, 1))), is_cheap)


def _multiplications(matrix: Data) -> float:
    """Nodes of low degree are eliminated first, as a minimum-degree ordering would do.

    The rest is judged by its envelope in the reverse Cuthill-McKee order, with dense rows last.
    """
    graph = scipy.sparse.csr_array(matrix != 0)
    entries, work = graph.nnz, 0.0
    for highest in PEELED_DEGREES:
        if 0 < graph.nnz <= MOST_FILL * entries:
            graph, degrees = _eliminate_low_degrees(graph, highest)
            work += np.sum(degrees.astype(float) ** 2)
    dense = np.diff(graph.indptr) > 10 * np.sqrt(graph.shape[0])
    graph = graph[~dense][:, ~dense]
    work += float(dense.sum()) ** 3 / 3
    if graph.shape[0]:
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        graph = (graph + scipy.sparse.eye_array(len(order), dtype=bool)).tocsr()[order][:, order]
        first = np.minimum.reduceat(graph.indices, graph.indptr[:-1])
        heights = np.cumsum(np.bincount(first, minlength=len(order)) - 1) + dense.sum()
        work += np.sum(heights.astype(float) ** 2)
    return work / BOUND_EXCESS


def is_positive_definite(matrix: Data) -> np.bool_:
    """Whether all pivots of the LDL' factorisation are positive."""
    try:
        pivots = qdldl.Solver(scipy.sparse.csc_matrix(matrix)).factors()[1]
    except RuntimeError:
        return np.False_
    return np.all(pivots > 0)


def _eliminate_low_degrees(graph: scipy.sparse.csr_array, highest: int) -> tuple[Data, np.ndarray]:
    """Remove nodes of a degree below all their neighbours', and join those. Also the degrees."""
    graph = (graph + scipy.sparse.eye_array(graph.shape[0], dtype=bool)).tocsr()
    degrees = np.diff(graph.indptr)
    rank = degrees + np.random.default_rng(0).random(len(degrees))
    chosen = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank
    chosen &= degrees <= max(highest, 2 * degrees.min())
    rest = graph[~chosen]
    links = rest[:, chosen]
    return (rest[:, ~chosen] + links @ links.T).tocsr(), degrees[chosen]
