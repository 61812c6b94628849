"""The graphical lasso with the penalty of least extended BIC."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning

from ..base.extras import shown
from ..driver.solve import solve
from ..interpreter.break_even import expecting
from ..models import extended_bic
from ..results.status import quietly
from .graphical_lasso import LassoEstimator


@dataclasses.dataclass(eq=False, repr=False)
class GraphicalLassoIC(LassoEstimator):
    """`GraphicalLasso`, with the alpha of least extended BIC along a warm-started path.

    That is n (<S, T> - log det T) + edges (log n + 4 gamma log p). As a rule it gives a sparser
    graph than cross-validation, in a fraction of the time.

    Args:
        alphas: the penalties to try, or the number of points in a logarithmic grid, which runs down
            from the penalty that leaves a diagonal matrix to a hundredth of that.
        gamma: not negative. Zero gives the ordinary BIC, and more gives fewer edges.

    The others are those of `GraphicalLasso`. `fit` sets its attributes and `alpha_`. For the path
    it sets `alphas_`, the largest first, `criterion_`, which is infinite where a solve has failed,
    and `precisions_`, a list of sparse matrices. `plot.path` draws them.

    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> GraphicalLassoIC([0.5, 0.001]).fit(X).alpha_
    0.5
    """

    alphas: Any = 20
    gamma: float = 0.5

    def fit(self, X: Any, y: Any = None) -> "GraphicalLassoIC":
        """Choose alpha and fit data (n, p)."""
        X = self._read(X)
        S = self._covariance_of(X)
        self.alphas_, self.precisions_ = self._grid(S, self.alphas), []
        self.criterion_, result, best = np.full(len(self.alphas_), np.inf), None, None
        with quietly(), expecting(len(self.alphas_)):
            for index, alpha in enumerate(shown(self.alphas_, self.verbose, unit=" penalties")):
                result = solve(self._model(S, alpha), init=result, **self._limits())
                precision = np.asarray(result.solution.precision)
                self.precisions_.append(scipy.sparse.csr_array(precision))
                if result.converged:
                    self.criterion_[index] = extended_bic(S, precision, len(X), self.gamma)
                if np.argmin(self.criterion_) == index:
                    self.alpha_, best = float(alpha), result
        if failed := np.isinf(self.criterion_).sum():
            text = f"{failed} of the penalties did not converge, and were left out; raise max_iter"
            warnings.warn(text, ConvergenceWarning, stacklevel=2)
        self._fit_precision(S, self.alpha_, init=best)
        return self
