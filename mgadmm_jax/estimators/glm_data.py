"""The data of one generalised linear model, and its problem for each penalty."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import prox, smooth
from ..base.pytrees import Data
from ..base.reader import Reader
from ..driver.solve import solve
from ..operators.matrices import Dense, as_matrix
from ..operators.spreads import FEW_ROWS, sampled_rows
from ..operators.stacked import Predictor
from ..operators.structured import Diagonal
from ..problem.general import Problem
from ..results.status import Status, quietly
from .families import Family

# Columns are centred, in a copy, if one's mean is this many times its standard deviation.
OFF_CENTRE = 4
# Where the first alpha takes a solve: the step at which the penalty's slope is read, as a share of
# a Newton step, that solve's limit, and a margin for its error.
SHORT_STEP = 1e-6
MOST_ITERATIONS = 10_000
MARGIN = 1e-4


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
        """The samples in these rows that have a weight. The others may hold anything."""
        rows = np.arange(len(self.y))[rows]
        if not len(rows := rows[self.weights[rows] > 0]):
            raise ValueError("a fold has no sample with a positive sample_weight")
        weights, offset = self.weights[rows], None if self.offset is None else self.offset[rows]
        X, y = self.X[rows], self.y[rows]
        return Samples(self.family, X, y, weights / weights.sum(), offset, self.fit_intercept)

    @functools.cached_property
    def weighed(self) -> "Samples":
        """The samples without the rows of weight zero."""
        return self if self.weights.all() else self[np.arange(len(self.y))]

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

    def largest_alpha(self, penalty: Any) -> float:
        """The weight of the l1 norm from which on all coefficients are zero.

        That is the steepest descent from the fit without features, along directions of l1 norm 1.
        """
        X, family, shape = self._centred[0], self.family, self._start[0].shape
        predictor = np.zeros((len(self.y), *family.outputs)) + self._offset + self._best_intercept()
        slopes = (self.weights * family.slopes(predictor, self.y).T).T
        gradient = X.T @ slopes
        steepest, tied = float(abs(gradient).max()), family.ties(predictor, self.y)
        if not tied.any() and (penalty is None or not steepest):
            return steepest
        if not tied.any() and getattr(penalty, "is_box", False):
            lower, upper = penalty.checked(Reader(), "penalty", shape).bounds(gradient)
            blocked = np.where(gradient > 0, np.equal(lower, 0), np.equal(upper, 0))
            return float(abs(gradient).max(where=~blocked, initial=0)) or steepest

        # A row at a kink keeps its loss. All others, and the penalty, are seen from close by.
        squares = X.power(2) if scipy.sparse.issparse(X) else X**2
        curvature, slopes[tied] = float(np.max(squares.T @ self.weights)), 0
        size, p = steepest or curvature**0.5 or 1, prox.L1Ball(1.0)
        if penalty is not None:
            short = SHORT_STEP * size / (curvature or 1)
            p += penalty.of(short) / (short * size)
        costs = (X.T @ slopes / size, np.atleast_2d(slopes.T).sum(axis=1)[None] / size)
        starts = tuple(map(np.zeros_like, self._start))
        f = smooth.Linear(np.concatenate(costs[: len(starts)], axis=None))
        terms = (p, None)[: len(starts)]
        if tied.any():
            F = self._predictor(X[tied])
            terms = family.terms(F, 0 * self.y[tied], self.weights[tied] / size, None)[1] + terms
        with quietly():
            result = solve(Problem(f=f, p=terms, x0=starts), max_iter=MOST_ITERATIONS)
        found = -float(result.objective) * size if result.status <= Status.MAX_ITERATIONS else 0
        return (1 + MARGIN) * found if found > MARGIN * size else steepest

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

    def _best_intercept(self) -> Data:
        if not self.fit_intercept or self.family.has_exact_intercept(self.offset):
            return self._intercept
        offset = None if self.offset is None else self.offset.ravel()
        F = Predictor.of(Dense(np.ones((len(self.y), 1))), self._start[1].shape, False)
        f = self.family.terms(F, self.y, self.weights, offset)[0]
        with quietly():
            return np.asarray(solve(Problem(f=f, x0=self._start[1:]), tol=1e-10).solution.x[0][0])

    @functools.cached_property
    def _start(self) -> tuple[np.ndarray, ...]:
        w = np.zeros((self.X.shape[1], *self.family.outputs))
        return (w, np.asarray(self._intercept, float)[None])[: 1 + self.fit_intercept]

    @functools.cached_property
    def _terms(self) -> tuple[Any, Any]:
        offset = None if self.offset is None else self.offset.ravel()
        return self.family.terms(self._predictor(self._centred[0]), self.y, self.weights, offset)

    def _predictor(self, X: Any) -> Any:
        matrix: Any = Dense(X)
        if scipy.sparse.issparse(X):  # Read along its own order, which needs no copy.
            matrix = as_matrix(X.T).transposed() if X.format == "csc" else as_matrix(X)  # type: ignore[union-attr]
            matrix = matrix.checked(Reader(), "X")
        return Predictor.of(matrix, self._start[0].shape, self.fit_intercept)

    @functools.cached_property
    def _centred(self) -> tuple[Any, np.ndarray]:
        """X less these means. In a sparse matrix, only a column without zeros can be centred."""
        X, means = self.X, np.zeros(self.X.shape[1])
        if not self.fit_intercept:
            return X, means
        if not scipy.sparse.issparse(X):
            return _less_means(X) if _off_centre(X).any() else (X, means)
        counts = np.diff(X.indptr) if X.format == "csc" else np.bincount(X.indices)
        (full,) = np.nonzero(counts >= X.shape[0])
        if not (len(full) and _off_centre(columns := X[:, full].toarray()).any()):
            return X, means
        centred, means[full] = _less_means(columns)
        shifts = scipy.sparse.csr_array(np.ones((X.shape[0], 1))) @ scipy.sparse.csr_array([means])
        varying = np.ones(len(means))
        varying[full] = centred.any(axis=0)
        return scipy.sparse.csr_array((X - shifts) @ scipy.sparse.diags_array(varying)), means


def _less_means(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column that is constant but for rounding becomes zero, or a fit would magnify that."""
    means = X.mean(axis=0)
    centred = X - means
    centred[:, np.ptp(centred, axis=0) <= 4 * np.finfo(X.dtype).eps * abs(means)] = 0
    return centred, means


def _off_centre(X: np.ndarray) -> np.ndarray:
    sample = sampled_rows(X, FEW_ROWS)
    squared_mean = sample.mean(axis=0) ** 2
    return squared_mean * (1 + OFF_CENTRE**-2) > np.einsum("ij,ij->j", sample, sample) / len(sample)
