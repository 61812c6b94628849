"""Generalised linear models with a cross-validated alpha."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from .glm import GLM, GLMClassifier, GLMRegressor


class _CrossValidated(GLM):
    alphas: Any
    cv: Any
    __metadata_request__fit: ClassVar = {"groups": True}  # so that a pipeline routes them here

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Choose alpha and fit X (m, n) and y (m,). `groups` goes to the folds' `split`."""
        samples = self._samples(X, y, sample_weight, offset)
        alphas, losses, shares = self._grid(samples, self.alphas), [], []
        folds = check_cv(self.cv, samples.y, classifier=is_classifier(self))
        for train, test in folds.split(samples.X, samples.y, groups):
            fitted, complete = samples[train], True
            if is_classifier(self):  # No alpha can predict a class that the fit has never seen.
                complete = len(seen := np.unique(fitted.y)) == len(self.classes_)  # type: ignore[attr-defined]
                test = np.arange(len(samples.y))[test][np.isin(samples.y[test], seen)]
            if share := samples.weights[test].sum():
                losses.append(samples[test].mean_losses(self._solved(fitted, alphas, complete)))
                shares.append(share)
        self.alphas_, self.loss_path_ = alphas, np.transpose(losses)
        self.mean_loss_ = np.average(self.loss_path_, axis=1, weights=shares)
        path, best = self._solved(samples, alphas), int(np.nanargmin(self.mean_loss_))
        self.alpha_, self.path_ = float(alphas[best]), self._as_attributes(path)
        self._keep(path, best)
        return self


class GLMRegressorCV(_CrossValidated, GLMRegressor):
    """`GLMRegressor`, with the alpha that gives held-out data the least mean loss.

    Args:
        alphas: the values to try, or their number, as in `GLMRegressor.path`.
        cv: the folds, as anywhere in scikit-learn.

    `fit` also sets `alpha_`, the k `alphas_`, the held-out `loss_path_` (k, folds) with its
    `mean_loss_` (k,), and `path_`, the fits on all data. `plot.path` draws them.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> GLMRegressorCV(alphas=[9.0, 0.01]).fit(X, X[:, 0]).alpha_
    0.01
    """

    def __init__(
        self,
        family: str = "gaussian",
        alphas: Any = 100,
        l1_ratio: float = 1.0,
        penalty: Any = None,
        fit_intercept: bool = True,
        *,
        cv: Any = None,
        power: float = 1.5,
        delta: float = 1.0,
        quantile: float = 0.5,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.family, self.alphas, self.l1_ratio = family, alphas, l1_ratio
        self.penalty, self.fit_intercept, self.cv = penalty, fit_intercept, cv
        self.power, self.delta, self.quantile = power, delta, quantile
        self.tol, self.max_iter = tol, max_iter


class GLMClassifierCV(_CrossValidated, GLMClassifier):
    """`GLMClassifier`, with the alpha that gives held-out data the least log loss.

    `alphas`, `cv` and the further attributes are those of `GLMRegressorCV`.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> GLMClassifierCV(alphas=[9.0, 0.01]).fit(X, X[:, 0] > 0).alpha_
    0.01
    """

    def __init__(
        self,
        alphas: Any = 100,
        l1_ratio: float = 1.0,
        penalty: Any = None,
        fit_intercept: bool = True,
        *,
        cv: Any = None,
        tol: float = 1e-6,
        max_iter: int = 100_000,
    ) -> None:
        self.alphas, self.l1_ratio, self.penalty, self.cv = alphas, l1_ratio, penalty, cv
        self.fit_intercept, self.tol, self.max_iter = fit_intercept, tol, max_iter
