"""The second phase: an attempt of Newton's method, or of a special route in its place."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.storage import restored, stored
from ..base import loops
from ..base.batching import any_member, batch_mean
from ..base.pytrees import Array, Data, pytree, select
from ..newton.finisher import Finisher, Setting
from ..newton.standard import Standard, Units
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.criteria import decide, is_accurate, is_solved
from ..results.status import Status
from .check import measure
from .plan import Plan
from .progress import Progress
from .read import Inputs

# (17) is given a point only if that is this much better than its own.
GAIN = 10
# Solvable problems may seem to diverge in their first steps.
FIRST_SUSPICION = 15
MOST_STEPS = 2000
# In a batch, the first attempt ends once no more than this share of the members want another step.
LEAST_SHARE = 0.15


@pytree
class Attempt(loops.Scalars):
    open: Data
    diverging: Data  # whether it has paused, for a test of its drift
    steps: Data
    progressed_at: Data  # the last step that made progress
    halved: Data  # the error when it last halved
    bar: Data  # the error that a point must beat
    extent: tuple[Data, Data]  # of the primal and the dual iterate


@pytree
class NewtonState:
    state: State  # the best point so far, which `progress` describes
    progress: Progress
    attempt: Attempt
    drift: Coordinates | None  # the last step's
    iterate: Any  # the finisher's


@pytree
class Fixed:
    """What all steps of an attempt share."""

    units: Units
    hessian: Array | None
    attempts: Data  # the earlier ones


def _setting(inputs: Inputs, plan: Plan, state: State, progress: Progress, fixed: Fixed) -> Setting:
    form = plan.setup.form(inputs.model)
    return Setting(
        problem=Standard.of(form),
        units=fixed.units,
        hessian=fixed.hessian,
        state=restored(form, state),
        error=progress.errors.scaled,
        sigma=progress.sigma,
        unit=plan.setup.unit,
        tol=inputs.tol,
        error_at=lambda at: measure(inputs, plan.setup, form, at, progress.sigma).errors.worst,
        iterations_left=inputs.max_iter - progress.iterations - 1,
        attempts=fixed.attempts,
        wanted=np.True_,
    )


def begin(
    inputs: Inputs, plan: Plan, finisher: Finisher, state: State, progress: Progress, wanted: Data
) -> tuple[NewtonState, Fixed]:
    """From the point of (17). In a batch, the members that have not `wanted` it stand by."""
    form = plan.setup.form(inputs.model)
    problem = Standard.of(form)
    units = problem.units(plan.setup.scaling, problem.point(restored(form, state))[0])
    fixed = Fixed(units, plan.solver.constant_hessian(problem), progress.attempts)  # type: ignore[union-attr]
    iterate = finisher.start(_setting(inputs, plan, state, progress, fixed))
    zero, none = np.zeros((), form.c.dtype), np.zeros((), np.int32)
    bar = progress.errors.worst / GAIN
    attempt = Attempt(wanted, np.False_, none, none, zero + np.inf, bar, (zero, zero))
    drift = jax.tree.map(jnp.zeros_like, form.ray_like(state.coordinates)) if plan.detect else None
    progress = progress.replace(attempts=progress.attempts + wanted)
    return NewtonState(state, progress, attempt, drift, iterate), fixed


def resume(
    inputs: Inputs, plan: Plan, newton: NewtonState, finisher: Finisher, fixed: Fixed
) -> NewtonState:
    """After a pause. A certificate ends the attempt."""
    attempt, setting = newton.attempt, _setting(inputs, plan, newton.state, newton.progress, fixed)
    iterate = finisher.resume(setting, newton.iterate, attempt.diverging)
    proved = attempt.diverging & ~newton.progress.running
    attempt = dataclasses.replace(attempt, open=attempt.open & ~proved, diverging=np.False_)
    return dataclasses.replace(newton, attempt=attempt, iterate=iterate)


def iterate(
    inputs: Inputs,
    plan: Plan,
    newton: NewtonState,
    finisher: Finisher,
    fixed: Fixed,
    most_steps: Data,
) -> NewtonState:
    """Until the attempt ends or seems to diverge. Each point is measured as those of (17) are."""
    setting = _setting(inputs, plan, newton.state, newton.progress, fixed)
    problem, form = setting.problem, setting.problem.original
    scales = newton.state.x.majorizer_scale, newton.state.y.majorizer_scale
    curvature = problem.blocks(fixed.units.curvature)[: len(form.x.shapes)]
    rest = plan.solver.rest_after(finisher.step_cost)  # type: ignore[union-attr]
    last_step = None if most_steps is None else newton.attempt.steps + most_steps

    def going(newton: NewtonState) -> Array:
        attempt = newton.attempt
        if plan.batched:
            return any_member(attempt.open) & ~any_member(attempt.diverging)
        return attempt.open & ~attempt.diverging & (last_step is None or attempt.steps < last_step)

    def step(newton: NewtonState) -> NewtonState:
        before, progress = newton.attempt, newton.progress
        wanted = before.open if plan.batched else np.True_
        left = inputs.max_iter - progress.iterations - 1
        proposal = finisher.step(
            dataclasses.replace(setting, wanted=wanted, iterations_left=left), newton.iterate
        )
        point = proposal.state.with_majorizer_scales(*scales)
        errors = measure(inputs, plan.setup, form, point, setting.sigma, curvature).errors
        error, best, steps = errors.worst, progress.errors.worst, before.steps + 1
        solved = is_solved(error, inputs.tol)
        better = (error < before.bar) | (solved & (error < best))
        halved = error < before.halved / 2
        progressed_at = jnp.where(halved | proposal.progressed, steps, before.progressed_at)

        # A point that only just meets the tolerance gets one more step, which gains many digits.
        done = is_accurate(error, inputs.tol) | ((steps > 1) & is_solved(best, inputs.tol))
        stalled = steps >= jnp.minimum(progressed_at + proposal.patience, MOST_STEPS)
        goes_on = ~(done | stalled | proposal.failed)
        if plan.batched and not finisher.cost:
            eager = batch_mean((wanted & goes_on).astype(error.dtype))
            goes_on &= (fixed.attempts > 0) | (eager > LEAST_SHARE)
        suspect = proposal.diverging & (steps >= FIRST_SUSPICION) & progress.running & ~solved
        attempt = Attempt(
            open=goes_on,
            diverging=goes_on & suspect,
            steps=steps,
            progressed_at=progressed_at,
            halved=jnp.where(halved, error, before.halved),
            bar=jnp.where(better, error, before.bar),
            extent=tuple(jnp.asarray(part, error.dtype) for part in proposal.extent),  # type: ignore[arg-type]
        )

        state, errors = select(
            better, (stored(form, point), errors), (newton.state, progress.errors)
        )
        iterations = progress.iterations + proposal.iterations
        progress = progress.replace(
            status=decide({Status.SOLVED: is_solved(errors.worst, inputs.tol)}, progress.status),
            errors=errors,
            iterations=iterations,
            finishing_steps=progress.finishing_steps + 1,
            next_attempt=iterations + (steps * np.float32(rest)).astype(np.int32),
        )
        drift = newton.drift
        if plan.detect and proposal.drift is not None:
            drift = form.ray_like(problem.ray(*proposal.drift))
        following = NewtonState(state, progress, attempt, drift, proposal.iterate)
        return select(wanted, following, newton) if plan.batched else following

    return loops.while_loop(going, step, newton)
