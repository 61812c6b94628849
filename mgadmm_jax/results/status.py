"""How a solve can end, and what to do about each outcome."""

import contextlib
import enum
import warnings
from collections.abc import Iterator

import numpy as np

from ..base.pytrees import Data, epsilon

RUNNING = np.int32(-1)
AWAITING_TEST = np.int32(-2)  # The residuals pass, and the decrement test is still to come.
# Rounding alone leaves relative residuals of about this many times the machine precision.
ROUNDING_LEVEL = 50


class Status(enum.IntEnum):
    """How a solve ended. `result.status` is an integer array that compares with these.

    >>> Status(0).name
    'SOLVED'
    """

    SOLVED = 0
    MAX_ITERATIONS = 1
    TIME_LIMIT = 2
    PRIMAL_INFEASIBLE = 3
    DUAL_INFEASIBLE = 4
    NON_FINITE = 5
    INVALID_INPUT = 6


class ConvergenceWarning(UserWarning):
    """A plain call to `solve` ended with a status other than SOLVED."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back the solver's own warning, whose advice names the arguments of `solve`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


REMEDIES = {
    Status.MAX_ITERATIONS: "Raise max_iter or tol, or go on from here with init=result.",
    Status.TIME_LIMIT: "Raise time_limit, or go on from here with init=result.",
    Status.PRIMAL_INFEASIBLE: "No point meets the constraints; result.certificate proves it.",
    Status.DUAL_INFEASIBLE: (
        "No solution exists: the objective is unbounded along result.certificate.direction."
    ),
    Status.NON_FINITE: (
        "NaN or inf arose, and the result is the last finite point. The solution may lie on the "
        "edge of the domain of f or g: state that edge in p, or use prox.Entropy or prox.Poisson. "
        "check_problem(problem) tests your own terms."
    ),
    Status.INVALID_INPUT: "Solve this problem outside jit and vmap to see what is wrong.",
}


def is_below_rounding(tol: Data) -> Data:
    """Whether a positive tolerance is too small for its own floating-point type."""
    return (tol > 0) & (tol < ROUNDING_LEVEL * epsilon(tol))
