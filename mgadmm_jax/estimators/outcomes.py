"""Reporting an unsolved problem as scikit-learn's users expect."""

import warnings

import numpy as np
import sklearn.exceptions

from ..results.result import Result
from ..results.status import Status

INDEFINITE = "; an indefinite covariance needs a larger alpha"


def require_usable(result: Result, name: str, if_unbounded: str = INDEFINITE) -> None:
    """Warn if the iterations ran out, and raise if there is no answer at all."""
    worst = Status(int(np.max(result.status)))
    if worst == Status.MAX_ITERATIONS:
        text = f"{name} did not converge in {np.max(result.iterations)} iterations; raise max_iter"
        warnings.warn(text, sklearn.exceptions.ConvergenceWarning, stacklevel=3)
    elif worst != Status.SOLVED:
        hint = if_unbounded * (worst == Status.DUAL_INFEASIBLE)
        raise ValueError(f"{name} found no solution: the solver's status is {worst.name}{hint}")
