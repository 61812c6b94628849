"""The record of a finisher's attempt, and what each of its steps does to it."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.batching import batch_mean
from ..base.loops import Count, Flag, Real, Scalars
from ..base.pytrees import Array, epsilon, pytree, select
from ..newton.finisher import Finisher, Report
from ..results.criteria import decide, is_accurate, is_solved, provisional
from ..results.status import RUNNING, Status
from .decrement import DecrementTest
from .plan import Plan
from .progress import Errors, Progress
from .read import Inputs


@dataclasses.dataclass(frozen=True)
class AttemptSettings:
    """The constants that judge an attempt."""

    least_gain: int = 10  # (17) is given a point only if that is this much better than its own.
    first_suspicion: int = 15  # Solvable problems may seem to diverge in their first steps.
    most_steps: int = 2000
    # A batch's first attempt ends once no more than this share of it wants another step.
    least_share: float = 0.15
    # A point recedes if it has grown by this factor, and its residuals are below this power of the
    # machine precision, while what they are worth is above the last number.
    receding: int = 10
    small_residuals: float = 0.3
    large_error: float = 5e-4


SETTINGS = AttemptSettings()


@pytree
class Attempt(Scalars):
    """How an attempt has gone so far."""

    steps: Count
    progressed_at: Count  # the last step that made progress
    halved: Real  # the error when it last halved
    to_beat: Real  # the error below which a point is better
    primal_extent: Real  # as in the last `Report`
    dual_extent: Real
    first_extent: Real  # the primal one of the first step
    receded: Flag  # whether the residuals have become small as that grew

    @classmethod
    def begin(cls, error: Array) -> "Attempt":
        """The record of an attempt that starts from a point with this error."""
        return cls.zeros(error.dtype).replace(halved=np.inf, to_beat=error / SETTINGS.least_gain)


Records = tuple[Progress, Attempt, DecrementTest | None]


def judge_step(
    inputs: Inputs, plan: Plan, finisher: Finisher, before: Records, report: Report, errors: Errors
) -> tuple[Array, Records]:
    """Whether a step's point is better than the run's, and the records after that step."""
    progress, attempt, test = before
    if test is None:
        better, progress, attempt = _compare(inputs, plan, finisher, before, report, errors, True)
        return better, (progress, attempt, None)

    # A point that the decrement test refutes gives way to any other.
    was_refuted, active = test.refuted, progress.in_decrement_test
    test, error = test.after(inputs, plan, active, report, errors.worst)
    fresh, pending = test.refuted & ~was_refuted, active & ~test.refuted
    unsolved = decide({Status.MAX_ITERATIONS: progress.iterations >= inputs.max_iter}, RUNNING)
    progress = progress.replace(
        status=jnp.where(fresh, unsolved, progress.status),
        errors=progress.errors.replace(worst=jnp.where(fresh, jnp.inf, progress.errors.worst)),
        refutations=progress.refutations + fresh,
    )
    attempt = attempt.replace(to_beat=jnp.where(fresh, jnp.inf, attempt.to_beat))
    # Until then, only a short step may improve on it.
    near = is_solved(error, inputs.tol) & test.stayed_near(report.primal_extent)
    records, errors = (progress, attempt, test), errors.replace(worst=error)
    better, progress, attempt = _compare(
        inputs, plan, finisher, records, report, errors, may_replace=~pending | near
    )

    passes = is_solved(progress.errors.worst, inputs.tol) & ~test.endless
    confirmed = pending & test.is_conclusive(report.descent, attempt.steps)
    ended = confirmed | test.no_minimiser | test.endless
    # A point that has just passed needs no further step here, since the test will take one.
    hands_over = progress.awaiting_test & (not plan.batched)
    outcomes = {Status.SOLVED: passes & ended, Status.MAX_ITERATIONS: test.endless}
    progress = progress.replace(
        status=decide(outcomes, progress.status),
        in_attempt=~ended & (pending | (progress.in_attempt & ~hands_over)),
        no_minimiser=jnp.where(passes, test.no_minimiser, progress.no_minimiser | test.endless),
    )
    return better, (progress, attempt, test)


def _compare(
    inputs: Inputs,
    plan: Plan,
    finisher: Finisher,
    records: Records,
    report: Report,
    errors: Errors,
    may_replace: Array | bool,
) -> tuple[Array, Progress, Attempt]:
    """Whether a point with these errors is better, and whether the attempt goes on."""
    progress, before, _ = records
    error, best, steps = errors.worst, progress.errors.worst, before.steps + 1
    solved = is_solved(error, inputs.tol)
    better = ((error < before.to_beat) | (solved & (error < best))) & may_replace
    halved = error < before.halved / 2
    attempt = before.replace(
        steps=steps,
        progressed_at=jnp.where(halved | report.progressed, steps, before.progressed_at),
        halved=jnp.where(halved, error, before.halved),
        to_beat=jnp.where(better, error, before.to_beat),
        primal_extent=report.primal_extent,
        dual_extent=report.dual_extent,
        first_extent=jnp.where(steps == 1, report.primal_extent, before.first_extent),
    )

    # A point that only just meets the tolerance gets one more step, which gains many digits.
    done = is_accurate(error, inputs.tol) | ((steps > 1) & is_solved(best, inputs.tol))
    stalled = steps >= jnp.minimum(attempt.progressed_at + report.patience, SETTINGS.most_steps)
    goes_on = ~(done | stalled | report.failed)
    if plan.batched and not finisher.cost:
        share = batch_mean((progress.in_attempt & goes_on).astype(error.dtype))
        is_first = (progress.attempts == 1) & ~progress.in_decrement_test
        goes_on &= ~is_first | (share > SETTINGS.least_share)

    kept, iterations = select(better, errors, progress.errors), progress.iterations
    status = decide({Status.SOLVED: is_solved(kept.worst, inputs.tol)}, progress.status)
    assert plan.solver is not None
    rest = steps * np.float32(plan.solver.rest_after(finisher.step_cost))
    diverging = report.diverging & (steps >= SETTINGS.first_suspicion)
    progress = progress.replace(
        status=provisional(status, plan.needs_test, progress.refutations),
        errors=kept,
        iterations=iterations + report.iterations,
        finishing_steps=progress.finishing_steps + 1,
        next_attempt=iterations + report.iterations + rest.astype(np.int32),
        in_attempt=goes_on,
        suspect=goes_on & diverging & progress.running & ~solved,
    )
    if plan.may_recede:
        progress, attempt = _watch_for_receding(progress, attempt, errors)
    return better, progress, attempt


def _watch_for_receding(
    progress: Progress, attempt: Attempt, errors: Errors
) -> tuple[Progress, Attempt]:
    """An objective like -log x has no ray of descent, but its residuals vanish as x grows.

    An attempt that sees this and stalls sets `no_minimiser`. If one more stalls, the run ends.
    """
    precision = epsilon(errors.dual)
    small = jnp.maximum(errors.primal, errors.dual) < precision**SETTINGS.small_residuals
    growth = jnp.where(small, SETTINGS.receding, precision**-0.5)
    receded = attempt.receded | (attempt.primal_extent > growth * attempt.first_extent)
    unsolved = progress.running & (progress.errors.worst > SETTINGS.large_error)
    stalled = ~progress.in_attempt & (attempt.steps >= SETTINGS.first_suspicion)
    again = unsolved & stalled & progress.no_minimiser
    progress = progress.replace(
        status=decide({Status.MAX_ITERATIONS: again}, progress.status),
        no_minimiser=unsolved & (progress.no_minimiser | (stalled & receded)),
    )
    # The error hardly falls on the way out, but the next attempt should begin there.
    to_beat = jnp.where(receded, progress.errors.worst, attempt.to_beat)
    return progress, attempt.replace(receded=receded, to_beat=to_beat)
