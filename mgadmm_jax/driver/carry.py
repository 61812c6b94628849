"""What the hot loop carries from one check to the next, and where it starts."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, pytree
from ..iteration.storage import restored, stored
from ..problem.form import Form
from ..problem.state import State, state_at
from ..results.history import Log
from ..results.status import RUNNING, Status
from ..stages.stage import Step
from .plan import Plan
from .read import Job
from .warm_start import WarmStart, starting_point

SIGMA = 2  # its place among a tally's figures
IS_SIGMA = np.arange(6) == SIGMA


@pytree
class Tally:
    """The verdict of the last check that found the run going. It has only small arrays."""

    status: Data
    iterations: Data
    checks: Data
    figures: Data  # the primal and dual residuals, sigma, the gap, the scaled error and the error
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
        return self.figures[..., SIGMA]

    @property
    def gap(self) -> Array:
        return self.figures[..., 3]

    @property
    def scaled_error(self) -> Array:
        return self.figures[..., 4]

    @property
    def error(self) -> Array:
        """The number that must not exceed the tolerance."""
        return self.figures[..., 5]

    def with_sigma(self, sigma: Array) -> "Tally":
        figures = jnp.where(IS_SIGMA, sigma, self.figures)
        return dataclasses.replace(self, figures=figures)


@pytree
class Clockwork:
    """The counters. Under `vmap` all members share them, so that periodic work stays periodic."""

    count: Data
    runs: Data  # inner runs before the next check


@pytree
class Carry:
    state: State  # the last finite point that was judged, as `iteration.storage` keeps it
    own: tuple  # of the stages
    clockwork: Clockwork
    tally: Tally
    log: Log

    def resumed(self, state: State, tally: Tally, count: Data) -> "Carry":
        """From a point that other work has found. A lone step comes first, to restart stages."""
        return Carry(state, self.own, Clockwork(count, np.zeros((), np.int32)), tally, self.log)


def base_step(plan: Plan, form: Form, count: Array) -> Step:
    """The step before any stage has wrapped it."""
    return Step(form, plan.basis.scheme, plan.basis.sigma, plan.basis.scaling, count)


def first_point(job: Job, warm: WarmStart | None) -> tuple[State, Array]:
    """The state before the first step, and the warm start's sigma or NaN."""
    form = job.model.form()
    point, sigma = starting_point(job.model, form, warm)
    return stored(form, state_at(form, *point)), sigma


def own_states(job: Job, plan: Plan, state: State, sigma: Array) -> tuple:
    """Those of the stages, for a start from this stored state."""
    form, cold = plan.basis.form(job.model), plan.basis.sigma
    sigma = jnp.where(sigma > 0, sigma, cold) if job.options.adapt else cold
    step = dataclasses.replace(base_step(plan, form, jnp.zeros((), jnp.int32)), sigma=sigma)
    return plan.stages.init(step, restored(form, state))


def first_tally(dtype: np.dtype, valid: Data = np.True_, sigma: Data = np.nan) -> Tally:
    """In NumPy as far as may be, so that a plain call compiles nothing for it."""
    zero, unknown = np.zeros((), np.int32), np.full(len(IS_SIGMA), np.inf, dtype)
    return Tally(
        status=namespace(valid).where(valid, RUNNING, np.int32(Status.INVALID_INPUT)),
        iterations=zero,
        checks=zero,
        figures=namespace(sigma).where(IS_SIGMA, sigma, unknown),
        best_error=unknown[0, ...],
        halved_at=zero,
    )


def first_carry(plan: Plan, state: State, own: tuple) -> Carry:
    dtype, clockwork = state.z.dtype, Clockwork(np.zeros((), np.int32), plan.first_runs)
    return Carry(state, own, clockwork, first_tally(dtype), Log.empty(dtype))


def reinforce(job: Job, plan: Plan, carry: Carry) -> Carry:
    """The carry for `plan.reinforced()`."""
    form, clockwork = plan.basis.form(job.model), carry.clockwork
    own = plan.reserve.init(base_step(plan, form, clockwork.count), restored(form, carry.state))
    clockwork = dataclasses.replace(clockwork, runs=jnp.zeros_like(clockwork.runs))
    return dataclasses.replace(carry, own=(*carry.own, *own), clockwork=clockwork)
