"""Robust PCA as a transformer."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from .. import models
from ..base.arrays import refuse_categories, refuse_gaps, with_gaps
from ..driver.methods import MGADMM
from ..driver.solve import solve
from ..many.batch import solve_batch
from ..operators import Diagonal
from ..problem.general import Problem
from ..prox.shifted import L1About
from ..results.status import quietly
from ..smooth import Quadratic
from .outcomes import require_usable

# Rows are solved in batches of one size, so that a new number of rows needs no compilation.
ROWS_AT_ONCE = 64
ROUNDING = 1e-12
# From this tolerance up the components are too rough for exact scores to be worth a finisher.
ROUGH = 1e-3


def _row_sizes(X: np.ndarray) -> np.ndarray:
    """A quantile, which gross errors do not move."""
    return np.quantile(abs(np.nan_to_num(X)), 0.6, axis=1, keepdims=True)


@dataclasses.dataclass(eq=False, repr=False)
class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Split X (n, p) into a low-rank L and a sparse S: minimise |L|_* + lam |S|_1 with L + S = X.

    NaN, None, NA or a mask marks a missing entry. The data is not centred.

    Args:
        lam: the weight, by default 1 / sqrt(max(n, p)).
        noise: a bound on the Frobenius norm of L + S - X, in place of the equation.
        tol, max_iter, verbose: as in `solve`.

    `fit` sets `low_rank_` and `sparse_` (n, p), the rank `n_components_`, L's right singular
    vectors `components_` (rank, p) with its `singular_values_` s, `lam_` and `n_iter_`.

    `transform` maps x to the t that minimises sum_k t_k^2 / (2 s_k) + lam |x - t components_|_1.
    So gross errors in new rows do no harm, and a training row gets the scores of its row of L. A
    row that is larger than all of those is scaled down for this, and its scores up again. With
    `noise`, that holds for training rows up to the noise.

    >>> X = np.ones((6, 6))
    >>> X[5, 5] = 9
    >>> round(float(RobustPCA().fit(X).sparse_[5, 5]), 3)
    8.0
    """

    lam: float | None = None
    _: KW_ONLY
    noise: float | None = None
    tol: float = 1e-6
    max_iter: int = 100_000
    verbose: bool = False

    def fit(self, X: Any, y: Any = None) -> "RobustPCA":
        """Decompose X (n, p)."""
        X = self._read(X, reset=True)
        model = models.RobustPCA(X, self.lam, ~np.isnan(X), self.noise)
        with quietly():
            result = solve(model, tol=self.tol, max_iter=self.max_iter or 1, verbose=self.verbose)
        require_usable(result, "RobustPCA")
        self.low_rank_ = np.array(result.solution.low_rank)
        self.sparse_ = np.array(result.solution.sparse)
        left, values, right = np.linalg.svd(self.low_rank_, full_matrices=False)
        self.n_components_ = max(int(np.sum(values > self.tol * values[0])), 1)
        self.components_ = svd_flip(left, right, u_based_decision=False)[1][: self.n_components_]
        self.singular_values_ = values[: self.n_components_]
        self.lam_ = max(X.shape) ** -0.5 if self.lam is None else float(self.lam)
        self.n_iter_ = int(result.iterations)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores (n, rank) of the rows of X (n, p)."""
        check_is_fitted(self)
        X = self._read(X, reset=False)
        largest = _row_sizes(self.low_rank_ + self.sparse_).max()
        excess = np.maximum(_row_sizes(X) / largest, 1) if largest else np.ones((len(X), 1))
        roots = np.sqrt(self.singular_values_)
        # A feature that was always zero has loadings of rounding, which scaling would blow up.
        loadings = np.where(abs(self.components_) > ROUNDING, self.components_, 0).T * roots

        def problem(row: tuple[Any, Any]) -> Problem:
            cost = Quadratic(Diagonal(np.ones_like(roots)))
            return Problem(f=cost, A=loadings, q=L1About(row[1], row[0]), B=-1)

        rows = np.resize(X / excess, (max(len(X), ROWS_AT_ONCE), X.shape[1]))
        data = np.nan_to_num(rows), self.lam_ * ~np.isnan(rows)
        rough = self.tol >= ROUGH
        method = MGADMM(polish=not rough, detect=False)  # Every row has a solution.
        tol = self.tol if rough else self.tol / 10
        with quietly():
            result = solve_batch(problem, data, method=method, tol=tol, chunk_size=ROWS_AT_ONCE)
        require_usable(result, "RobustPCA")
        return np.asarray(result.solution.x)[: len(X)] * roots * excess

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The low-rank rows (n, p) that have these scores (n, rank)."""
        check_is_fitted(self)
        refuse_gaps("X", X)
        return check_array(X) @ self.components_

    def _read(self, X: Any, reset: bool) -> np.ndarray:
        refuse_categories("X", X)
        if not hasattr(X, "columns"):  # scikit-learn reads a frame's gaps itself.
            X = with_gaps("X", X)[0]
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=reset)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
