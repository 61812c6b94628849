"""What the hot loop carries from one check to the next, and where it starts."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, pytree
from ..iteration.storage import restored, stored
from ..problem.form import Form, State, state_at
from ..results.history import Log
from ..results.status import RUNNING, Status
from ..stages.stage import Step
from .plan import Plan
from .read import Job
from .warm_start import WarmStart, starting_point


@pytree
class Tally:
    """The verdict of the last check that found the run going. It has only small arrays."""

    status: Data
    iterations: Data
    figures: Data  # the primal and dual residuals, sigma, the gap, and the scaled error
    best_error: Data  # the error when it last halved
    halved_at: Data

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def logged(self) -> Array:
        return self.figures[..., :3]

    @property
    def sigma(self) -> Array:
        return self.figures[..., 2]

    @property
    def gap(self) -> Array:
        return self.figures[..., 3]

    @property
    def scaled_error(self) -> Array:
        return self.figures[..., 4]


@pytree
class Clockwork:
    """The counters. Under `vmap` all members share them, so that periodic work stays periodic."""

    count: Data
    checks: Data
    runs: Data  # inner runs before the next check


@pytree
class Carry:
    state: State  # the last finite point that was judged, as `iteration.storage` keeps it
    own: tuple  # of the stages
    clockwork: Clockwork
    tally: Tally
    log: Log


def base_step(plan: Plan, form: Form, count: Array) -> Step:
    """The step before any stage has wrapped it."""
    return Step(form, plan.basis.scheme, plan.basis.sigma, plan.basis.scaling, count)


def first_iterate(job: Job, plan: Plan, warm: WarmStart | None) -> tuple[State, tuple]:
    """The state before the first step, and the stages' own."""
    form = plan.basis.form(job.model)
    point, sigma = starting_point(job.model, form, warm, plan.basis.sigma)
    state, step = state_at(form, *point), base_step(plan, form, jnp.zeros((), jnp.int32))
    return stored(form, state), plan.stages.init(dataclasses.replace(step, sigma=sigma), state)


def first_carry(plan: Plan, start: tuple[State, tuple], valid: Data) -> Carry:
    """The rest is made in NumPy, so that a plain call compiles nothing for it."""
    state, own = start
    dtype, zero = state.z.dtype, np.zeros((), np.int32)
    tally = Tally(
        status=namespace(valid).where(valid, RUNNING, np.int32(Status.INVALID_INPUT)),
        iterations=zero,
        figures=np.array([np.inf, np.inf, 1, np.inf, np.inf], dtype),
        best_error=np.asarray(np.inf, dtype),
        halved_at=zero,
    )
    # Stages learn from a check, so the first comes at once.
    runs = np.asarray(0 if plan.stages.stages else 1, np.int32)
    return Carry(state, own, Clockwork(zero, zero, runs), tally, Log.empty(dtype))


def reinforce(job: Job, plan: Plan, carry: Carry) -> Carry:
    """The carry for `plan.reinforced()`."""
    form, clockwork = plan.basis.form(job.model), carry.clockwork
    own = plan.reserve.init(base_step(plan, form, clockwork.count), restored(form, carry.state))
    clockwork = dataclasses.replace(clockwork, runs=jnp.zeros_like(clockwork.runs))
    return dataclasses.replace(carry, own=(*carry.own, *own), clockwork=clockwork)
