"""The graphical lasso with a cross-validated penalty."""

import dataclasses
import numbers
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.covariance import log_likelihood
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..base.extras import shown
from ..interpreter.break_even import expecting
from ..many.path import solve_path
from ..models.unit_variances import is_definite
from ..results.status import quietly
from .graphical_lasso import GRID_RANGE, LassoEstimator
from .precision import EPSILON, inverse


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class GraphicalLassoCV(LassoEstimator):
    """`GraphicalLasso`, with the alpha that gives held-out data the highest likelihood.

    It replaces `sklearn.covariance.GraphicalLassoCV`. Each fold is solved as a warm-started path.

    Args:
        alphas: the penalties to try, or the number of points in a logarithmic grid. The first grid
            runs down from the penalty that leaves a diagonal matrix to a hundredth of that.
        n_refinements: how many grids are tried, each around the best point so far.
        cv: the folds, as anywhere in scikit-learn.
        n_jobs: accepted, and without effect: one solve already uses every core.

    The others are those of `GraphicalLasso`. `fit` also sets `alpha_`, and `cv_results_` with
    "alphas", "mean_test_score", "std_test_score" and "split0_test_score" and so on. After grids of
    its own, a last row with alpha = 0 scores the empirical covariance, which is never chosen.

    >>> X = np.random.default_rng(0).normal(size=(40, 2))
    >>> GraphicalLassoCV(alphas=[0.5, 0.01]).fit(X).cv_results_["alphas"].tolist()
    [0.5, 0.01]
    """

    alphas: Any = 4
    n_refinements: int = 4
    cv: Any = None
    enet_tol: float = 1e-4
    mode: str = "cd"
    n_jobs: int | None = None
    eps: float = EPSILON

    def fit(self, X: Any, y: Any = None, **params: Any) -> "GraphicalLassoCV":
        """Choose alpha and fit data (n, p). `params`, such as groups, go to the folds' `split`."""
        X = self._read(X)
        S = self._covariance_of(X)
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        folds, splits = [], list(check_cv(self.cv, y, classifier=False).split(X, y, **params))
        for split in splits:
            train, test = (self._scatter(X[rows]) for rows in split)
            # A column that is constant in this fold alone is independent of the others there.
            folds.append((train + np.diag((train.diagonal() == 0) * S.diagonal()), test))
        refined = isinstance(self.alphas, numbers.Integral)
        if refined and self.n_refinements < 1:
            raise ValueError("n_refinements must be at least 1")
        grid = self._grid(S, self.alphas)
        rounds = self.n_refinements if refined else 1
        with expecting(rounds * len(folds) * len(grid) + 1):
            alphas, table = self._search(folds, grid, rounds)
            self.alpha_ = float(alphas[np.argmax(table.mean(axis=1))])
            self._fit_precision(S, self.alpha_)
        if refined:
            unpenalised = [self._unpenalised_score(X[train], X[test]) for train, test in splits]
            alphas, table = np.append(alphas, 0), np.vstack([table, unpenalised])
        with np.errstate(invalid="ignore"):
            spread = table.std(axis=1)
        self.cv_results_ = {"alphas": alphas, "mean_test_score": table.mean(axis=1)}
        self.cv_results_["std_test_score"] = spread
        self.cv_results_.update({f"split{k}_test_score": fold for k, fold in enumerate(table.T)})
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` is given goes to the folds' `split`, if that asks for it."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__)
        return router.add(splitter=check_cv(self.cv), method_mapping=mapping)

    def _search(self, folds: list, grid: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        """All penalties tried, the largest first, with a row of scores for each."""
        alphas, table = np.zeros(0), np.zeros((0, len(folds)))
        for index in range(rounds):
            label = f"grid {index + 1} of {rounds}"
            splits = shown(folds, self.verbose, desc=label, unit=" folds")
            scores = np.transpose([self._path_scores(train, test, grid) for train, test in splits])
            alphas, table = np.append(alphas, grid), np.vstack([table, scores])
            order = np.argsort(-alphas, kind="stable")
            alphas, table = alphas[order], table[order]
            if index + 1 < rounds:
                grid = _around(alphas, alphas[np.argmax(table.mean(axis=1))], len(grid))
        return alphas, table

    def _path_scores(self, train: np.ndarray, test: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """A penalty at which the fold has no solution scores minus infinity."""
        scores = np.full(len(grid), -np.inf)
        solvable = (grid > 0) | _is_regular(train)
        if solvable.any():
            with quietly():
                path = solve_path(lambda a: self._model(train, a), grid[solvable], **self._limits())
            found = [log_likelihood(test, np.asarray(X)) for X in path.solution.precision]
            scores[solvable] = np.where(path.converged, found, -np.inf)
        return scores

    def _unpenalised_score(self, train: np.ndarray, test: np.ndarray) -> float:
        """As in scikit-learn, that of the empirical covariance, about the training mean."""
        S, rows = self._scatter(train), test - self._mean(train)
        return log_likelihood(rows.T @ rows / len(rows), inverse(S)) if _is_regular(S) else -np.inf


def _is_regular(S: np.ndarray) -> bool:
    return bool(is_definite(S, unless=np.False_))


def _around(alphas: np.ndarray, best: float, count: int) -> np.ndarray:
    """A grid between the neighbours of the best penalty."""
    others = alphas[~np.isclose(alphas, best, atol=0)]  # A grid may meet an earlier point again.
    above, below = others[others > best], others[others < best]
    upper, lower = above[-1] if above.size else best, below[0] if below.size else best / GRID_RANGE
    return np.geomspace(upper, lower, count + 2)[1:-1]
