"""The record of an attempt of the second phase, and what each of its steps does to it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import loops
from ..base.batching import batch_mean
from ..base.pytrees import Data, epsilon, pytree, select
from ..newton.finisher import Finisher, Proposal, Setting
from ..problem.model import Coordinates
from ..problem.state import State
from ..results.criteria import decide, is_accurate, is_solved, provisional
from ..results.status import RUNNING, Status
from .decrement import DecrementTest, negligible_gain, still_falls
from .plan import Plan
from .progress import Errors, Progress
from .read import Inputs

# (17) is given a point only if that is this much better than its own.
GAIN = 10
# Solvable problems may seem to diverge in their first steps.
FIRST_SUSPICION = 15
MOST_STEPS = 2000
# In a batch, the first attempt ends once no more than this share of the members want another step.
LEAST_SHARE = 0.15
# A point recedes if it has grown by this factor, and its residuals are below this power of the
# machine precision, while what they are worth is above the last number.
RECEDING = 10
SMALL_RESIDUALS = 0.3
LARGE_ERROR = 5e-4


@pytree
class Attempt(loops.Scalars):
    open: Data
    diverging: Data  # whether it has paused, for a test of its drift
    steps: Data
    progressed_at: Data  # the last step that made progress
    halved: Data  # the error when it last halved
    bar: Data  # the error that a point must beat
    extent: tuple[Data, Data]  # of the primal and the dual iterate
    first_extent: Data  # of the primal one
    receded: Data  # whether the residuals have become small as that grew
    test: DecrementTest | None

    @classmethod
    def begin(cls, error: Data, wanted: Data, testing: Data) -> "Attempt":
        zero, none = np.zeros((), error.dtype), np.zeros((), np.int32)
        test = None if testing is None else DecrementTest.begin(testing, zero.dtype)
        bars = zero + np.inf, error / GAIN
        return cls(wanted, np.False_, none, none, *bars, (zero, zero), zero, np.False_, test)


@pytree
class NewtonState:
    state: State  # the best point so far, which `progress` describes
    progress: Progress
    attempt: Attempt
    drift: Coordinates | None  # the last step's
    iterate: Any  # the finisher's


@dataclasses.dataclass(frozen=True)
class Step:
    """One that a finisher has just taken."""

    finisher: Finisher
    setting: Setting
    proposal: Proposal
    state: State  # its point, as `admm.storage` keeps it
    errors: Errors


def after(inputs: Inputs, plan: Plan, newton: NewtonState, step: Step) -> NewtonState:
    """The better point is kept, and the attempt ends if it has succeeded or stalled."""
    if newton.attempt.test is None:
        return _compared(inputs, plan, newton, step)
    newton, step = _weighed(inputs, plan, newton, step)
    test: Any = newton.attempt.test
    # Until the test refutes its point, only a short step may improve on that.
    near = is_solved(step.errors.worst, inputs.tol) & test.stayed_near(step.proposal.extent[0])
    newton = _compared(inputs, plan, newton, step, may_replace=~test.pending | near)
    attempt, progress = newton.attempt, newton.progress
    passes = is_solved(progress.errors.worst, inputs.tol) & ~test.endless
    ended = test.confirms(step.proposal.descent, attempt.steps) | test.no_minimiser | test.endless
    # A point that has just passed needs no further step here, since the test will take one.
    hands_over = progress.unconfirmed & (not plan.batched)
    goes_on = jnp.where(test.pending, ~ended, attempt.open & ~ended & ~hands_over)
    outcomes = {Status.SOLVED: passes & ended, Status.MAX_ITERATIONS: test.endless}
    return dataclasses.replace(
        newton,
        attempt=dataclasses.replace(attempt, open=goes_on, diverging=attempt.diverging & goes_on),
        progress=progress.replace(
            status=decide(outcomes, progress.status),
            no_minimiser=jnp.where(passes, test.no_minimiser, progress.no_minimiser | test.endless),
        ),
    )


def _compared(
    inputs: Inputs, plan: Plan, newton: NewtonState, step: Step, may_replace: Data = True
) -> NewtonState:
    before, progress, proposal = newton.attempt, newton.progress, step.proposal
    error, best, steps = step.errors.worst, progress.errors.worst, before.steps + 1
    solved = is_solved(error, inputs.tol)
    better = ((error < before.bar) | (solved & (error < best))) & may_replace
    halved = error < before.halved / 2
    progressed_at = jnp.where(halved | proposal.progressed, steps, before.progressed_at)

    # A point that only just meets the tolerance gets one more step, which gains many digits.
    done = is_accurate(error, inputs.tol) | ((steps > 1) & is_solved(best, inputs.tol))
    stalled = steps >= jnp.minimum(progressed_at + proposal.patience, MOST_STEPS)
    goes_on = ~(done | stalled | proposal.failed)
    if plan.batched and not step.finisher.cost:
        eager = batch_mean((step.setting.wanted & goes_on).astype(error.dtype))
        testing = before.test is not None and before.test.active
        goes_on &= (step.setting.attempts > 0) | (eager > LEAST_SHARE) | testing
    suspect = proposal.diverging & (steps >= FIRST_SUSPICION) & progress.running & ~solved
    attempt = Attempt(
        open=goes_on,
        diverging=goes_on & suspect,
        steps=steps,
        progressed_at=progressed_at,
        halved=jnp.where(halved, error, before.halved),
        bar=jnp.where(better, error, before.bar),
        extent=tuple(jnp.asarray(part, error.dtype) for part in proposal.extent),  # type: ignore[arg-type]
        first_extent=jnp.where(steps == 1, proposal.extent[0], before.first_extent),
        receded=before.receded,
        test=before.test,
    )

    state, errors = select(better, (step.state, step.errors), (newton.state, progress.errors))
    status = decide({Status.SOLVED: is_solved(errors.worst, inputs.tol)}, progress.status)
    iterations = progress.iterations + proposal.iterations
    rest = plan.solver.rest_after(step.finisher.step_cost)  # type: ignore[union-attr]
    progress = progress.replace(
        status=provisional(status, plan.doubt, progress.refutations),
        errors=errors,
        iterations=iterations,
        finishing_steps=progress.finishing_steps + 1,
        next_attempt=iterations + (steps * np.float32(rest)).astype(np.int32),
    )
    drift, problem = newton.drift, step.setting.problem
    if plan.may_recede:
        attempt, progress = _watched_for_receding(attempt, progress, step.errors)
    if plan.detect and proposal.drift is not None:
        drift = problem.original.ray_like(problem.ray(*proposal.drift))
    return NewtonState(state, progress, attempt, drift, proposal.iterate)


def _watched_for_receding(
    attempt: Attempt, progress: Progress, errors: Errors
) -> tuple[Attempt, Progress]:
    """An objective like -log x has no ray of descent, but its residuals vanish as x grows.

    An attempt that sees this and stalls raises the flag. If one more stalls, the run ends.
    """
    small = jnp.maximum(errors.primal, errors.dual) < epsilon(errors.dual) ** SMALL_RESIDUALS
    growth = jnp.where(small, RECEDING, epsilon(errors.dual) ** -0.5)
    receded = attempt.receded | (attempt.extent[0] > growth * attempt.first_extent)
    unsolved = progress.running & (progress.errors.worst > LARGE_ERROR)
    stalled = ~attempt.open & (attempt.steps >= FIRST_SUSPICION)
    progress = progress.replace(
        status=decide(
            {Status.MAX_ITERATIONS: unsolved & stalled & progress.no_minimiser}, progress.status
        ),
        no_minimiser=unsolved & (progress.no_minimiser | (stalled & receded)),
    )
    # The error hardly falls on the way out, but the next attempt should begin there.
    bar = jnp.where(receded, progress.errors.worst, attempt.bar)
    return dataclasses.replace(attempt, receded=receded, bar=bar), progress


def _weighed(
    inputs: Inputs, plan: Plan, newton: NewtonState, step: Step
) -> tuple[NewtonState, Step]:
    """The decrement test sees the step's gain. A point that it refutes gives way to any other."""
    attempt, progress, unit = newton.attempt, newton.progress, plan.setup.unit
    before, descent, extent = attempt.test, step.proposal.descent, step.proposal.extent[0]
    assert before is not None and descent is not None
    descent = descent._replace(levels_off=plan.levels_off & descent.levels_off)
    first_step = unit / plan.setup.scaling.balance
    # By convexity, this bounds all that the objective has fallen since the cold start.
    fallen = unit * (plan.setup.first_size + extent + epsilon(unit) ** 0.5 * first_step)
    negligible = negligible_gain(descent.objective, inputs.tol, fallen)
    passes = is_solved(step.errors.worst, inputs.tol)
    falls = still_falls(descent, extent, first_step, inputs.tol)
    test = before.after(descent, extent, negligible, passes, falls & plan.levels_off)
    error = jnp.maximum(step.errors.worst, test.error(descent, negligible, inputs.tol))

    fresh = test.refuted & ~before.refuted
    unsolved = decide({Status.MAX_ITERATIONS: progress.iterations >= inputs.max_iter}, RUNNING)
    worst, bar = (jnp.where(fresh, jnp.inf, old) for old in (progress.errors.worst, attempt.bar))
    progress = progress.replace(
        status=jnp.where(fresh, unsolved, progress.status),
        errors=dataclasses.replace(progress.errors, worst=worst),
        refutations=progress.refutations + fresh,
    )
    attempt = dataclasses.replace(attempt, bar=bar, test=test)
    return (
        dataclasses.replace(newton, progress=progress, attempt=attempt),
        dataclasses.replace(step, errors=dataclasses.replace(step.errors, worst=error)),
    )
