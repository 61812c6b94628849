"""A start for a graphical lasso whose answer is sparse, from the entries that may be non-zero.

Given the rest of the covariance W, the best column j solves a lasso whose Gram matrix is W
(Friedman, Hastie and Tibshirani, 2008). Here each is solved exactly, on its own working set, and
the sweeps over the columns are over-relaxed. The general method then judges the point.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

# Eigendecompositions are cheaper below this order, or if a column holds over this share of entries.
SMALLEST_ORDER = 200
DENSEST = 1 / 7
SAMPLED_COLUMNS = 12  # from which that share is first known
LEAST_GROWTH = 20
MOST_ROUNDS = 10
MOST_SWEEPS = 60
PLAIN_SWEEPS = 3
LARGEST_RELAXATION = 1.65
# The last sweep changes W by this many tolerances, which leaves a far smaller residual.
LAST_CHANGE = 10.0

Pair = tuple[np.ndarray, np.ndarray]  # the precision and the covariance


class _UnsuitedError(Exception):
    """The answer is dense, W is not definite, or the time is up."""


def sparse_precision(
    S: np.ndarray, weights: np.ndarray, start: Pair | None, tol: float, in_time: Callable[[], bool]
) -> Pair | None:
    """X and W, or None if the general method had better begin afresh. A weight may be inf."""
    if len(S) < SMALLEST_ORDER:
        return None
    variances = S.diagonal() + weights.diagonal()
    factor = np.outer(*[variances.astype(float) ** -0.5] * 2)
    columns = _Columns(factor * S, factor * weights)
    if start is not None:
        columns.start_from(start[0] / factor, start[1] * factor)
    relaxation, last = 1.0, np.inf
    try:
        for count in range(1, MOST_SWEEPS):
            change = columns.sweep(relaxation, in_time)
            if not change > LAST_CHANGE * tol or (change > 2 * last and relaxation > 1):
                break
            if count >= PLAIN_SWEEPS:
                relaxation = _next_relaxation(relaxation, change / last)
            last = change
    except _UnsuitedError:
        return None
    X = columns.precision()
    return (factor * X, columns.W / factor) if np.all(X.diagonal() > 0) else None


def _next_relaxation(relaxation: float, rate: float) -> float:
    """Young's best factor, for the rate of plain sweeps that the observed one implies."""
    plain = min((rate + relaxation - 1) ** 2 / (rate * relaxation**2), 1)
    best = 2 / (1 + np.sqrt(1 - plain))
    return min(best, LARGEST_RELAXATION) if relaxation - 1 < rate < 1 else relaxation


class _Columns:
    """W with a unit diagonal, and for each column the entries and coefficients of its lasso."""

    def __init__(self, S: np.ndarray, weights: np.ndarray) -> None:
        np.fill_diagonal(S, 1)
        np.fill_diagonal(weights, np.inf)
        self._S, self._weights = S, weights
        self._lassos = [(np.zeros(0, int), np.zeros(0))] * len(S)
        self.W = self._feasible(np.eye(len(S)))

    def start_from(self, X: np.ndarray, W: np.ndarray) -> None:
        """Take this start, unless it is dense or belongs to other data."""
        linked = (X != 0) & np.isfinite(self._weights)
        if linked.mean() < DENSEST and np.allclose(W.diagonal(), 1, 0.1) and X.diagonal().all():
            self.W = self._feasible(W / np.sqrt(np.outer(W.diagonal(), W.diagonal())))
            self._lassos = [
                (np.flatnonzero(own), -X[j, own] / X[j, j]) for j, own in enumerate(linked)
            ]

    def sweep(self, relaxation: float, in_time: Callable[[], bool]) -> float:
        """Returns the relative change in W."""
        W, before, entries = self.W, self.W.copy(), 0
        for j in range(len(W)):
            column = self._best_column(j)
            if relaxation > 1:
                column += (relaxation - 1) * (column - W[j])
            column[j] = 1
            W[j] = W[:, j] = column
            entries += len(self._lassos[j][0])
            if entries > DENSEST * len(W) * max(j, SAMPLED_COLUMNS) or not in_time():
                raise _UnsuitedError
        return float(np.linalg.norm(W - before) / np.linalg.norm(W))

    def precision(self) -> np.ndarray:
        """X, with the zeros that either of an entry's columns has."""
        X = np.eye(len(self.W))
        for j, (entries, coefficients) in enumerate(self._lassos):
            X[j, entries] = -coefficients
        X /= np.einsum("ij,ij->i", X, self.W)[:, None]
        return np.where(X * X.T > 0, (X + X.T) / 2, 0)

    def _feasible(self, W: np.ndarray) -> np.ndarray:
        """The nearest point towards S that is within the weights of it. It is definite as W is."""
        away = np.where(self._weights > 0, W - self._S, 0)
        return self._S + away / max(
            np.max(abs(away) / self._weights, where=away != 0, initial=1), 1
        )

    def _best_column(self, j: int) -> np.ndarray:
        """Entries of the wrong sign leave the set, and the worst violations then join it."""
        target, weights, (entries, coefficients) = self._S[j], self._weights[j], self._lassos[j]
        signs = np.sign(coefficients)
        for rounds_left in reversed(range(MOST_ROUNDS)):
            rows = self.W.take(entries, axis=0)
            right = target[entries] - weights[entries] * signs
            kept, coefficients = _with_signs(rows.take(entries, axis=1), right, signs)
            if kept is not None:
                entries, rows, signs = entries[kept], rows[kept], signs[kept]
            column = coefficients @ rows
            slopes = target - column
            excess = abs(slopes) - weights
            excess[entries] = 0
            (new,), room = (excess > 1e-12).nonzero(), max(len(entries) // 2, LEAST_GROWTH)
            if not (len(new) and rounds_left):
                break
            if len(new) > room:
                new = new[np.argpartition(-excess[new], room)[:room]]
            entries = np.concatenate([entries, new])
            signs = np.concatenate([signs, np.sign(slopes[new])])
        self._lassos[j] = entries, coefficients
        return column


def _with_signs(gram: np.ndarray, right: np.ndarray, signs: np.ndarray) -> tuple:
    """The entries that keep their signs, or None if all do, and the solution on those."""
    kept = None
    while len(right):
        _, solution, failed = dposv(gram.T, right, lower=True)
        if failed:
            raise _UnsuitedError
        (agreeing,) = (solution * signs > 0).nonzero()
        if len(agreeing) == len(right):
            return kept, solution
        gram = gram.take(agreeing, axis=0).take(agreeing, axis=1)
        right, signs = right[agreeing], signs[agreeing]
        kept = agreeing if kept is None else kept[agreeing]
    return kept, right
