"""The joint graphical lasso as an estimator."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.covariance import log_likelihood
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..base.arrays import refuse_gaps
from ..models import JointInverseCovariance
from .precision import Solving, inverse, is_precomputed


@dataclasses.dataclass(eq=False, repr=False)
class JointGraphicalLasso(Solving, BaseEstimator):
    """A graph for each class: `models.JointInverseCovariance` on the classes' covariances.

    Args:
        alpha, beta, penalty: as in that model. Each class has the same weight, whatever its size.
            With "fused", classes are neighbours in the sorted order of their labels, or in
            that of an ordered categorical.
        covariance: "precomputed" if `fit` is given S (K, p, p) in place of data and labels.

    The others are those of `GraphicalLasso`. `fit` sets `classes_` (K,), `location_` (K, p), and
    `precision_` and `covariance_` (K, p, p).

    >>> X, y = np.random.default_rng(0).normal(size=(60, 3)), ["ill", "well"] * 30
    >>> JointGraphicalLasso(0.1, 0.1).fit(X, y).precision_.shape
    (2, 3, 3)
    """

    alpha: float = 0.01
    beta: float = 0.01
    _: KW_ONLY
    penalty: str = "group"
    covariance: str | None = None

    def fit(self, X: Any, y: Any = None) -> "JointGraphicalLasso":
        """Estimate from data (n, p) with class labels y (n,), or from covariances (K, p, p)."""
        S, precomputed = X, is_precomputed(self.covariance)
        if not precomputed:
            kind = getattr(y, "dtype", None)
            X, y = self._labelled(X, y, ensure_min_features=2, ensure_min_samples=2)
            self.classes_, counts = np.unique(y, return_counts=True)
            if kind is not None and getattr(kind, "ordered", False):
                order = np.argsort(kind.categories.get_indexer(self.classes_))
                self.classes_, counts = self.classes_[order], counts[order]
            if counts.min() < 2 and not self.assume_centered:
                raise ValueError(f"class {self.classes_[counts.argmin()]} has only 1 sample")
            parts = [X[y == label] for label in self.classes_]
            self.location_ = np.array(list(map(self._mean, parts)))
            S = list(map(self._scatter, parts))
        result = self._solved(JointInverseCovariance(S, self.alpha, self.beta, self.penalty))
        self.precision_ = np.array(result.solution.precision, np.float64)
        self.covariance_ = np.array(list(map(inverse, self.precision_)))
        if precomputed:
            count, self.n_features_in_, _ = self.precision_.shape
            self.classes_, self.location_ = np.arange(count), np.zeros(self.precision_.shape[:2])
        return self

    def score(self, X: Any, y: Any) -> float:
        """The mean Gaussian log-likelihood of the rows of X (n, p), each under its class y (n,)."""
        check_is_fitted(self)
        X, y = self._labelled(X, y, reset=False)
        if (unknown := np.setdiff1d(y, self.classes_)).size:
            raise ValueError(f"y holds the class {unknown[0]}, which was not fitted")
        total = 0.0
        for label, mean, T in zip(self.classes_, self.location_, self.precision_, strict=True):
            if len(rows := X[y == label] - mean):
                total += len(rows) * log_likelihood(rows.T @ rows / len(rows), T)
        return total / len(X)

    def _labelled(self, X: Any, y: Any, **checks: Any) -> tuple[np.ndarray, np.ndarray]:
        refuse_gaps("X", X)
        X, y = validate_data(self, X, y, dtype=np.float64, **checks)
        check_classification_targets(y)
        return X, y

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
