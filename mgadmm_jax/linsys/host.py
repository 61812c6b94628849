"""The host's side of a sparse solve: qdldl, and a cache of its factors."""

import collections
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
import scipy.sparse.linalg

from ..base.pytrees import Data

PATTERNS_KEPT = 4
LARGEST_SPARE = 500_000  # entries
# Refinement ends at the first relative correction. Beyond the second, the factor is unstable.
SETTLED = 1e-11
UNSTABLE = 1e-4
PIVOT_THRESHOLD = 1e-3
# Pivoting fills in, and takes ten times as long, so it is for factors of up to this many entries.
LARGEST_PIVOTED = 500_000
# A row is dense from this many entries for each root of the order.
DENSE_ROW = 3


@dataclasses.dataclass
class _Factor:
    values: np.ndarray
    ratio: float
    upper: scipy.sparse.csc_matrix
    solver: qdldl.Solver | None
    sound: bool  # whether no pivot was zero
    ordering: np.ndarray | None  # of the pattern, if a pivoted factor is affordable

    def is_for(self, values: np.ndarray, ratio: float) -> bool:
        return self.ratio == ratio and np.array_equal(self.values, values)

    @functools.cached_property
    def _mirror(self) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
        # The diagonal is the last entry of each column.
        return self.upper.T, self.upper.data[self.upper.indptr[1:] - 1]

    def times(self, vector: np.ndarray) -> np.ndarray:
        lower, diagonal = self._mirror
        return self.upper @ vector + lower @ vector - diagonal * vector

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The units of the unknowns: the root of the largest entry in each column."""
        entries = abs(self.upper.data)
        largest = np.maximum.reduceat(entries, self.upper.indptr[:-1])
        np.maximum.at(largest, self.upper.indices, entries)
        return np.sqrt(largest)

    @functools.cached_property
    def pivoted(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The inverse by a slower factorisation, for when a fixed order of pivots has lost it."""
        if self.ordering is None:
            return None
        scales = scipy.sparse.diags_array(1 / self.sizes)
        whole = (scales @ (self.upper + scipy.sparse.triu(self.upper, 1).T) @ scales).tocsc()
        # COLAMD bounds the fill-in whichever rows are chosen, but a dense row ruins that bound.
        dense = bool(np.diff(whole.indptr).max() > DENSE_ROW * len(self.ordering) ** 0.5)
        order, back = (self.ordering, np.argsort(self.ordering)) if dense else (..., ...)
        try:
            factor = scipy.sparse.linalg.splu(
                whole[order][:, order] if dense else whole,
                "NATURAL" if dense else "COLAMD",
                PIVOT_THRESHOLD,
                options={"SymmetricMode": dense},
            )
        except RuntimeError:
            return None
        return lambda right: factor.solve((right / self.sizes)[order])[back] / self.sizes


class _Pattern:
    """The factorisations of one sparsity pattern, the most recently used last."""

    def __init__(self, positions: np.ndarray, order: int) -> None:
        self.positions, self.order = positions.copy(), order
        rows, columns = positions.astype(np.int64)
        self.kept = rows <= columns
        keys, self.slots = np.unique((columns * order + rows)[self.kept], return_inverse=True)
        self.indices = keys % order
        self.indptr = np.searchsorted(keys, order * np.arange(order + 1))
        self.factors: list[_Factor] = []
        self.ordering: np.ndarray | None = None
        self.lock = threading.Lock()

    def factor(self, values: np.ndarray, scaled: int, ratio: float, capacity: int) -> _Factor:
        for index in reversed(range(len(self.factors))):
            if self.factors[index].is_for(values, ratio):
                self.factors.append(self.factors.pop(index))
                return self.factors[-1]
        del self.factors[:-capacity]
        solver: Any = self.factors.pop(0).solver if len(self.factors) == capacity else None
        entries = values.astype(np.float64)
        entries[:scaled] *= ratio
        data = np.bincount(self.slots, entries[self.kept])
        upper = scipy.sparse.csc_matrix((data, self.indices, self.indptr), (self.order,) * 2)
        sound = False
        with contextlib.suppress(RuntimeError):  # a zero pivot
            if solver is None:
                solver = qdldl.Solver(upper, upper=True)
            else:
                solver.update(upper, upper=True)  # keeps the ordering, and reports no zero pivot
            lower, pivots, ordering = solver.factors()
            self.ordering, sound = ordering if lower.nnz <= LARGEST_PIVOTED else None, pivots.all()
        self.factors.append(_Factor(values.copy(), ratio, upper, solver, sound, self.ordering))
        return self.factors[-1]


# Results depend on the arguments alone: the cache only saves the work.
_patterns: collections.deque[_Pattern] = collections.deque(maxlen=PATTERNS_KEPT)
_patterns_lock = threading.Lock()


def _pattern_of(positions: np.ndarray, order: int) -> _Pattern:
    with _patterns_lock:
        for pattern in _patterns:
            if pattern.order == order and np.array_equal(pattern.positions, positions):
                return pattern
        _patterns.appendleft(_Pattern(positions, order))
        return _patterns[0]


def solve_on_host(
    order: int, scaled: int, refinements: int, _context: Any, out: Any, *buffers: Any
) -> None:
    """Solve each member's system. A right-hand side of NaN spares it the factorisation."""
    result = np.asarray(out)
    positions, values, packed = map(np.asarray, buffers)
    members = result.shape[:-1]
    for member in np.ndindex(members):
        own_positions, own_values, own = (
            array[tuple(min(i, size - 1) for i, size in zip(member, array.shape, strict=False))]
            for array in (positions, values, packed)
        )
        pattern = _pattern_of(own_positions, order)
        if not np.isfinite(own).all():
            result[member] = np.nan
            continue
        with pattern.lock, np.errstate(all="ignore"):
            # One factor for each member at most, and one for polishing unless it is large.
            capacity = int(np.prod(members)) + (len(own_values) <= LARGEST_SPARE)
            factor = pattern.factor(own_values, scaled, float(own[-1]) if scaled else 1, capacity)
            result[member] = _refined_solve(factor, own[:-1], refinements)


def _refined_solve(factor: _Factor, given: np.ndarray, refinements: int) -> Data:
    right = np.zeros(factor.upper.shape[0])
    right[: len(given)] = given
    inverse = factor.solver.solve if factor.solver and factor.sound else None
    if not refinements:
        return np.nan if inverse is None else inverse(right)[: len(given)]
    answer, error = _refined(factor, inverse, right, refinements)
    if not error <= UNSTABLE and np.isfinite(factor.values).all():
        other, smaller = _refined(factor, factor.pivoted, right, refinements)
        answer = other if smaller < np.fmin(error, np.inf) else answer
    return answer[: len(given)]


def _refined(
    factor: _Factor, inverse: Callable | None, right: np.ndarray, refinements: int
) -> tuple[np.ndarray, float]:
    """The solution, and the relative size of its last correction."""
    if inverse is None:
        return right * np.nan, np.inf
    answer = inverse(right)
    size = abs(factor.sizes * answer).max()
    for _ in range(refinements):
        correction = inverse(right - factor.times(answer))
        answer, error = answer + correction, abs(factor.sizes * correction).max()
        if error <= SETTLED * size:
            break
    return answer, error and error / size
