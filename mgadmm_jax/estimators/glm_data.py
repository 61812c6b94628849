"""The data of one generalised linear model, and its problem for each penalty."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import prox, smooth
from ..base.pytrees import Data
from ..base.reader import Reader
from ..operators.matrices import Dense, as_matrix
from ..operators.spreads import FEW_ROWS, sampled_rows
from ..operators.stacked import Predictor
from ..operators.structured import Diagonal
from ..problem.general import Problem
from .families import Family

# Columns are centred, in a copy, if one's mean is this many times its standard deviation.
OFF_CENTRE = 4


class GLMPath(NamedTuple):
    """The fits for k penalties: `alphas` (k,), and `coefs` and `intercepts` with a first axis of k.

    >>> GLMPath(np.ones(1), np.zeros((1, 3)), np.zeros(1)).coefs.shape
    (1, 3)
    """

    alphas: np.ndarray
    coefs: np.ndarray
    intercepts: np.ndarray


@dataclasses.dataclass(frozen=True)
class Samples:
    """Checked data. The weights add up to 1, and the offset may be None."""

    family: Family
    X: Any
    y: np.ndarray
    weights: np.ndarray
    offset: Data
    fit_intercept: bool

    def __getitem__(self, rows: np.ndarray) -> "Samples":
        weights, offset = self.weights[rows], None if self.offset is None else self.offset[rows]
        if not weights.any():
            raise ValueError("a fold has no sample with a positive sample_weight")
        X, y = self.X[rows], self.y[rows]
        return Samples(self.family, X, y, weights / weights.sum(), offset, self.fit_intercept)

    def problem(self, alpha: float, l1_ratio: float, penalty: Any) -> Problem:
        """x is (w, b) or (w,). The square is in f, so that more sums have a closed-form prox."""
        (f, kinked), start = self._terms, self._start
        if ridge := alpha * (1 - l1_ratio):
            entries = np.zeros(sum(part.size for part in start))
            entries[: start[0].size] = ridge
            square = smooth.Quadratic(Diagonal(entries))
            f = square if f is None else f + square
        if l1 := alpha * l1_ratio:
            penalty = prox.L1(l1) if penalty is None else prox.L1(l1) + penalty
        p = (penalty, None)[: len(start)]
        return Problem(f=f, p=p if kinked is None else kinked + p, x0=start)

    def path(self, alphas: np.ndarray, solutions: tuple[Data, ...]) -> GLMPath:
        """From the solutions of its problems. Coefficients have the shape (k, n, *outputs)."""
        w = np.asarray(solutions[0])
        if not self.fit_intercept:
            return GLMPath(alphas, w, np.zeros((len(w), *self.family.outputs)))
        b = np.asarray(solutions[1])[:, 0] - np.tensordot(w, self._centred[1], (1, 0))
        return GLMPath(alphas, w, b - b.mean(axis=1, keepdims=True) if b.ndim > 1 else b)

    def largest_alpha(self) -> float:
        """The weight of the l1 norm from which on all coefficients are zero."""
        predictor = np.zeros((len(self.y), *self.family.outputs)) + self._offset + self._intercept
        slopes = (self.weights * self.family.slopes(predictor, self.y).T).T
        return float(abs(self._centred[0].T @ slopes).max())

    def mean_losses(self, path: GLMPath) -> np.ndarray:
        fits = zip(path.coefs, path.intercepts, strict=True)
        predictors = (self.X @ w + b + self._offset for w, b in fits)
        return np.array([self.weights @ self.family.losses(own, self.y) for own in predictors])

    @property
    def _offset(self) -> Data:
        return 0.0 if self.offset is None else self.offset

    @functools.cached_property
    def _intercept(self) -> Data:
        return self.family.intercept(self.y, self.weights, self._offset) * self.fit_intercept

    @functools.cached_property
    def _start(self) -> tuple[np.ndarray, ...]:
        w = np.zeros((self.X.shape[1], *self.family.outputs))
        return (w, np.asarray(self._intercept, float)[None])[: 1 + self.fit_intercept]

    @functools.cached_property
    def _terms(self) -> tuple[Any, Any]:
        X = self._centred[0]
        matrix: Any = Dense(X)
        if scipy.sparse.issparse(X):  # Read along its own order, which needs no copy.
            matrix = as_matrix(X.T).transposed() if X.format == "csc" else as_matrix(X)  # type: ignore[union-attr]
            matrix = matrix.checked(Reader(), "X")
        F = Predictor.of(matrix, self._start[0].shape, self.fit_intercept)
        offset = None if self.offset is None else self.offset.ravel()
        return self.family.terms(F, self.y, self.weights, offset)

    @functools.cached_property
    def _centred(self) -> tuple[Any, np.ndarray]:
        """X less these means. In a sparse matrix, only a column without zeros can be centred."""
        X, means = self.X, np.zeros(self.X.shape[1])
        if not self.fit_intercept:
            return X, means
        if not scipy.sparse.issparse(X):
            return (X - (means := X.mean(axis=0)), means) if _off_centre(X).any() else (X, means)
        counts = np.diff(X.indptr) if X.format == "csc" else np.bincount(X.indices)
        (full,) = np.nonzero(counts >= X.shape[0])
        if not (len(full) and _off_centre(columns := X[:, full].toarray()).any()):
            return X, means
        means[full] = columns.mean(axis=0)
        shifts = scipy.sparse.csr_array(np.ones((X.shape[0], 1))) @ scipy.sparse.csr_array([means])
        return scipy.sparse.csr_array(X - shifts), means


def _off_centre(X: np.ndarray) -> np.ndarray:
    sample = sampled_rows(X, FEW_ROWS)
    squared_mean = sample.mean(axis=0) ** 2
    return squared_mean * (1 + OFF_CENTRE**-2) > np.einsum("ij,ij->j", sample, sample) / len(sample)
