"""The graphical lasso, with scikit-learn's interface."""

import dataclasses
import math
import numbers
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ..models import InverseCovariance
from ..results.result import Result
from .precision import EPSILON, CovarianceEstimator, inverse

# A grid of penalties runs down from that of a diagonal matrix by this factor.
GRID_RANGE = 100


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class LassoEstimator(CovarianceEstimator):
    """What the estimators with a given and with a chosen alpha share."""

    mode = "cd"
    groups: Any = None
    norm: Any = 1
    zeros: Any = None

    def _model(self, S: np.ndarray, alpha: Any) -> InverseCovariance:
        if self.mode not in ("cd", "lars"):
            raise ValueError(f'mode must be "cd" or "lars", not {self.mode!r}')
        if isinstance(alpha, numbers.Real) and alpha == np.inf:
            alpha = 2 * self._largest_useful_alpha(S)
        return InverseCovariance(S, alpha, self.groups, self.norm, self.zeros)

    def _fit_precision(self, S: np.ndarray, alpha: Any, init: Result | None = None) -> None:
        result = self._solved(self._model(S, alpha), init)
        unpenalised = not np.any(alpha) and self.zeros is None
        self.precision_ = inverse(S) if unpenalised else np.array(result.solution.precision)
        self.covariance_ = inverse(self.precision_)
        objective = float(result.objective)
        gap = float(result.gap) * (1 + 2 * abs(objective))
        self.costs_ = [(objective + 2 * len(S) * math.log(2 * math.pi), gap)]

    def _grid(self, S: np.ndarray, alphas: Any) -> np.ndarray:
        """These penalties, or this many of them, the largest first."""
        if isinstance(alphas, numbers.Integral):
            if int(alphas) < 2:
                raise ValueError("alphas must be at least 2, or a list of penalties")
            top = self._largest_useful_alpha(S) or 1.0
            return np.geomspace(top, top / GRID_RANGE, int(alphas))
        try:
            grid = np.unique(np.asarray(alphas, float))[::-1]
        except (TypeError, ValueError) as error:
            raise TypeError(f"each of alphas must be an instance of float: {error}") from None
        if not (grid.size and np.all(grid >= 0)):
            raise ValueError(f"each of alphas must be > 0, or 0 for no penalty; got {alphas!r}")
        return grid

    def _largest_useful_alpha(self, S: np.ndarray) -> float:
        """The largest dual norm of a group of S's entries off the diagonal."""
        entries = abs(S - np.diag(S.diagonal()))
        if self.groups is None or self.norm == 1 or np.shape(self.groups) != S.shape:
            return float(entries.max())
        labels, power = np.asarray(self.groups, int), 2 if self.norm == 2 else 1
        sums = np.bincount(labels[labels >= 0], entries[labels >= 0] ** power)
        return float(sums.max(initial=0) ** (1 / power))


@dataclasses.dataclass(eq=False, repr=False)
class GraphicalLasso(LassoEstimator):
    """minimise <S, X> - log det X + alpha sum_{i != j} |X_ij|, for the covariance S of the data.

    It replaces `sklearn.covariance.GraphicalLasso`, and has its arguments and attributes.

    Args:
        alpha: the penalty: a scalar, or anything that `models.InverseCovariance` takes.
        covariance: "precomputed" if `fit` is given S (p, p) in place of data (n, p).
        tol: 100 times the bound on the relative residuals and the duality gap.
        max_iter: the limit on iterations, in hundreds. `n_iter_` counts hundreds too.
        assume_centered: whether to leave the mean in the data.
        groups, norm, zeros: group penalties and fixed zeros, as in `models.InverseCovariance`.
        mode, enet_tol, eps: accepted, and without effect: there is no inner lasso.

    After `fit`, `precision_` (p, p) has exact zeros, `covariance_` is its inverse, `location_` (p,)
    is the mean, and `costs_` holds one pair: the last objective and duality gap.

    >>> S = [[2.0, 0.1], [0.1, 4.0]]
    >>> GraphicalLasso(alpha=0.2, covariance="precomputed").fit(S).precision_.round(4).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """

    alpha: Any = 0.01
    _: KW_ONLY
    mode: str = "cd"
    covariance: str | None = None
    enet_tol: float = 1e-4
    eps: float = EPSILON

    def fit(self, X: Any, y: Any = None) -> "GraphicalLasso":
        """Estimate the precision from data (n, p), or from a precomputed covariance (p, p)."""
        self._fit_precision(self._covariance_of(self._read(X), self.covariance), self.alpha)
        return self


def graphical_lasso(
    emp_cov: Any,
    alpha: Any,
    *,
    mode: str = "cd",
    tol: float = 1e-4,
    enet_tol: float = 1e-4,
    max_iter: int = 100,
    verbose: bool = False,
    return_costs: bool = False,
    eps: float = EPSILON,
    return_n_iter: bool = False,
) -> tuple:
    """scikit-learn's function: `GraphicalLasso` on the covariance `emp_cov` (p, p).

    It returns the covariance and the precision, and then `costs_` and `n_iter_` if asked.

    >>> graphical_lasso([[2.0, 0.1], [0.1, 4.0]], alpha=0.2)[1].round(4).tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    options: dict[str, Any] = {"mode": mode, "tol": tol, "max_iter": max_iter, "verbose": verbose}
    fitted = GraphicalLasso(alpha, covariance="precomputed", **options).fit(emp_cov)
    extras = [fitted.costs_] * return_costs + [fitted.n_iter_] * return_n_iter
    return fitted.covariance_, fitted.precision_, *extras
