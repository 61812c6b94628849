"""The compiled programs: three for a plain call, which pauses, and one for all others."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, full_precision
from . import loop
from .carry import Carry, start
from .derivatives import Converged, answer
from .history import padded
from .job import Job
from .plan import Plan, make_plan
from .result import Result
from .status import RUNNING, Status
from .warm_start import WarmStart


@full_precision
def set_up(job: Job, warm: WarmStart | None) -> tuple[Plan, Carry]:
    plan = make_plan(job.model, job.options)
    return plan, start(job, plan, warm)


@full_precision
def resume(job: Job, plan: Plan, carry: Carry, pause_at: Array) -> Carry:
    return loop.advance(job, plan, carry, pause_at)


@full_precision
def conclude(job: Job, plan: Plan, carry: Carry) -> Result:
    """The result. A run that is still going has been stopped by the clock."""
    report = carry.report
    status = jnp.where(report.status == RUNNING, int(Status.TIME_LIMIT), report.status)
    at = Converged(plan, report.state, report.sigma, status == int(Status.SOLVED))
    solution, objective = answer(job.model, at)
    if not job.model.form().always_solvable:
        proved = (status == int(Status.PRIMAL_INFEASIBLE)) | (status == int(Status.DUAL_INFEASIBLE))
        ray = jax.tree.map(lambda part: jnp.where(proved, part, 0), carry.ray)
        frozen = jax.lax.stop_gradient(job.model)
        certificate = frozen.certificate(frozen.form(), ray)
    else:
        certificate = None
    # Added, not selected, so that derivatives pass through unchanged.
    void = jnp.where(status == int(Status.INVALID_INPUT), jnp.nan, jnp.zeros_like(objective))
    return Result(
        solution=jax.tree.map(lambda part: part + void, solution),
        status=status,
        objective=objective + void,
        iterations=report.iterations,
        primal_residual=report.quality.primal,
        dual_residual=report.quality.dual,
        gap=report.quality.gap,
        sigma=report.sigma,
        history=padded(carry.history, report.record),
        certificate=certificate,
    )


@functools.partial(jax.jit, static_argnames="verbose")
@full_precision
def solve_at_once(job: Job, warm: WarmStart | None, verbose: bool) -> Result:
    """Derivatives never enter the loop: `answer` finds them at the fixed point."""
    frozen, warm = jax.lax.stop_gradient((job, warm))
    plan, carry = set_up(frozen, warm)
    carry = loop.advance(frozen, plan, carry, frozen.max_iter, verbose)
    return conclude(dataclasses.replace(frozen, model=job.model), plan, carry)
