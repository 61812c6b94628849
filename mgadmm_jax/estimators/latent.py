"""The latent-variable graphical lasso as an estimator."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ..models import LatentInverseCovariance
from .precision import CovarianceEstimator, inverse

ROUNDING = 1e-10


@dataclasses.dataclass(eq=False, repr=False)
class LatentGraphicalLasso(CovarianceEstimator):
    """A sparse graph T beside hidden variables: `models.LatentInverseCovariance` on the data.

    Args:
        alpha: the weight of the l1 norm of T off its diagonal.
        mu: the weight of the trace of L. The larger it is, the fewer hidden variables.

    The others are those of `GraphicalLasso`. `fit` sets `sparse_`, which is T, `low_rank_`, which
    is L, and its rank `n_latent_`. As in any covariance estimator, `precision_` is that of the
    data, T - L, and `covariance_` is its inverse.

    >>> S = 0.5 + 0.5 * np.eye(4)
    >>> LatentGraphicalLasso(0.2, 0.3, covariance="precomputed").fit(S).n_latent_
    1
    """

    alpha: float = 0.1
    mu: float = 1.0
    _: KW_ONLY
    covariance: str | None = None

    def fit(self, X: Any, y: Any = None) -> "LatentGraphicalLasso":
        """Estimate both parts from data (n, p), or from a precomputed covariance (p, p)."""
        S = self._covariance_of(self._read(X), self.covariance)
        solution = self._solved(LatentInverseCovariance(S, self.alpha, self.mu)).solution
        self.sparse_, self.low_rank_ = np.array(solution.precision), np.array(solution.low_rank)
        self.precision_ = self.sparse_ - self.low_rank_
        self.covariance_ = inverse(self.precision_)
        scales = self.sparse_.diagonal() ** -0.5
        values = np.linalg.eigvalsh(self.low_rank_ * np.outer(scales, scales))
        self.n_latent_ = int(np.sum(values > ROUNDING))
        return self
