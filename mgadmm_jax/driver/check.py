"""The check at the end of each trip: the residuals, the stages' reviews, and the status."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member
from ..base.pytrees import Array, Blocks, epsilon, packed, select, total
from ..iteration.basis import Basis
from ..iteration.residuals import Forces, forces_at, gradient_rounding, residuals, scaled_residuals
from ..iteration.storage import restored, stored
from ..iteration.updates import Midpoint
from ..problem.form import Form
from ..problem.state import State
from ..results.criteria import (
    decide,
    is_futile,
    is_solved,
    multiplier_drift,
    scaled_errors,
    worst_error,
)
from ..results.status import ROUNDING_LEVEL, Status
from ..stages.stage import Check, Review, Step
from .carry import IS_SIGMA, Carry, Clockwork, Tally
from .plan import Plan
from .read import Job


@dataclasses.dataclass(frozen=True)
class Arrival:
    """Where the steps of a trip have led."""

    step: Step  # the last one
    midpoint: Midpoint | None
    state: State
    own: tuple


@dataclasses.dataclass(frozen=True)
class Reading:
    figures: Array  # those of a tally
    scaled_error: Array
    error: Array  # the number that must not exceed the tolerance
    finite: Array
    lag: Array
    feasible: Array
    forces: Forces  # on x


def check(job: Job, plan: Plan, carry: Carry, arrival: Arrival) -> Carry:
    """The carry after a trip. A member that had finished before keeps its point and its tally."""
    form, before, clockwork = arrival.step.form, carry.tally, carry.clockwork
    count = arrival.step.count + 1
    reading = read(job, plan.basis, form, arrival.state, arrival.step.sigma)
    halved = reading.error < before.best_error / 2
    iterations = before.iterations + (count - clockwork.count) if plan.batched else count
    halved_at = jnp.where(halved, iterations, before.halved_at)
    accepted = reading.finite & before.running if plan.batched else reading.finite
    state = restored(form, select(accepted, stored(form, arrival.state), carry.state))

    seen = Check(
        step=arrival.step,
        midpoint=arrival.midpoint,
        state=arrival.state,
        forces=reading.forces,
        error=reading.error,
        finite=reading.finite,
        gave_up=form.may_give_up and before.running & ~reading.finite,
        lag=reading.lag,
        feasible=reading.feasible,
        since=clockwork.count,
        stalled=iterations - halved_at,
    )
    # After a lone step, a finisher may have moved the point.
    review = Review(state, arrival.step.sigma, np.int32(1), restart=count == clockwork.count + 1)
    review, own = plan.stages.review(seen, review, arrival.own)

    exhausted = (iterations >= job.max_iter) | is_futile(
        reading.scaled_error, job.tol, iterations, halved_at, job.options.impatient
    )
    outcomes = {
        Status.NON_FINITE: ~reading.finite & (exhausted | jnp.logical_not(review.excused)),
        Status.SOLVED: is_solved(reading.error, job.tol),
        Status.MAX_ITERATIONS: exhausted,
    }
    tally = Tally(
        status=decide(outcomes),
        iterations=iterations,
        checks=before.checks + 1,
        figures=jnp.where(
            IS_SIGMA,
            review.sigma,
            jnp.where(reading.finite, reading.figures, before.figures),
        ),
        best_error=jnp.where(halved, reading.error, before.best_error),
        halved_at=halved_at,
    )
    recovering = ~reading.finite
    if plan.batched:
        tally = select(before.running, tally, before)
        recovering = any_member(recovering & tally.running)
    return Carry(
        state=stored(form, review.state),
        own=own,
        clockwork=Clockwork(count, jnp.where(recovering, 0, review.runs)),
        tally=tally,
        log=carry.log.recorded(before.checks, tally.iterations, tally.logged),
    )


def read(
    job: Job, basis: Basis, form: Form, state: State, sigma: Array, curvature: Blocks | None = None
) -> Reading:
    """How far a point is from a solution, from exact products.

    Newton's method reaches the rounding in the gradient of f, and knows its `curvature`.
    """
    forces = forces_at(form, state)
    sizes = scaled_residuals(form, state, basis.scaling, forces)
    errors = scaled_errors(sizes, basis.unit, (sigma, basis.sigma))
    judged = job.model.reported(form, state)
    rounding = curvature and gradient_rounding(judged.x.blocks, curvature)
    of_form = residuals(
        form, judged, forces if judged is state else forces_at(form, judged), rounding
    )
    quality = job.model.assess(form, judged, of_form)
    size = total([*jax.tree.leaves(sizes), state.x.stiffness, state.y.stiffness])
    scaled = [*errors] if job.options.scale else []
    if scaled and form.x.prox.polyhedral and form.y.prox.polyhedral:
        scaled.append(multiplier_drift(sizes, basis.unit, sigma, job.tol))
    error = jnp.where(jnp.isfinite(size), worst_error(quality, job.tol, *scaled), jnp.inf)
    figures = quality.primal, quality.dual, sigma, quality.gap, jnp.maximum(*errors)
    lag, feasible = errors[1] / errors[0], errors[0] < ROUNDING_LEVEL * epsilon(sigma)
    flags = jnp.isfinite(size) * (1 + feasible)
    found = packed(*(jnp.asarray(part, sigma.dtype) for part in (*figures, error, lag, flags)))
    chex.assert_shape(found, (8,))  # XLA makes one kernel of no more.
    return Reading(
        found[:6],
        found[4],
        error=found[5],
        finite=found[7] > 0,
        lag=found[6],
        feasible=found[7] > 1,
        forces=forces[0],
    )
