"""What the hot loop carries from one check to the next, and where it starts."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, pytree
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

    status: Array
    iterations: Array
    figures: Array  # the primal and dual residuals, sigma, the gap, and the scaled error
    best_error: Array  # the error when it last halved
    halved_at: Array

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

    count: Array
    checks: Array
    runs: Array  # inner runs before the next check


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


def start(job: Job, plan: Plan, warm: WarmStart | None) -> Carry:
    """The carry before the first iteration."""
    basis, zero = plan.basis, jnp.zeros((), jnp.int32)
    form = basis.form(job.model)
    point, sigma = starting_point(job.model, form, warm, basis.sigma)
    state = state_at(form, *point)
    own = plan.stages.init(dataclasses.replace(base_step(plan, form, zero), sigma=sigma), state)
    valid = job.valid if basis.admissible is None else job.valid & basis.admissible
    unknown = jnp.full(5, jnp.inf, form.c.dtype)
    tally = Tally(
        status=jnp.where(valid, RUNNING, np.int32(Status.INVALID_INPUT)),
        iterations=zero,
        figures=jnp.where(np.arange(5) == 2, basis.sigma, unknown),
        best_error=unknown[0],
        halved_at=zero,
    )
    # Stages learn from a check, so the first comes at once.
    clockwork = Clockwork(zero, zero, zero if plan.stages.stages else zero + 1)
    return Carry(stored(form, state), own, clockwork, tally, Log.empty(form.c.dtype))


def reinforce(job: Job, plan: Plan, carry: Carry) -> Carry:
    """The carry for `plan.reinforced()`."""
    form, clockwork = plan.basis.form(job.model), carry.clockwork
    own = plan.reserve.init(base_step(plan, form, clockwork.count), restored(form, carry.state))
    clockwork = dataclasses.replace(clockwork, runs=jnp.zeros_like(clockwork.runs))
    return dataclasses.replace(carry, own=(*carry.own, *own), clockwork=clockwork)
