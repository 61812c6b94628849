"""The one place that decides how a solve has ended."""

import contextlib
import enum
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, epsilon, largest, ratio
from ..iteration.residuals import ScaledResiduals
from ..problem.model import Quality

RUNNING = -1
# Rounding alone leaves relative residuals of about this many times the machine precision.
ROUNDING_LEVEL = 50
# Where one of the primal and dual solutions is zero, this share of the other gives it a size.
BORROWED_SIZE = 1e-3
# A step may move the multiplier by this many tolerances, unless the residual is this much smaller.
DRIFT_ALLOWED = 3
MOST_TIGHTENING = 100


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
        "NaN or inf arose, and the result is the last finite point. Check that f and g are "
        "defined wherever p and q are; check_problem(problem) tests your own terms."
    ),
    Status.INVALID_INPUT: "Solve this problem outside jit and vmap to see what is wrong.",
}


def is_below_rounding(tol: Data) -> Data:
    """Whether a positive tolerance is too small for its own floating-point type."""
    return (tol > 0) & (tol < ROUNDING_LEVEL * epsilon(tol))


def scaled_errors(
    sizes: ScaledResiduals, unit: Array, sigmas: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The primal and dual residuals of the scaled problem, relative to their own terms alone.

    No 1 is added to a size, so data in tiny units cannot pass at zero. Of the two `sigmas`, each
    test takes the stricter.
    """
    dual_size = jnp.maximum(sizes.dual_size, unit)
    primal_floor = BORROWED_SIZE * dual_size / jnp.maximum(*sigmas)
    dual_floor = BORROWED_SIZE * sizes.primal_size * jnp.minimum(*sigmas)
    return (
        ratio(sizes.primal, jnp.maximum(sizes.primal_size, primal_floor)),
        ratio(sizes.dual, jnp.maximum(dual_size, dual_floor)),
    )


def multiplier_drift(sizes: ScaledResiduals, unit: Array, sigma: Array, tol: Array) -> Array:
    """The primal residual again, weighed by how far it moves the multiplier in a step.

    With ill-conditioned linear constraints a tiny violation can buy a far lower objective. All
    residuals then look small long before the multiplier has reached its size.
    """
    size = DRIFT_ALLOWED * jnp.maximum(sizes.dual_size, unit) / sigma
    least = jnp.maximum(1 / MOST_TIGHTENING, ratio(1e4 * epsilon(sigma), tol))
    return ratio(sizes.primal, jnp.maximum(size, least * sizes.primal_size))


def worst_error(quality: Quality, *scaled: Array) -> Array:
    """The number that must not exceed the tolerance. It is infinite if any part is NaN."""
    error = largest(*jax.tree.leaves(quality), *scaled)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def decide(
    error: Array, tol: Array, broken: Array, infeasible: Data, unbounded: Data, exhausted: Array
) -> Array:
    """The status after a check, or RUNNING. Earlier cases take precedence."""
    cases = {
        Status.NON_FINITE: broken,
        Status.SOLVED: (error <= tol) & (tol > 0),
        Status.PRIMAL_INFEASIBLE: infeasible,
        Status.DUAL_INFEASIBLE: unbounded,
        Status.MAX_ITERATIONS: exhausted,
    }
    status = jnp.asarray(RUNNING, jnp.int32)
    for outcome, holds in reversed(cases.items()):
        status = jnp.where(holds, int(outcome), status)
    return status
