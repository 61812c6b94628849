"""The one hot loop. A trip is some inner runs of a static length, one exact step, and a check."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member, batch_min
from ..base.pytrees import Array, Data
from ..iteration.storage import needed, restored, stored
from ..problem.form import Form, State
from .carry import Carry, Tally, base_step
from .check import Arrival, check
from .plan import Plan
from .read import LARGEST_MAX_ITER, Job


def advance(
    job: Job,
    plan: Plan,
    carry: Carry,
    pause_at: Data,
    watch: Callable[[Tally], None] | None = None,
) -> Carry:
    """Run until every member has a status, or to the first check from iteration `pause_at` on."""
    form = plan.basis.form(job.model)

    def trip(carry: Carry) -> Carry:
        # Near the limit, the steps are taken one at a time.
        left = job.max_iter - carry.tally.iterations
        if plan.batched:
            left = batch_min(jnp.where(carry.tally.running, left, LARGEST_MAX_ITER))
        runs = jnp.minimum(
            carry.clockwork.runs, jax.lax.div(left - 1, np.int32(max(plan.stride, 1)))
        )
        steps = _brief_steps if plan.brief else _steps
        carry = check(job, plan, carry, steps(plan, form, carry, runs))
        if watch:
            watch(carry.tally)
        return carry

    def going(carry: Carry) -> Array:
        running = any_member(carry.tally.running) if plan.batched else carry.tally.running
        return running & (carry.clockwork.count < pause_at)

    return jax.lax.while_loop(going, trip, carry)


def _steps(plan: Plan, form: Form, carry: Carry, runs: Array) -> Arrival:
    """The inner runs, as the stages would have them, and then the exact step."""
    stages, scheme = plan.stages, plan.basis.scheme

    def inner_step(carried: tuple[State, tuple], count: Array) -> tuple[tuple[State, tuple], None]:
        state, own = carried
        step = stages.wrap(base_step(plan, form, count), own)
        midpoint, own = stages.extrapolate(step, step.first_half(restored(form, state)), own)
        return (needed(form, scheme, step.second_half(midpoint)), own), None

    def inner_run(run: Array, carried: tuple[State, tuple]) -> tuple[State, tuple]:
        first = carry.clockwork.count + run * plan.stride
        return jax.lax.scan(inner_step, carried, first + np.arange(plan.stride, dtype=np.int32))[0]

    state, own = needed(form, scheme, carry.state), carry.own
    if plan.stride:
        state, own = jax.lax.fori_loop(np.int32(0), runs, inner_run, (state, own))
    step = stages.wrap(base_step(plan, form, carry.clockwork.count + runs * plan.stride), own)
    step = dataclasses.replace(step, form=form)
    midpoint = step.first_half(restored(form, state))
    return Arrival(step, midpoint, step.second_half(midpoint), own)


def _brief_steps(plan: Plan, form: Form, carry: Carry, runs: Array) -> Arrival:
    """The same steps where no stage acts between checks, with the code of a step compiled once."""
    last = runs * plan.stride
    step = plan.stages.wrap(base_step(plan, form, carry.clockwork.count + last), carry.own)

    def one(_: Array, state: State) -> State:
        return stored(form, step.second_half(step.first_half(restored(form, state))))

    state = jax.lax.fori_loop(np.int32(-1), last, one, carry.state)
    return Arrival(step, None, restored(form, state), carry.own)
