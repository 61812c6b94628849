"""The graphical lasso with a cross-validated penalty."""

import numbers
from typing import Any

import numpy as np
from sklearn.covariance import log_likelihood
from sklearn.model_selection import check_cv

from ..many.path import solve_path
from ..results.status import quietly
from .graphical_lasso import EPSILON, PrecisionEstimator

FIRST_RANGE = 100


class GraphicalLassoCV(PrecisionEstimator):
    """`GraphicalLasso`, with the alpha that gives held-out data the highest likelihood.

    It replaces `sklearn.covariance.GraphicalLassoCV`. Each fold is solved as a warm-started path.

    Args:
        alphas: the penalties to try, or the number of points in a logarithmic grid. The first grid
            runs down from the penalty that leaves a diagonal matrix to a hundredth of that.
        n_refinements: how many grids are tried, each around the best point so far.
        cv: the folds, as anywhere in scikit-learn.
        n_jobs: accepted, and without effect: one solve already uses every core.

    The others are those of `GraphicalLasso`. `fit` also sets `alpha_`, and `cv_results_` with
    "alphas", "mean_test_score", "std_test_score" and "split0_test_score" and so on.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> GraphicalLassoCV(alphas=[0.5, 0.01]).fit(X).cv_results_["alphas"].tolist()
    [0.5, 0.01]
    """

    def __init__(
        self,
        *,
        alphas: Any = 4,
        n_refinements: int = 4,
        cv: Any = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        mode: str = "cd",
        n_jobs: int | None = None,
        verbose: bool = False,
        eps: float = EPSILON,
        assume_centered: bool = False,
        groups: Any = None,
        norm: Any = 1,
        zeros: Any = None,
    ) -> None:
        super().__init__(assume_centered=assume_centered)
        self.alphas, self.n_refinements, self.cv, self.n_jobs = alphas, n_refinements, cv, n_jobs
        self.tol, self.max_iter, self.verbose = tol, max_iter, verbose
        self.mode, self.enet_tol, self.eps = mode, enet_tol, eps
        self.groups, self.norm, self.zeros = groups, norm, zeros

    def fit(self, X: Any, y: Any = None, **split_arguments: Any) -> "GraphicalLassoCV":
        """Choose alpha and fit data (n, p). Further arguments go to the folds' `split`."""
        X = self._read(X)
        S = self._covariance_of(X)
        folds = []
        for split in check_cv(self.cv, y, classifier=False).split(X, y, **split_arguments):
            train, test = (self._scatter(X[rows]) for rows in split)
            # A column that is constant in this fold alone is independent of the others there.
            folds.append((train + np.diag((train.diagonal() == 0) * S.diagonal()), test))
        grid, rounds = self._first_grid(S)
        scores: dict[float, np.ndarray] = {}
        for _ in range(rounds):
            by_fold = np.array([self._path_scores(train, test, grid) for train, test in folds])
            scores.update(zip(grid, by_fold.T, strict=True))
            alphas = np.array(sorted(scores, reverse=True))
            table = np.array([scores[alpha] for alpha in alphas])
            best = int(np.argmax(table.mean(axis=1)))
            lower = alphas[best + 1] if best + 1 < len(alphas) else alphas[best] / FIRST_RANGE
            if rounds > 1:
                grid = np.geomspace(alphas[max(best - 1, 0)], lower, len(grid) + 2)[1:-1]
        with np.errstate(invalid="ignore"):
            spread = table.std(axis=1)
        self.cv_results_ = {"alphas": alphas, "mean_test_score": table.mean(axis=1)}
        self.cv_results_["std_test_score"] = spread
        self.cv_results_.update({f"split{k}_test_score": fold for k, fold in enumerate(table.T)})
        self.alpha_ = float(alphas[best])
        self._fit_precision(S, self.alpha_)
        return self

    def _first_grid(self, S: np.ndarray) -> tuple[np.ndarray, int]:
        """The penalties, largest first, and the number of grids."""
        if not isinstance(self.alphas, numbers.Integral):
            grid = np.unique(np.asarray(self.alphas, float))[::-1]
            if not (grid.size and np.all(np.isfinite(grid) & (grid >= 0))):
                raise ValueError("alphas must hold finite penalties that are not negative")
            return grid, 1
        if int(self.alphas) < 2 or self.n_refinements < 1:
            raise ValueError("alphas must be at least 2, and n_refinements at least 1")
        top = self._largest_useful_alpha(S) or 1.0
        return np.geomspace(top, top / FIRST_RANGE, int(self.alphas)), self.n_refinements

    def _largest_useful_alpha(self, S: np.ndarray) -> float:
        """The largest dual norm of a group of S's entries off the diagonal."""
        entries = abs(S - np.diag(S.diagonal()))
        if self.groups is None or self.norm == 1 or np.shape(self.groups) != S.shape:
            return float(entries.max())
        labels, power = np.asarray(self.groups, int), 2 if self.norm == 2 else 1
        sums = np.bincount(labels[labels >= 0], entries[labels >= 0] ** power)
        return float(sums.max(initial=0) ** (1 / power))

    def _path_scores(self, train: np.ndarray, test: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """A penalty at which the fold has no solution scores minus infinity."""
        scores = np.full(len(grid), -np.inf)
        solvable = (grid > 0) | (np.linalg.matrix_rank(train) == len(train))
        if solvable.any():
            with quietly():
                path = solve_path(lambda a: self._model(train, a), grid[solvable], **self._limits())
            found = [log_likelihood(test, np.asarray(X)) for X in path.solution.precision]
            scores[solvable] = np.where(path.converged, found, -np.inf)
        return scores
