"""The one loop. Each trip runs a few iterations, judges the point, and tunes.

Under `vmap` the counters are shared, so periodic work stays periodic. A member that has finished
goes on iterating, but its report no longer changes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ..base.batching import any_member, when
from ..base.pytrees import Array, epsilon, pytree, select
from ..iteration.residuals import ScaledResiduals, residuals, scaled_residuals
from ..iteration.updates import iterate
from ..problem.form import Form, State, state_at
from ..problem.model import Coordinates, Quality
from ..tuning.anderson import Anderson
from ..tuning.certificates import find_ray
from ..tuning.curvature import relaxed_majorizers
from ..tuning.fixed_point import Accelerator, accelerated_iterations, argument
from ..tuning.halpern import Halpern
from ..tuning.handover import Polisher
from ..tuning.mixed_precision import Anchor, anchored
from ..tuning.penalty import Penalty, next_review, review, start_penalty
from ..tuning.surrogate import Surrogate
from .history import History, empty_history, recorded
from .job import Job
from .plan import Plan
from .progress import show_from_loop
from .status import (
    ROUNDING_LEVEL,
    RUNNING,
    Status,
    decide,
    is_below_rounding,
    multiplier_drift,
    scaled_errors,
    worst_error,
)
from .warm_start import WarmStart, starting_point

CHECKS_PER_CERTIFICATE = 4
# At the level of rounding, a run that has not halved its error for this long is given up.
PATIENCE = 300


@pytree
class Report:
    """The last finite point that was judged, and the verdict."""

    state: State
    quality: Quality
    status: Array
    iterations: Array
    sigma: Array

    @property
    def record(self) -> History:
        return History(self.iterations, self.quality.primal, self.quality.dual, self.sigma)


@pytree
class Carry:
    """All that changes."""

    count: Array
    checks: Array
    review_at: Array
    state: State
    penalty: Penalty
    accelerator: Accelerator | None
    accelerating: Array
    polisher: Polisher | None
    anchor: Anchor | None
    surrogate: Surrogate | None
    best: tuple[Array, Array]  # the error when it last halved, and the iteration of that
    report: Report
    ray: Coordinates | None
    history: History

    @property
    def running(self) -> Array:
        return self.report.status == RUNNING


def start(job: Job, plan: Plan, warm: WarmStart | None) -> Carry:
    """The carry before the first iteration."""
    form, options, scheme = plan.form(job.model), job.options, plan.scheme
    point, carried = starting_point(job.model, form, warm, plan.sigma)
    state, sigma = state_at(form, *point), carried if options.adapt else plan.sigma
    penalty = start_penalty(scheme, state, sigma, plan.sigma, options.adapt)
    accelerator: Accelerator | None = None
    if options.accelerator and form.extrapolates:
        like = argument(form, scheme, state.x, state.y, state.z)
        quadratic = form.x.traits.quadratic and form.y.traits.quadratic
        anderson = options.accelerator == "anderson"
        accelerator = Anderson.start(like) if anderson else Halpern.start(like, quadratic)
    zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, form.c.dtype)
    status = jnp.where(job.valid & plan.admissible, zero + RUNNING, int(Status.INVALID_INPUT))
    return Carry(
        count=zero,
        checks=zero,
        review_at=zero,
        state=state,
        penalty=penalty,
        accelerator=accelerator,
        accelerating=jnp.asarray(accelerator is not None),
        polisher=None if plan.newton is None else Polisher.start(state, sigma),
        anchor=None if plan.coarse is None else anchored(form, state)[1],
        surrogate=None if accelerator is None else Surrogate.start(form),
        best=(unknown, zero),
        report=Report(state, Quality(*[unknown] * 4), status, zero, penalty.sigma),
        ray=None if form.always_solvable else optax.tree.zeros_like(point),
        history=empty_history(form.c.dtype),
    )


def advance(job: Job, plan: Plan, carry: Carry, pause_at: Any, verbose: bool = False) -> Carry:
    """Run until every member has a status, or the first check from iteration `pause_at` on."""
    form = plan.form(job.model)

    def trip(before: Carry) -> Carry:
        carry, candidate = _iterate(job, plan, form, before)
        carry, errors = _judge(job, plan, form, carry, candidate)
        carry = _tune(job, plan, form, carry, errors, before.count)
        if verbose:
            show_from_loop(*vars(carry.report.record).values(), carry.running)
        return carry

    return jax.lax.while_loop(lambda c: any_member(c.running & (c.count < pause_at)), trip, carry)


def _iterate(job: Job, plan: Plan, form: Form, carry: Carry) -> tuple[Carry, State]:
    """The iterations up to the next check, and the point to judge there."""
    sigma, state, accelerator = carry.penalty.sigma, carry.state, carry.accelerator
    anchor, surrogate = carry.anchor, carry.surrogate
    length = form.check_every if surrogate is None else surrogate.run
    span = carry.count, jnp.minimum(carry.count + length, job.max_iter)
    rough = form if surrogate is None else surrogate.within(form)
    if plan.coarse is not None and anchor is not None:
        rough = plan.coarse.within(rough, anchor)
    if accelerator is None:
        state = jax.lax.fori_loop(*span, lambda _, s: iterate(form, plan.scheme, s, sigma), state)
        candidate = state
    else:
        state, accelerator, candidate = accelerated_iterations(
            rough, plan.scheme, plan.scaling, (state, accelerator), sigma, carry.accelerating, span
        )
    if surrogate is not None:
        surrogate, state = surrogate.corrected(form, plan.scheme, state, sigma)
        candidate = State(candidate.x, state.y, state.z)
    if anchor is not None:
        candidate, moved = anchored(form, candidate)
        anchor = select(jnp.isfinite(jnp.sum(moved.pull) + jnp.sum(moved.image)), moved, anchor)
    changes = {
        "count": span[1],
        "state": state,
        "accelerator": accelerator,
        "anchor": anchor,
        "surrogate": surrogate,
    }
    return dataclasses.replace(carry, **changes), candidate


def _judge(
    job: Job, plan: Plan, form: Form, carry: Carry, candidate: State
) -> tuple[Carry, tuple[Array, Array]]:
    """Update the report. Also returns the scaled primal and dual errors."""
    sigma, running = carry.penalty.sigma, carry.running
    sizes = scaled_residuals(form, candidate, plan.scaling.rows, plan.scaling.columns)
    errors = scaled_errors(sizes, plan.unit, (sigma, plan.sigma))
    quality = job.model.assess(form, candidate, residuals(form, candidate))
    quality = jax.tree.map(lambda part: jnp.asarray(part, sigma.dtype), quality)
    finite = jnp.isfinite(
        sum(jax.tree.leaves(sizes)) + candidate.x.stiffness + candidate.y.stiffness
    )
    scaled = [*errors] if job.options.scale else []
    if scaled and form.x.prox.polyhedral and form.y.prox.polyhedral:
        scaled.append(multiplier_drift(sizes, plan.unit, sigma, job.tol))
    error = jnp.where(finite, worst_error(quality, *scaled), jnp.inf)

    best = select(error < carry.best[0] / 2, (error, carry.count), carry.best)
    at_rounding = jnp.maximum(*errors) < ROUNDING_LEVEL * epsilon(sigma)
    futile = is_below_rounding(job.tol) | (at_rounding & (job.tol > 0))
    exhausted = (carry.count >= job.max_iter) | (futile & (carry.count > 2 * best[1] + PATIENCE))
    infeasible, unbounded, ray = _certify(
        job, plan, form, dataclasses.replace(carry, best=best), candidate, sizes
    )
    # The first NaN of an accelerated run is blamed on extrapolation, which then stops.
    broken = ~finite & (~carry.accelerating | exhausted)
    status = decide(error, job.tol, broken, infeasible, unbounded, exhausted)

    kept = carry.report
    judged = select(finite & running, (candidate, quality), (kept.state, kept.quality))
    verdict = select(
        running, (status, carry.count, sigma), (kept.status, kept.iterations, kept.sigma)
    )
    report = Report(*judged, *verdict)
    carry = dataclasses.replace(
        carry,
        checks=carry.checks + 1,
        state=select(finite, carry.state, report.state),
        accelerator=carry.accelerator and carry.accelerator.restarted(~finite),
        accelerating=carry.accelerating & finite,
        best=best,
        report=report,
        ray=ray,
        history=recorded(carry.history, carry.checks, report.record),
    )
    return carry, errors


def _certify(
    job: Job, plan: Plan, form: Form, carry: Carry, candidate: State, sizes: ScaledResiduals
) -> tuple[Any, Any, Any]:
    """Whether the user's problem is infeasible, whether it is unbounded, and the ray."""
    if carry.ray is None or not job.options.detect:
        return False, False, carry.ray
    due = ((carry.checks + 1) % CHECKS_PER_CERTIFICATE == 0) & carry.running & (job.tol > 0)
    due &= (
        carry.count >= carry.best[1] + CHECKS_PER_CERTIFICATE * form.check_every
    )  # Progress is slow.
    infeasible, unbounded, ray = when(
        due,
        lambda: find_ray(form, plan.scaling, candidate, carry.report.state, sizes),
        (jnp.asarray(False), jnp.asarray(False), carry.ray),
    )
    if job.model.solved_through_dual:
        return unbounded, infeasible, ray
    return infeasible, unbounded, ray


def _tune(
    job: Job, plan: Plan, form: Form, carry: Carry, errors: tuple[Array, Array], since: Array
) -> Carry:
    """Review sigma and the majorizers if that is due, and give polishing its turn."""
    state, penalty, polisher, point = carry.state, carry.penalty, carry.polisher, carry.report.state
    due, changed = carry.count >= carry.review_at, jnp.asarray(False)
    if job.options.adapt:
        state, changed = relaxed_majorizers(form, state, due)
    if job.options.adapt and form.c.size:
        penalty, moved = jax.lax.cond(
            due, lambda: review(plan.scheme, penalty, point, *errors), lambda: (penalty, changed)
        )
        changed |= moved
    if polisher is not None and plan.newton is not None:
        wanted, span = carry.running & (job.tol > 0), (since, carry.count)
        polisher = polisher.worked(
            form, plan.scaling, plan.newton, plan.unit, point, penalty.sigma, wanted, span
        )
        polisher, state, handed = polisher.handed_over(form, state, jnp.maximum(*errors), job.tol)
        changed |= handed
    return dataclasses.replace(
        carry,
        review_at=jnp.where(due, next_review(carry.count), carry.review_at),
        state=state,
        penalty=penalty,
        accelerator=carry.accelerator and carry.accelerator.restarted(changed),
        polisher=polisher,
    )
