"""Subproblems solved by a sparse LDL' factorisation on the host, which JAX itself lacks.

(ratio P + ridge + A' W A) d = g is solved through the quasi-definite matrix
[[ratio P + ridge, A' sqrt(W)], [sqrt(W) A, -I]], which is as sparse as the data. A part G'G of P
is not multiplied out either: it adds the rows [ratio G, 0, -ratio I].
"""

import collections
import dataclasses
import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse
from jax.experimental.buffer_callback import buffer_callback

from ..base.device import host_or_else
from ..base.pytrees import Array, Data, pytree, static
from ..operators.operator import Triplets
from ..problem.form import Block
from ..smooth.quadratic import Quadratic
from .metrics import IterativeMetric, Metric, ridge_share

PATTERNS_KEPT = 4


@pytree
class SparseSystem:
    """The entries of the quasi-definite matrix. The first `scaled` of them belong to P."""

    positions: Array
    values: Array
    order: int = static()
    scaled: int = static()

    @classmethod
    def of(
        cls, block: Block, weights: Data, ridge: Array, more: Array | None = None
    ) -> "SparseSystem":
        """`more` is a further diagonal in P."""
        n, m = block.zeros.size, block.form.c.size
        rows, columns, values = block.operator.triplets()
        roots = jnp.sqrt(weights * jnp.ones_like(block.form.c)).ravel()
        parts, order = _curvature_entries(block, n + m)
        diagonal = jnp.arange(n + m, dtype=jnp.int32)
        if more is not None:
            parts.append((diagonal[:n], diagonal[:n], more.ravel()))
        scaled = sum(len(part[2]) for part in parts)
        ridge = (ridge + block.zeros).ravel()
        parts += [
            (columns, n + rows, values * roots[rows]),
            (diagonal, diagonal, jnp.concatenate([ridge, -jnp.ones_like(roots)])),
        ]
        rows, columns, values = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return cls(jnp.stack([rows, columns]), values, order, scaled)

    def solve(self, gradient: Array, ratio: Array, refinements: int = 0) -> Array:
        """If `gradient` goes on with a right-hand side for the rows, so does the answer."""
        host = functools.partial(_solve_on_host, self.order, self.scaled, refinements)
        result = jax.ShapeDtypeStruct((gradient.size,), gradient.dtype)
        # pure_callback copies its arguments, which costs more than most of these solves.
        call = buffer_callback(host, result, vmap_method="expand_dims")
        return call(self.positions, self.values, jnp.append(gradient, ratio)).reshape(
            gradient.shape
        )


def _curvature_entries(block: Block, order: int) -> tuple[list[Triplets], int]:
    """Those of P, and the order of the matrix with the rows that they add."""
    known = block.side.sparse_curvature
    if known is None:
        return [block.smooth.Q.triplets()] if isinstance(block.smooth, Quadratic) else [], order
    rows, columns, values = known.factor.triplets()
    added = order + jnp.arange(known.factor.shape[0], dtype=jnp.int32)
    below = (columns, order + rows, values), (added, added, -jnp.ones(len(added), values.dtype))
    return [known.square.triplets(), *below], order + len(added)


@pytree
class SparseMetric(Metric):
    """A sparse factorisation on the CPU. Elsewhere conjugate gradients, which need no callback."""

    system: SparseSystem
    iterative: IterativeMetric
    bounded: bool = static()  # whether a diagonal stands in for the majorizer

    @property
    def exact(self) -> bool:
        return not self.bounded

    @classmethod
    def of(cls, block: Block, iterative: IterativeMetric, diagonal: Array | None) -> "SparseMetric":
        """`diagonal` is the part of the majorizer that the side's sparse form lacks."""
        ridge = ridge_share(block.zeros) * iterative.coupling
        system = SparseSystem.of(block, iterative.weights, ridge, diagonal)
        return cls(system, iterative, block.side.bounds_curvature)

    def solve(self, block: Block, gradient: Array, stiffness: Array, sigma: Array) -> Array:
        def inverse(_: Any, vector: Array) -> Array:
            return host_or_else(
                lambda: self.system.solve(vector, stiffness / sigma) / sigma,
                lambda: self.iterative.solve(block, vector, stiffness, sigma),
            )

        # Stating that this is a symmetric solve makes the callback differentiable.
        return jax.lax.custom_linear_solve(lambda d: d, gradient, inverse, symmetric=True)


@dataclasses.dataclass
class _Factor:
    values: np.ndarray
    ratio: float
    upper: scipy.sparse.csc_matrix
    solver: qdldl.Solver | None

    @functools.cached_property
    def _mirror(self) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
        # The diagonal is the last entry of each column.
        return self.upper.T, self.upper.data[self.upper.indptr[1:] - 1]

    def times(self, vector: np.ndarray) -> np.ndarray:
        lower, diagonal = self._mirror
        return self.upper @ vector + lower @ vector - diagonal * vector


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
        self.lock = threading.Lock()

    def factor(self, values: np.ndarray, scaled: int, ratio: float, capacity: int) -> _Factor:
        for index in reversed(range(len(self.factors))):
            known = self.factors[index]
            if known.ratio == ratio and np.array_equal(known.values, values):
                self.factors.append(self.factors.pop(index))
                return known
        entries = values.astype(np.float64)
        entries[:scaled] *= ratio
        data = np.bincount(self.slots, entries[self.kept])
        upper = scipy.sparse.csc_matrix((data, self.indices, self.indptr), (self.order,) * 2)
        del self.factors[:-capacity]
        solver = self.factors.pop(0).solver if len(self.factors) == capacity else None
        try:
            if solver is None:
                solver = qdldl.Solver(upper, upper=True)
            else:
                solver.update(upper, upper=True)  # keeps the ordering, and reports no zero pivot
                solver = solver if solver.factors()[1].all() else None
        except RuntimeError:
            solver = None  # a zero pivot
        self.factors.append(_Factor(values.copy(), ratio, upper, solver))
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


def _solve_on_host(
    order: int, scaled: int, refinements: int, _context: Any, out: Any, *buffers: Any
) -> None:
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
            # One factor for each member at most, and one for polishing.
            capacity = int(np.prod(members)) + 1
            factor = pattern.factor(own_values, scaled, float(own[-1]) if scaled else 1, capacity)
            result[member] = _refined_solve(factor, own[:-1], refinements)


def _refined_solve(factor: _Factor, gradient: np.ndarray, refinements: int) -> Data:
    if factor.solver is None:
        return np.nan
    right = np.zeros(factor.upper.shape[0])
    right[: len(gradient)] = gradient
    answer = factor.solver.solve(right)
    for _ in range(refinements):
        answer += factor.solver.solve(right - factor.times(answer))
    return answer[: len(gradient)]
