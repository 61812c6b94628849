"""The graphical lasso, with scikit-learn's interface."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.covariance import EmpiricalCovariance, empirical_covariance
from sklearn.utils.validation import validate_data

from ..base.arrays import refuse_gaps
from ..driver.solve import solve
from ..models import InverseCovariance
from ..results.status import quietly
from .outcomes import require_usable

# One of scikit-learn's sweeps solves p lassos. Its limits and tolerances are scaled to match.
ITERATIONS_PER_SWEEP = 100
TOLERANCE_SHARE = 1e-2
EPSILON = float(np.finfo(np.float64).eps)


class PrecisionEstimator(EmpiricalCovariance):
    """What the estimators with a given and with a cross-validated alpha share."""

    tol: float
    max_iter: int
    mode: str
    verbose: Any
    groups: Any
    norm: Any
    zeros: Any

    def _model(self, S: np.ndarray, alpha: Any) -> InverseCovariance:
        return InverseCovariance(S, alpha, self.groups, self.norm, self.zeros)

    def _limits(self) -> dict[str, Any]:
        if self.mode not in ("cd", "lars"):
            raise ValueError(f'mode must be "cd" or "lars", not {self.mode!r}')
        return {"tol": TOLERANCE_SHARE * self.tol, "max_iter": ITERATIONS_PER_SWEEP * self.max_iter}

    def _read(self, X: Any) -> np.ndarray:
        refuse_gaps("X", X)
        return validate_data(self, X, dtype=np.float64, ensure_min_features=2, ensure_min_samples=2)

    def _covariance_of(self, X: np.ndarray) -> np.ndarray:
        """The empirical covariance. Also sets `location_`."""
        self.location_ = np.zeros(X.shape[1]) if self.assume_centered else X.mean(axis=0)
        return self._scatter(X)

    def _scatter(self, X: np.ndarray) -> np.ndarray:
        """With exact zeros for a column that is constant up to rounding."""
        S = empirical_covariance(X, assume_centered=self.assume_centered)
        varies = self.assume_centered | (np.ptp(X, axis=0) > 4 * EPSILON * abs(X).max(axis=0))
        return S * np.outer(varies, varies)

    def _fit_precision(self, S: np.ndarray, alpha: Any) -> None:
        with quietly():
            result = solve(self._model(S, alpha), verbose=bool(self.verbose), **self._limits())
        require_usable(result, type(self).__name__)
        self.precision_ = np.array(result.solution.precision)
        inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(self.precision_), np.eye(len(S)))
        self.covariance_ = (inverse + inverse.T) / 2
        self.n_iter_ = math.ceil(int(result.iterations) / ITERATIONS_PER_SWEEP)
        objective = float(result.objective)
        gap = float(result.gap) * (1 + 2 * abs(objective))
        self.costs_ = [(objective + 2 * len(S) * math.log(2 * math.pi), gap)]


class GraphicalLasso(PrecisionEstimator):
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

    def __init__(
        self,
        alpha: Any = 0.01,
        *,
        mode: str = "cd",
        covariance: str | None = None,
        tol: float = 1e-4,
        enet_tol: float = 1e-4,
        max_iter: int = 100,
        verbose: bool = False,
        eps: float = EPSILON,
        assume_centered: bool = False,
        groups: Any = None,
        norm: Any = 1,
        zeros: Any = None,
    ) -> None:
        super().__init__(assume_centered=assume_centered)
        self.alpha, self.covariance = alpha, covariance
        self.tol, self.max_iter, self.verbose = tol, max_iter, verbose
        self.mode, self.enet_tol, self.eps = mode, enet_tol, eps
        self.groups, self.norm, self.zeros = groups, norm, zeros

    def fit(self, X: Any, y: Any = None) -> "GraphicalLasso":
        """Estimate the precision from data (n, p), or from a precomputed covariance (p, p)."""
        if self.covariance not in (None, "precomputed"):
            raise ValueError(f'covariance must be None or "precomputed", not {self.covariance!r}')
        X = self._read(X)
        self.location_ = np.zeros(X.shape[1])
        self._fit_precision(X if self.covariance else self._covariance_of(X), self.alpha)
        return self
