"""Reporting an unsolved problem as scikit-learn's users expect."""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import sklearn.exceptions

from ..driver.result import Result
from ..driver.status import ConvergenceWarning, Status


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back the solver's own warning, whose advice names the arguments of `solve`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def require_usable(result: Result, name: str) -> None:
    """Warn if the iterations ran out, and raise if there is no answer at all."""
    worst = Status(int(np.max(result.status)))
    if worst == Status.MAX_ITERATIONS:
        text = f"{name} did not converge in {np.max(result.iterations)} iterations; raise max_iter"
        warnings.warn(text, sklearn.exceptions.ConvergenceWarning, stacklevel=3)
    elif worst != Status.SOLVED:
        hint = "; an indefinite covariance needs a larger alpha" * (worst == Status.DUAL_INFEASIBLE)
        raise ValueError(f"{name} found no solution: the solver's status is {worst.name}{hint}")
