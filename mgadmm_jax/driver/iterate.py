"""The one hot loop. A trip is some inner runs of a static length, one exact step, and a check."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member, batch_min
from ..base.pytrees import Array, Data
from ..iteration.storage import needed, restored, stored
from ..problem.form import Form
from ..problem.state import State
from ..stages.straight import straightened
from .carry import Carry, Tally, base_step
from .check import Arrival, check
from .plan import Plan
from .read import LARGEST_MAX_ITER, Job

_Inner = tuple[State, tuple]  # what the next step reads, and the stages' own states


def advance(
    job: Job,
    plan: Plan,
    carry: Carry,
    pause_at: Data,
    watch: Callable[[Tally], None] | None = None,
) -> Carry:
    """Run until every member has a status, or to the first check from iteration `pause_at` on."""
    form = plan.basis.form(job.model)

    def going(carry: Carry) -> Array:
        running = any_member(carry.tally.running) if plan.batched else carry.tally.running
        return running & (carry.clockwork.count < pause_at)

    def runs_due(carry: Carry) -> Array:
        # Near the limit, the steps are taken one at a time.
        left = job.max_iter - carry.tally.iterations
        if plan.batched:
            left = batch_min(jnp.where(carry.tally.running, left, LARGEST_MAX_ITER))
        fitting = jax.lax.div(left - 1, np.int32(max(plan.stride, 1)))
        return jnp.minimum(carry.clockwork.runs, fitting)

    def trip(carry: Carry, runs: Data, form: Form = form) -> Carry:
        steps = _brief_steps if plan.brief else _steps
        carry = check(job, plan, carry, steps(plan, form, carry, runs))
        if watch:
            watch(carry.tally)
        return carry

    if not (job.profile.round_trips and plan.stride):
        return jax.lax.while_loop(going, lambda carry: trip(carry, runs_due(carry)), carry)

    def lone_then_straight(carry: Carry) -> Carry:
        """A straight trip is one run and a check, with no test on the way."""
        if plan.sliced:  # Where a slice ends must not matter.
            carry = jax.lax.while_loop(
                lambda at: going(at) & (runs_due(at) == 0), lambda at: trip(at, 0), carry
            )
        else:
            carry = trip(carry, 0)
        with jax.named_scope(f"trips_of_{plan.stride + 1}"):  # for those who read the program
            return jax.lax.while_loop(
                lambda at: going(at) & (runs_due(at) > 0),
                lambda at: trip(at, 1, straightened(form)),
                carry,
            )

    return jax.lax.while_loop(going, lone_then_straight, carry)


def _steps(plan: Plan, form: Form, carry: Carry, runs: Data) -> Arrival:
    """The inner runs, as the stages would have them, and then the exact step."""
    stages, scheme = plan.stages, plan.basis.scheme

    def inner_step(count: Array, carried: _Inner, ends_run: bool = False) -> _Inner:
        state, own = carried
        step = stages.wrap(
            dataclasses.replace(base_step(plan, form, count), ends_run=ends_run), own
        )
        midpoint, own = stages.extrapolate(step, step.first_half(restored(form, state)), own)
        return needed(form, scheme, step.second_half(midpoint)), own

    def inner_run(run: Data, carried: _Inner) -> _Inner:
        first, alike = carry.clockwork.count + run * plan.stride, plan.stride - stages.leaps
        carried = _repeat(alike, lambda k, carried: inner_step(first + k, carried), carried)
        return inner_step(first + alike, carried, ends_run=True) if stages.leaps else carried

    state, own = _repeat(
        runs if plan.stride else 0, inner_run, (needed(form, scheme, carry.state), carry.own)
    )
    step = stages.wrap(base_step(plan, form, carry.clockwork.count + runs * plan.stride), own)
    step = dataclasses.replace(step, form=form)
    midpoint = step.first_half(restored(form, state))
    return Arrival(step, midpoint, step.second_half(midpoint), own)


def _repeat(times: Data, body: Callable[[Data, _Inner], _Inner], carried: _Inner) -> _Inner:
    if isinstance(times, int) and times < 2:
        return body(0, carried) if times else carried
    return jax.lax.fori_loop(
        np.int32(0), np.int32(times) if isinstance(times, int) else times, body, carried
    )


def _brief_steps(plan: Plan, form: Form, carry: Carry, runs: Array) -> Arrival:
    """The same steps where no stage acts between checks, with the code of a step compiled once."""
    last = runs * plan.stride
    step = plan.stages.wrap(base_step(plan, form, carry.clockwork.count + last), carry.own)

    def one(_: Array, state: State) -> State:
        return stored(form, step.second_half(step.first_half(restored(form, state))))

    state = jax.lax.fori_loop(np.int32(-1), last, one, carry.state)
    return Arrival(step, None, restored(form, state), carry.own)
