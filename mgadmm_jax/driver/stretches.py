"""The loop and its pauses as one traced program: what `plain.py` does from Python."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member, batch_max
from ..base.pytrees import Array, Data, pytree, select
from ..problem.model import Coordinates
from ..results.history import Log
from ..results.status import Status
from ..warm_up.coarse_spectrum import MOST_ROUNDS
from ..warm_up.head_start import HEAD_START_STEPS
from . import warm_up
from .carry import Carry, Clockwork, Tally, first_point, first_tally, own_states
from .conclude import Ending
from .finish import MOST_STEPS, Attempt, blank_state, finish
from .iterate import advance
from .pause import Gains, Standing, certify, next_pause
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
    """The run from where it had ended up to iteration `until`. The stages begin afresh."""
    tally, watch = ending.tally, _show if verbose else None
    if plan.basis.admissible is not None:
        status = jnp.where(plan.basis.admissible, tally.status, np.int32(Status.INVALID_INPUT))
        tally = dataclasses.replace(tally, status=status)
    if plan.warm_up:
        ending = _warmed_up(job, plan, dataclasses.replace(ending, tally=tally))
        tally = ending.tally
    count = batch_max(jnp.where(tally.running, tally.iterations, 0))
    own = own_states(job, plan, ending.state, tally.sigma)
    carry = Carry(ending.state, own, Clockwork(count, plan.first_runs), tally, ending.log)
    if plan.head_start:
        # A warm start is already as good, and `tol=0` asks for the iterations of the loop itself.
        cold = tally.running & (count == 0) & jnp.isnan(tally.sigma) & (job.tol > 0)
        wanted = ~any_member(tally.running & ~(cold & (job.max_iter > 2 * HEAD_START_STEPS)))
        carry = jax.lax.cond(
            wanted, functools.partial(warm_up.with_head_start, job, plan), lambda c: c, carry
        )

    def stretch(run: _Run) -> _Run:
        """While an attempt is open, (17) takes no step."""
        since, pauses = run.paused_at, plan.finishers or plan.detect
        pause_at = jnp.minimum(next_pause(since), until) if pauses else until
        carry = advance(
            job, plan, run.carry, jnp.where(any_member(run.attempt.open), 0, pause_at), watch
        )
        run = dataclasses.replace(run, carry=carry, paused_at=carry.clockwork.count)
        for index in range(len(plan.finishers)):
            run = _with_turn(job, plan, index, since, run)
        return _with_search(job, plan, run) if plan.detect else run

    def going(run: _Run) -> Array:
        return any_member(run.attempt.open | (run.carry.tally.running & (run.paused_at < until)))

    owns = tuple(
        blank_state(job, plan.basis, plan.only(index), carry.state, tally)
        for index in range(len(plan.finishers))
    )
    none = Gains.none(ending.gains.ray).ray if plan.detect else None
    first = _Run(
        carry,
        ending.gains,
        Attempt.none(none, first_tally(job.tol.dtype), False),
        owns,
        none,
        count,
    )
    run = jax.lax.while_loop(going, stretch, first)
    return Ending.of(run.carry, run.gains)


@pytree
class _Run:
    carry: Carry
    gains: Gains
    attempt: Attempt
    owns: tuple  # of the finishers
    anchor: Coordinates | None  # where the last search for a certificate found the iterate
    paused_at: Array


def _warmed_up(job: Job, plan: Plan, ending: Ending) -> Ending:
    """It has ended before the loop needs its own buffers."""
    tally = ending.tally
    tally = tally.with_sigma(jnp.where(tally.sigma > 0, tally.sigma, plan.basis.sigma))
    warming: Any = plan.warm_up
    known = job, warming, ending.state, tally
    rounds = jnp.where(tally.running & (job.tol > 0), np.int32(MOST_ROUNDS), 0)
    own, taken = warm_up.work(*known, warm_up.begin(*known), rounds)
    return Ending(*warm_up.conclude(*known, own), ending.log, ending.gains.plus(taken))


def _with_turn(job: Job, plan: Plan, index: int, since: Array, run: _Run) -> _Run:
    """After the steps of this finisher, for the members that begin an attempt or are in one."""
    tally, attempts = run.carry.tally, run.gains.counts[1]
    begins = ~run.attempt.open & Standing(job, plan, tally, run.gains).wants_finisher(index, since)
    resumes = run.attempt.open & (jnp.minimum(attempts, len(plan.finishers) - 1) == index)

    def steps(run: _Run) -> _Run:
        fresh = Attempt.none(None, tally, begins).numbers
        attempt = Attempt(jnp.where(resumes, run.attempt.numbers, fresh), run.attempt.drift)
        known = job, plan.basis, plan.only(index), run.carry.state, tally, run.gains.counts
        state, after, counts, attempt, own = finish(*known, attempt, run.owns[index], MOST_STEPS)
        if plan.batched:  # Other members may be in an attempt of another finisher.
            attempt = select(begins | resumes, attempt, run.attempt)
        count = run.carry.clockwork.count if plan.batched else after.iterations
        return dataclasses.replace(
            run,
            carry=run.carry.resumed(state, after, count),
            gains=Gains(run.gains.ray, counts),
            attempt=attempt,
            owns=(*run.owns[:index], own, *run.owns[index + 1 :]),
        )

    return jax.lax.cond(any_member(begins | resumes), steps, lambda same: same, run)


def _with_search(job: Job, plan: Plan, run: _Run) -> _Run:
    """After the search for a certificate, if one is due."""
    tally, attempt = run.carry.tally, run.attempt
    diverging = attempt.diverging & attempt.open & tally.running
    wanted = diverging | (~attempt.open & Standing(job, plan, tally, run.gains).wants_certificate())

    def search(run: _Run) -> _Run:
        rays: tuple[Any, Any] = run.gains.ray, run.anchor
        after, ray, anchor = certify(
            job, plan.basis, run.carry.state, tally, *rays, attempt, wanted
        )
        return dataclasses.replace(
            run,
            carry=dataclasses.replace(run.carry, tally=after),
            gains=Gains(ray, run.gains.counts),
            attempt=attempt.tested(after.status != tally.status),
            anchor=anchor,
        )

    return jax.lax.cond(any_member(wanted), search, lambda same: same, run)


def _show(tally: Tally) -> None:
    show_from_loop(True, tally.iterations, *tally.logged)
