"""The one place that decides how a solve has ended."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from ..admm.residuals import ScaledResiduals
from ..base.pytrees import Array, Data, epsilon, largest, ratio
from ..problem.model import Quality
from .status import AWAITING_TEST, ROUNDING_LEVEL, RUNNING, Status, is_below_rounding

# Where one of the primal and dual solutions is zero, this share of the other gives it a size.
BORROWED_SIZE = 1e-3
# A step may move the multiplier by this many tolerances, unless the residual is this much smaller.
DRIFT_ALLOWED = 3
MOST_TIGHTENING = 100
OWN_SCALE_SLACK = 100
LEAST_OWN_SCALE_BOUND = 1e-4
PATIENCE = 300
MOST_REFUTATIONS = 8
ACCURATE = 1e-2  # of the tolerance
PRECEDENCE = (
    Status.NON_FINITE,
    Status.SOLVED,
    Status.PRIMAL_INFEASIBLE,
    Status.DUAL_INFEASIBLE,
    Status.MAX_ITERATIONS,
)


def scaled_errors(
    sizes: ScaledResiduals,
    unit: Array,
    sigmas: tuple[Array, Array],
    by_newton: Array | bool = False,
) -> tuple[Array, Array]:
    """The primal and dual residuals of the scaled problem, relative to their own terms alone.

    No 1 is added to a size, so data in tiny units cannot pass at zero. Of the two `sigmas`, each
    test takes the stricter.
    """
    dual_size = jnp.maximum(sizes.dual_size, unit)
    primal_floor = BORROWED_SIZE * dual_size / jnp.maximum(*sigmas)
    dual_floor = BORROWED_SIZE * sizes.primal_size * jnp.minimum(*sigmas)
    # A few of Newton's steps along a ray would make this floor as large as they like.
    dual_floor = jnp.where(by_newton & (unit != 0), 0, dual_floor)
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


def off_the_equations(primal: Array, spacing: Array, tol: Array) -> Array:
    """The primal residual again, as the distance to where nearly parallel equations meet."""
    tightening = jnp.maximum(spacing * OWN_SCALE_SLACK / 10, ratio(1e3 * epsilon(tol), tol))
    return primal / tightening


def own_scale_bound(tol: Data) -> Data:
    """How far one row or cone may be off, relative to its own size."""
    return jnp.maximum(OWN_SCALE_SLACK * tol, LEAST_OWN_SCALE_BOUND)


def worst_error(quality: Quality, tol: Array, *scaled: Array) -> Array:
    """The number that must not exceed the tolerance. It is infinite if any part is NaN."""
    own = quality.own_scale * (tol / own_scale_bound(tol))
    error = largest(quality.primal, quality.dual, quality.gap, quality.unreported, own, *scaled)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def decide(cases: Mapping[Status, Data], otherwise: Data = RUNNING) -> Array:
    """The first of the outcomes that holds, in the order of precedence."""
    status = otherwise
    for outcome in reversed(PRECEDENCE):
        if outcome in cases:
            status = jnp.where(cases[outcome], np.int32(outcome), status)
    return status


def provisional(status: Array, needs_test: Array | None, refutations: Array) -> Array:
    """The status, with SOLVED held back for a point that must meet the decrement test too."""
    if needs_test is None:
        return status
    awaiting = jnp.where(
        refutations < MOST_REFUTATIONS, AWAITING_TEST, np.int32(Status.MAX_ITERATIONS)
    )
    return jnp.where(needs_test & (status == int(Status.SOLVED)), awaiting, status)


def is_solved(error: Array, tol: Array) -> Array:
    return (error <= tol) & (tol > 0)


def is_accurate(error: Array, tol: Array) -> Array:
    """Whether a finisher has no call to take another step."""
    return (error <= ACCURATE * tol) | ((error <= tol) & (error <= ROUNDING_LEVEL * epsilon(tol)))


def is_stalled_for_good(
    error: Array, tol: Array, count: Array, halved_at: Array, impatient: bool
) -> Array:
    """Whether a run has long made no progress, at the level of rounding unless `impatient`."""
    at_rounding = (error < ROUNDING_LEVEL * epsilon(tol)) & (tol > 0)
    return (impatient or is_below_rounding(tol) | at_rounding) & (count > 2 * halved_at + PATIENCE)
