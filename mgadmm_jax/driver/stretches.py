"""The loop and its phases as one traced program: what `plain.py` does from Python."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member, batch_max
from ..base.pytrees import Array, Data, pytree, select
from ..base.reductions import sums
from ..iteration.storage import restored, stored
from ..phases.head_start import HEAD_START_STEPS, head_start
from ..phases.phase import SteppedPhase
from ..results.history import Log
from ..results.status import Status
from .carry import Carry, Clockwork, Tally, base_step, first_point, first_tally, own_states
from .conclude import Ending
from .iterate import advance
from .pause import Gains, Visit, begin, next_pause, report, standing_of, work
from .plan import Plan
from .progress import show_from_loop
from .read import Job
from .warm_start import WarmStart


def first_ending(job: Job, warm: WarmStart | None) -> Ending:
    """A run that has yet to begin."""
    state, sigma = first_point(job, warm)
    gains = Gains.none(job.model.form().ray_like(state.coordinates))
    return Ending(state, first_tally(sigma.dtype, job.valid, sigma), Log.empty(sigma.dtype), gains)


def continued(job: Job, plan: Plan, ending: Ending, until: Data, verbose: bool) -> Ending:
    """The run from where it had ended up to iteration `until`. Stages and phases begin afresh."""
    tally, watch = ending.tally, _show if verbose else None
    if plan.basis.admissible is not None:
        status = jnp.where(plan.basis.admissible, tally.status, np.int32(Status.INVALID_INPUT))
        tally = dataclasses.replace(tally, status=status)
    if plan.phases and plan.phases[0].opens:
        ending = _opened(job, plan, dataclasses.replace(ending, tally=tally))
        plan, tally = dataclasses.replace(plan, phases=plan.phases[1:]), ending.tally
    count = batch_max(jnp.where(tally.running, tally.iterations, 0))
    own = own_states(job, plan, ending.state, tally.sigma)
    carry = Carry(ending.state, own, Clockwork(count, plan.first_runs), tally, ending.log)
    if plan.head_start:
        # A warm start is already as good, and `tol=0` asks for the iterations of the loop itself.
        cold = tally.running & (count == 0) & jnp.isnan(tally.sigma) & (job.tol > 0)
        wanted = ~any_member(tally.running & ~(cold & (job.max_iter > 2 * HEAD_START_STEPS)))
        carry = jax.lax.cond(
            wanted, functools.partial(_with_head_start, job, plan), lambda c: c, carry
        )

    def stretch(run: _Run) -> _Run:
        since, next_step = run.paused_at, run.carry.clockwork.count + 1
        pause_at = jnp.minimum(next_pause(plan, since), until) if plan.phases else until
        carry = advance(job, plan, run.carry, jnp.where(run.moved, next_step, pause_at), watch)
        run = _Run(carry, run.gains, run.owns, jnp.asarray(False), carry.clockwork.count)
        for index, phase in enumerate(plan.phases):
            quota = phase.quota(standing_of(job, run.carry.tally, since)).astype(jnp.int32)
            turn = functools.partial(_turn, job, plan, index, quota)
            run = jax.lax.cond(
                any_member(quota > 0) & (plan.batched | ~run.moved), turn, lambda same: same, run
            )
        return run

    def going(run: _Run) -> Array:
        return any_member(run.carry.tally.running) & (run.moved | (run.paused_at < until))

    owns = tuple(
        begin(Visit(job, plan.basis, phase, carry.state, tally, True)) for phase in plan.phases
    )
    run = jax.lax.while_loop(
        going, stretch, _Run(carry, ending.gains, owns, jnp.asarray(False), count)
    )
    return Ending.of(run.carry, run.gains)


@pytree
class _Run:
    carry: Carry
    gains: Gains
    owns: tuple  # of the phases
    moved: Array  # whether one of them has handed over a point that is not judged yet
    paused_at: Array


def _opened(job: Job, plan: Plan, ending: Ending) -> Ending:
    """After the first phase, which has ended before the loop needs its own buffers."""
    tally = ending.tally
    tally = tally.with_sigma(jnp.where(tally.sigma > 0, tally.sigma, plan.basis.sigma))
    quota = plan.phases[0].quota(standing_of(job, tally, np.int32(0))).astype(jnp.int32)
    visit = Visit(job, plan.basis, plan.phases[0], ending.state, tally, quota > 0)
    own, taken = work(visit, begin(visit), quota)
    outcome = report(visit, own, Gains(ending.gains.ray, ending.gains.finishing_steps + taken))[0]
    return Ending(outcome.state, outcome.tally.with_sigma(outcome.sigma), ending.log, outcome.gains)


def _with_head_start(job: Job, plan: Plan, carry: Carry) -> Carry:
    form, tally = plan.basis.form(job.model), carry.tally
    step = plan.stages.wrap(base_step(plan, form, carry.clockwork.count), carry.own)
    state, sigma = head_start(step, restored(form, carry.state), job.options.adapt)
    taken = tally.running & jnp.isfinite(sums(jax.tree.map(lambda a: 0 * a, state.coordinates))[0])
    count = carry.clockwork.count + HEAD_START_STEPS
    done = jnp.where(tally.running, count, 0)
    tally = dataclasses.replace(tally, iterations=done, halved_at=done)
    tally = tally.with_sigma(jnp.where(taken, sigma, step.sigma))
    clockwork = dataclasses.replace(carry.clockwork, count=count)
    state = select(taken, stored(form, state), carry.state)
    return dataclasses.replace(carry, state=state, tally=tally, clockwork=clockwork)


def _turn(job: Job, plan: Plan, index: int, quota: Array, run: _Run) -> _Run:
    phase, own, gains = plan.phases[index], run.owns[index], run.gains
    visit = Visit(job, plan.basis, phase, run.carry.state, run.carry.tally, quota > 0)
    if isinstance(phase, SteppedPhase):
        own, taken = work(visit, own, batch_max(quota))
        gains = Gains(gains.ray, gains.finishing_steps + jnp.where(visit.wanted, taken, 0))
    outcome, own = report(visit, own, gains)
    owns = (*run.owns[:index], own, *run.owns[index + 1 :])
    return _Run(
        outcome.into(plan, run.carry), outcome.gains, owns, run.moved | outcome.moved, run.paused_at
    )


def _show(tally: Tally) -> None:
    show_from_loop(True, tally.iterations, *tally.logged)
