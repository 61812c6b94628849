"""The one loop. Each trip runs a few iterations, judges the point, and tunes.

Under `vmap` the counters are shared, so periodic work stays periodic. A member that has finished
goes on iterating, but its report no longer changes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, select
from ..iteration.updates import iterate
from ..problem.form import Form, State
from ..tuning.curvature import relaxed_majorizers
from ..tuning.fixed_point import accelerated_iterations
from ..tuning.mixed_precision import anchored
from ..tuning.penalty import next_review, review
from .carry import Carry
from .job import Job
from .judging import judge
from .plan import Plan
from .progress import show_from_loop

FIRST_CHECK = 3


def advance(job: Job, plan: Plan, carry: Carry, pause_at: Any, verbose: bool = False) -> Carry:
    """Run until every member has a status, or the first check from iteration `pause_at` on."""
    form = plan.form(job.model)

    def trip(before: Carry) -> Carry:
        carry, candidate = _iterate(job, plan, form, before)
        carry, errors = judge(job, plan, form, carry, candidate)
        carry = _tune(job, plan, form, carry, errors, before.count)
        if verbose:
            show_from_loop(carry.running, *vars(carry.report.record).values())
        return carry

    return jax.lax.while_loop(lambda c: any_member(c.running & (c.count < pause_at)), trip, carry)


def _iterate(job: Job, plan: Plan, form: Form, carry: Carry) -> tuple[Carry, State]:
    """The iterations up to the next check, and the point to judge there."""
    sigma, state, accelerator = carry.penalty.sigma, carry.state, carry.accelerator
    anchor, surrogate = carry.anchor, carry.surrogate
    length = (
        form.check_every - carry.count % form.check_every if surrogate is None else surrogate.run
    )
    if job.options.adapt:  # A poor first sigma shows at once, so the first review comes early.
        length = jnp.where(carry.count == 0, jnp.minimum(length, FIRST_CHECK), length)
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
    carry = dataclasses.replace(carry, count=span[1], state=state, accelerator=accelerator)
    return dataclasses.replace(carry, anchor=anchor, surrogate=surrogate), candidate


def _tune(
    job: Job, plan: Plan, form: Form, carry: Carry, errors: tuple[Array, Array], since: Array
) -> Carry:
    """Review sigma and the majorizers if that is due, and give polishing its turn."""
    state, penalty, polisher, point = carry.state, carry.penalty, carry.polisher, carry.report.state
    due, changed = carry.count >= carry.review_at, jnp.asarray(False)
    if job.options.adapt:
        state, changed = relaxed_majorizers(form, state, due)
    if job.options.adapt and form.c.size:
        stalled = carry.count - carry.best[1]
        penalty = dataclasses.replace(
            penalty, proven=jnp.where(stalled == 0, penalty.sigma, penalty.proven)
        )
        penalty, moved = jax.lax.cond(
            due,
            lambda: review(form, plan.scheme, penalty, point, stalled),
            lambda: (penalty, changed),
        )
        changed |= moved
    if polisher is not None and plan.newton is not None:
        wanted, span = carry.running & (job.tol > 0), (since, carry.count)
        gained = -jnp.log(jnp.minimum(carry.best[0], 0.5))
        remaining = carry.count * jnp.log(carry.best[0] / job.tol) / gained  # at the rate so far
        polisher = polisher.worked(
            form,
            plan.scaling,
            plan.newton,
            plan.unit,
            point,
            penalty.sigma,
            wanted,
            span,
            remaining,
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
