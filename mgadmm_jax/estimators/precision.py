"""What the estimators of a precision matrix share."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.covariance import EmpiricalCovariance, empirical_covariance
from sklearn.utils.validation import validate_data

from ..base.arrays import refuse_gaps
from ..driver.solve import solve
from ..problem.model import Model
from ..results.result import Result
from ..results.status import quietly
from .outcomes import require_usable

# One of scikit-learn's sweeps solves p lassos. Its limits and tolerances are scaled to match.
ITERATIONS_PER_SWEEP = 100
TOLERANCE_SHARE = 1e-2
EPSILON = float(np.finfo(np.float64).eps)
# On a small problem a sweep gains many more digits than were asked for, and users count on them.
# Up to this many variables they cost only milliseconds, so we take one more sweep for them.
SMALL = 32
FINER = 1e-4


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class Solving:
    """An estimator with scikit-learn's `tol`, `max_iter` and `verbose`."""

    tol: float = 1e-4
    max_iter: int = 100
    verbose: bool = False
    assume_centered: bool = False

    def _limits(self) -> dict[str, Any]:
        """scikit-learn allows no sweep at all. One step then gives a valid matrix."""
        iterations = ITERATIONS_PER_SWEEP * self.max_iter or 1
        return {"tol": TOLERANCE_SHARE * self.tol, "max_iter": iterations}

    def _solved(self, model: Model, init: Result | None = None) -> Result:
        """Also sets `n_iter_`."""
        limits = self._limits()
        with quietly():
            result = solve(model, init=init, verbose=bool(self.verbose), **limits)
        require_usable(result, type(self).__name__)
        self.n_iter_ = min(math.ceil(int(result.iterations) / ITERATIONS_PER_SWEEP), self.max_iter)
        if result.solution.precision.shape[-1] > SMALL or self.n_iter_ >= self.max_iter:
            return result
        tol = min(limits["tol"], max(FINER * limits["tol"], 1000 * EPSILON))
        with quietly():
            finer = solve(model, init=result, tol=tol, max_iter=ITERATIONS_PER_SWEEP)
        self.n_iter_ += 1
        return finer if finer.converged else result

    def _read(self, X: Any) -> np.ndarray:
        refuse_gaps("X", X)
        return validate_data(self, X, dtype=np.float64, ensure_min_features=2, ensure_min_samples=2)

    def _mean(self, X: np.ndarray) -> np.ndarray:
        return np.zeros(X.shape[1]) if self.assume_centered else X.mean(axis=0)

    def _scatter(self, X: np.ndarray) -> np.ndarray:
        """The covariance, with exact zeros for a column that is constant up to rounding."""
        S = empirical_covariance(X, assume_centered=self.assume_centered)
        varies = self.assume_centered | (np.ptp(X, axis=0) > 4 * EPSILON * abs(X).max(axis=0))
        return S * np.outer(varies, varies)


class CovarianceEstimator(Solving, EmpiricalCovariance):
    """An estimator of one matrix."""

    store_precision = True

    def _covariance_of(self, X: np.ndarray, covariance: str | None = None) -> np.ndarray:
        """Also sets `location_`."""
        precomputed = is_precomputed(covariance)
        self.location_ = np.zeros(X.shape[1]) if precomputed else self._mean(X)
        return X if precomputed else self._scatter(X)


def is_precomputed(covariance: str | None) -> bool:
    if covariance not in (None, "precomputed"):
        raise ValueError(f'covariance must be None or "precomputed", not {covariance!r}')
    return covariance is not None


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, exactly symmetric."""
    found = scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), np.eye(len(matrix)))
    return (found + found.T) / 2
