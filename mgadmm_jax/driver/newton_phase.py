"""The second phase: an attempt of Newton's method, or of a special route in its place."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.storage import restored, stored
from ..base import loops
from ..base.batching import any_member, when
from ..base.pytrees import Array, Data, pytree, select
from ..newton.costs import balanced_start
from ..newton.finisher import Finisher, Setting
from ..newton.flatness import decorrelated
from ..newton.standard import Standard, Units
from ..problem.state import State
from .attempt import Attempt, NewtonState, Step, after
from .check import measure
from .plan import Plan
from .progress import Progress
from .read import Inputs

AFTER_A_WARM_UP = 1e-2  # the error that is assumed


@pytree
class Fixed:
    """What all steps of an attempt share."""

    units: Units
    unit: Array  # the size of the cost's gradient, in these
    hessian: Array | None
    attempts: Data  # the earlier ones
    testing: Data  # whether this is the decrement test; None if it cannot be


def _setting(
    inputs: Inputs,
    plan: Plan,
    progress: Progress,
    fixed: Fixed,
    problem: Standard | None = None,
) -> Setting:
    problem = problem or Standard.of(plan.setup.form(inputs.model))
    form = problem.original
    return Setting(
        problem=problem,
        units=fixed.units,
        hessian=fixed.hessian,
        error=progress.errors.scaled,
        sigma=progress.sigma,
        unit=fixed.unit,
        tol=inputs.tol,
        error_at=lambda at: measure(inputs, plan, form, at, progress.sigma).errors.worst,
        iterations_left=inputs.max_iter - progress.iterations - 1,
        attempts=fixed.attempts,
        wanted=np.True_,
        testing=fixed.testing,
        collinear=plan.collinear,
    )


def begin(
    inputs: Inputs,
    plan: Plan,
    finisher: Finisher,
    state: State,
    progress: Progress,
    wanted: Data,
    testing: Data,
) -> tuple[NewtonState, Fixed]:
    """From the point of (17). In a batch, the members that have not `wanted` it stand by."""
    form, solver = plan.setup.form(inputs.model), plan.solver
    assert solver is not None
    problem = Standard.of(form)
    u = problem.point(restored(form, state))[0]
    units, curved = problem.units(plan.setup.scaling, u), not problem.form.x.smooth.traits.flat
    if plan.collinear is not None and solver.kind == "dense" and curved:
        units = when(plan.collinear & wanted, lambda: decorrelated(problem, units, u), units)
    units, unit, point = balanced_start(problem, units, plan.setup, restored(form, state))
    if testing is not None:  # The decrement test must begin at the very point that it judges.
        point = select(testing, problem.point(restored(form, state)), point)
    fixed = Fixed(units, unit, solver.constant_hessian(problem), progress.attempts, testing)
    iterate = finisher.start(_setting(inputs, plan, progress, fixed, problem), point)
    error = progress.errors.worst
    if plan.batch_warm_up:  # Its point is unchecked, but far better than a step that goes astray.
        error = jnp.where(error < np.inf, error, AFTER_A_WARM_UP)
    attempt = Attempt.begin(error, wanted, testing)
    drift = jax.tree.map(jnp.zeros_like, form.ray_like(state.coordinates)) if plan.detect else None
    progress = progress.replace(attempts=progress.attempts + wanted)
    return NewtonState(state, progress, attempt, drift, iterate), fixed


def resume(
    inputs: Inputs, plan: Plan, newton: NewtonState, finisher: Finisher, fixed: Fixed
) -> NewtonState:
    """After a pause. A certificate ends the attempt."""
    attempt, setting = newton.attempt, _setting(inputs, plan, newton.progress, fixed)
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
    setting = _setting(inputs, plan, newton.progress, fixed)
    problem, form = setting.problem, setting.problem.original
    scales = newton.state.x.majorizer_scale, newton.state.y.majorizer_scale
    curvature = problem.blocks(fixed.units.curvature)[: len(form.x.shapes)]
    last_step = None if most_steps is None else newton.attempt.steps + most_steps

    def going(newton: NewtonState) -> Array:
        attempt = newton.attempt
        if plan.batched:
            return any_member(attempt.open) & ~any_member(attempt.diverging)
        return attempt.open & ~attempt.diverging & (last_step is None or attempt.steps < last_step)

    def step(newton: NewtonState) -> NewtonState:
        wanted = newton.attempt.open if plan.batched else np.True_
        left = inputs.max_iter - newton.progress.iterations - 1
        now = dataclasses.replace(setting, wanted=wanted, iterations_left=left)
        proposal = finisher.step(now, newton.iterate)
        point = proposal.state.with_majorizer_scales(*scales)
        errors = measure(inputs, plan, form, point, setting.sigma, curvature).errors
        following = after(
            inputs, plan, newton, Step(finisher, now, proposal, stored(form, point), errors)
        )
        return select(wanted, following, newton) if plan.batched else following

    return loops.while_loop(going, step, newton)
