"""Splitting a large graphical lasso over the connected components of |S_ij| > alpha_ij."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..base.pytrees import Data
from ..problem.model import Certificate, Parts
from ..prox.norms import L1
from .log_det import InverseCovarianceSolution, LogDetDual

# The parts' sizes depend on the values, and each new size is compiled. That pays if the split saves
# as much work as a problem of this order has.
SMALLEST_SPLIT = 500
ROWS_AT_ONCE = 32
SMALLEST_BIN = 64
SIZES_PER_DOUBLING = 2


@dataclasses.dataclass
class Components(Parts):
    """Components packed into bins, each padded with independent variables to a standard size."""

    whole: LogDetDual
    bins: list[np.ndarray]

    def __post_init__(self) -> None:
        self.count = len(self.bins)
        # Each padding variable adds 1 to the objective.
        self.offset = sum(len(members) - _bin_size(len(members)) for members in self.bins)

    @classmethod
    def of(cls, whole: LogDetDual) -> "Components | None":
        """The parts, or None if the problem is small, coupled, or nearly one part."""
        size, penalty = len(whole.S), whole.penalty
        if size < SMALLEST_SPLIT or whole.H is not None or not isinstance(penalty, L1):
            return None
        linked = _exceeds(np.asarray(whole.S), np.asarray(penalty.weight))
        if whole.zeros is not None:
            linked &= ~np.asarray(whole.zeros)
        labels = connected_components(scipy.sparse.csr_array(linked), directed=False)[1]
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        bins: list[np.ndarray] = []
        for component in sorted(members, key=len, reverse=True):
            if bins and len(bins[-1]) + len(component) <= _bin_size(len(bins[-1])):
                bins[-1] = np.concatenate([bins[-1], component])
            else:
                bins.append(component)
        saved = size**3 - sum(_bin_size(len(members)) ** 3 for members in bins)
        return cls(whole, bins) if saved >= SMALLEST_SPLIT**3 else None

    def model(self, index: int) -> LogDetDual:
        whole = self.whole
        return dataclasses.replace(
            whole,
            S=self._cut(index, whole.S, diagonal=1),
            penalty=L1(self._cut(index, whole.penalty.weight, diagonal=0)),
            zeros=None if whole.zeros is None else self._cut(index, whole.zeros, diagonal=0),
        )

    def restrict(self, index: int, solution: Data) -> InverseCovarianceSolution:
        matrices = solution.precision, solution.covariance
        return InverseCovarianceSolution(*(self._cut(index, M, diagonal=1) for M in matrices))

    def join(self, solutions: Sequence[Data]) -> InverseCovarianceSolution:
        precision = self._pasted([solution.precision for solution in solutions])
        return InverseCovarianceSolution(precision, self._pasted([s.covariance for s in solutions]))

    def join_certificates(self, certificates: Sequence[Data]) -> Certificate:
        direction = self._pasted([certificate.direction for certificate in certificates])
        multiplier = certificates[0].multiplier[0], np.zeros(direction.shape, direction.dtype)
        return Certificate(multiplier, direction)

    def _cut(self, index: int, matrix: Data, diagonal: int) -> np.ndarray:
        members = self.bins[index]
        part = (diagonal * np.eye(_bin_size(len(members)))).astype(matrix.dtype)
        part[: len(members), : len(members)] = np.asarray(matrix)[np.ix_(members, members)]
        return part

    def _pasted(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        matrix = np.zeros(self.whole.S.shape, blocks[0].dtype)
        for members, block in zip(self.bins, blocks, strict=True):
            if block.any():  # Zeros that are never written take no memory.
                matrix[np.ix_(members, members)] = block[: len(members), : len(members)]
        return matrix


def _exceeds(S: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """|S| > weights, a few rows at a time, so that no second matrix of floats is made."""
    rows = [slice(first, first + ROWS_AT_ONCE) for first in range(0, len(S), ROWS_AT_ONCE)]
    return np.concatenate([abs(S[part]) > weights[part] for part in rows])


def _bin_size(count: int) -> int:
    """The smallest standard size that holds this many variables."""
    size, step = SMALLEST_BIN, 0
    while size < count:
        step += 1
        size = math.ceil(SMALLEST_BIN * 2 ** (step / SIZES_PER_DOUBLING))
    return size
