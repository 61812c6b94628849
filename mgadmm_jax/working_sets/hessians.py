"""F'DF on a working set: as a matrix that is kept while it serves, or by its products."""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg

from .design import WorkingSet, positions

CG_TOLERANCE = 0.03
MOST_CG_STEPS = 200
# Costs, in numbers that a dense product reads: of a multiplication in a product of two matrices,
# and of an entry of a sparse one. A step by conjugate gradients is taken to need this many:
# sparse columns are nearly orthogonal as a rule.
MULTIPLICATION = 0.04
SPARSE_ENTRY = 5
USUAL_CG_STEPS = {"dense": 150, "sparse": 20}
LARGEST_FACTORISED = 5000


@dataclasses.dataclass(frozen=True)
class GramMatrix:
    """The matrix for these entries of x, at these curvatures."""

    entries: np.ndarray
    curvatures: np.ndarray
    coupling: np.ndarray | None
    matrix: np.ndarray

    @classmethod
    def of(
        cls,
        on: WorkingSet,
        curvatures: np.ndarray,
        coupling: Any,
        dtype: type,
        last: "GramMatrix | None",
    ) -> "GramMatrix":
        """The matrix for a set. With `last`, only the rows of new entries are computed."""
        everything = slice(None)
        if last is None or last.matrix.dtype != dtype:
            return cls(
                on.entries, curvatures, coupling, _rows(on, curvatures, coupling, dtype, everything)
            )
        if last.entries is on.entries:
            return last
        places, held = positions(last.entries, on.entries)
        matrix = last.matrix.take(places, axis=0).take(places, axis=1)
        if not held.all():
            rows = _rows(on, last.curvatures, last.coupling, dtype, ~held)
            matrix[~held], matrix[:, ~held] = rows, rows.T
        return cls(on.entries, last.curvatures, last.coupling, matrix)

    def is_stale(self, curvatures: np.ndarray, share: float) -> bool:
        return bool(abs(curvatures - self.curvatures).sum() > share * self.curvatures.sum())


def _rows(on: WorkingSet, curvatures: np.ndarray, coupling: Any, dtype: type, wanted: Any) -> Any:
    def products(weights: np.ndarray) -> np.ndarray:
        whole: Any = 0
        for block in on.weighted_rows(weights, dtype):
            whole += block[wanted] @ block.T
        return whole.toarray() if on.is_sparse else whole

    rows, outputs = products(np.sqrt(curvatures)), on.places[1]
    if on.outputs > 1:
        rows *= outputs[wanted, None] == outputs
    return rows if coupling is None else rows - products(coupling)


def factorising_pays(on: WorkingSet, insist: bool) -> bool:
    order, samples, stored = len(on.entries), on.rows.shape[1], on.rows.size
    if insist or order > LARGEST_FACTORISED:
        return order <= LARGEST_FACTORISED
    forming, product = MULTIPLICATION * samples * order**2, 2 * stored + 10 * samples * on.outputs
    if on.is_sparse:
        forming = 10 * SPARSE_ENTRY * (stored * on.outputs) ** 2 / samples
        product += 2 * SPARSE_ENTRY * stored
    return (
        forming + MULTIPLICATION * order**3
        <= USUAL_CG_STEPS["sparse" if on.is_sparse else "dense"] * product
    )


@dataclasses.dataclass(frozen=True)
class Addition:
    """What the penalty adds: diag(diagonal), less w w' for the part w of `radial` in each group."""

    diagonal: np.ndarray
    radial: np.ndarray | None = None
    groups: np.ndarray | None = None

    def times(self, v: np.ndarray) -> np.ndarray:
        if self.radial is None or self.groups is None:
            return self.diagonal * v
        along = np.bincount(self.groups, self.radial * v)[self.groups]
        return self.diagonal * v - self.radial * along


class Factorised:
    """Each solve takes a Cholesky factor of the free entries' block, unless they are as before."""

    def __init__(self, gram: GramMatrix) -> None:
        self.gram, self.diagonal = gram, gram.matrix.diagonal().astype(float)
        self._cholesky = scipy.linalg.get_lapack_funcs("potrf", (gram.matrix,))
        self._substitute = scipy.linalg.get_blas_funcs("trsv", (gram.matrix,))
        self._made_for: tuple | None = None
        self.least_pivot = 1.0  # of the last factor, over the diagonal

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.gram.matrix @ v.astype(self.gram.matrix.dtype)

    def solve(self, free: np.ndarray, right: np.ndarray, added: Addition) -> np.ndarray:
        """NaN if the block is not definite."""
        key = free.tobytes(), added.diagonal.tobytes()
        if key != self._made_for or added.radial is not None:
            self._made_for, self._factor = key, self._factorised(free, added)
        size = abs(right).max() or 1  # Normalised, so that float32's range is no limit.
        return right * np.nan if self._factor is None else size * self._inverse_times(right / size)

    def within(self, step: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The last solution, with entries held at the bounds that they meet on the way to it.

        After each, the others turn towards their new minimum, so the model falls throughout. That
        is a change of rank one in the inverse, and needs no new factor. A held entry is infinite.
        """
        count, ahead, held = len(step), step.copy(), np.zeros(len(step))
        # Of those that start on their bound, the one that is pushed hardest is held first.
        margin = 1e-16 * abs(step * self._roots).max() / self._roots
        above, below, reached = high + margin, low - margin, np.zeros(count)
        changes, unit = np.empty((count, count)), np.zeros(count, self.gram.matrix.dtype)
        for made in range(count):
            shares = abs((np.where(ahead > 0, above, below) - reached) / ahead)
            if not (share := shares[entry := shares.argmin()]) < 1:
                break
            unit[entry] = 1
            column = self._inverse_times(unit) - changes[:made, entry] @ changes[:made]
            held[entry], unit[entry] = np.copysign(np.inf, ahead[entry]), 0
            reached += share * ahead
            if not column[entry] > 0:
                return reached + held
            ahead = (1 - share) * (ahead - ahead[entry] / column[entry] * column)
            changes[made] = column / column[entry] ** 0.5
            above[entry], below[entry] = np.inf, -np.inf
        return reached + ahead + held

    def _inverse_times(self, right: np.ndarray) -> np.ndarray:
        half = self._substitute(self._factor, right, lower=True)
        return self._substitute(self._factor, half, lower=True, trans=1).astype(float)

    def _factorised(self, free: np.ndarray, added: Addition) -> np.ndarray | None:
        block = self.gram.matrix.take(free, axis=0).take(free, axis=1)
        block.ravel()[:: len(free) + 1] += added.diagonal[free]
        if added.radial is not None and added.groups is not None:
            radial, groups = added.radial[free], added.groups[free]
            rows, columns = np.nonzero(groups[:, None] == groups)
            block[rows, columns] -= radial[rows] * radial[columns]
        factor, failed = self._cholesky(block.T, lower=True, clean=False, overwrite_a=True)
        own = self.diagonal[free]
        self._roots = np.sqrt(own + added.diagonal[free])
        self.least_pivot = float(np.min(factor.diagonal() ** 2 / own, where=own > 0, initial=1))
        return None if failed else factor


class ByProducts:
    """Conjugate gradients, preconditioned by the diagonal."""

    def __init__(self, on: WorkingSet, curvatures: np.ndarray, coupling: np.ndarray | None) -> None:
        self._on, self._curvatures, self._coupling = on, curvatures, coupling
        own = curvatures if coupling is None else np.maximum(curvatures - coupling**2, 0)
        self.diagonal, self.converged = on.column_squares(own).astype(float), True

    def times(self, v: np.ndarray) -> np.ndarray:
        image = self._on.apply(v)
        rows = self._curvatures * image
        if self._coupling is not None:
            rows -= self._coupling * np.sum(self._coupling * image, axis=1, keepdims=True)
        return self._on.adjoint(rows)

    def solve(self, free: np.ndarray, right: np.ndarray, added: Addition) -> np.ndarray:
        # SciPy's `cg` tests the plain residual, which depends on the columns' units.
        weights, whole = 1 / (self.diagonal + added.diagonal)[free], np.zeros(len(self.diagonal))
        answer, residual, direction = np.zeros(len(free)), right.copy(), weights * right
        first = size = residual @ direction
        for _ in range(MOST_CG_STEPS):
            if not size > CG_TOLERANCE**2 * first:
                return answer
            whole[free] = direction
            image = (self.times(whole) + added.times(whole))[free]
            length = size / (direction @ image)
            answer += length * direction
            residual -= length * image
            size, before = residual @ (weights * residual), size
            direction = weights * residual + size / before * direction
        self.converged = False
        return answer
