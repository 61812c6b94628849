"""Which phase or task comes next, from forecasts of the work that is left.

(17) runs first. At intervals the phase is chosen anew: a finisher gets an attempt if it promises to
be cheaper. If the run has stalled, its drift is tested for a certificate. Where small residuals may
mislead, a point that passes gets one more attempt, as the decrement test.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member
from ..base.pytrees import Array
from ..newton.finisher import Finisher
from ..results.criteria import is_accurate
from ..results.status import Status
from .plan import Plan
from .progress import Progress
from .read import Inputs
from .run import ADMM, FIND_CERTIFICATE, Run


@dataclasses.dataclass(frozen=True)
class ScheduleSettings:
    """The constants of the schedule, in iterations."""

    # The phase is chosen after this many, or one part in so many of those before.
    shortest_interval: int = 40
    interval_share: int = 16
    early_interval: int = 15  # where a warm start may be polished
    patience: int = 30  # without a halving of the error, before a certificate is looked for


SETTINGS = ScheduleSettings()


def choose_next(inputs: Inputs, plan: Plan, run: Run) -> Run:
    """The run with the phase and the task that are due after a check."""
    progress, agenda = run.progress, run.agenda
    early = any(finisher.polishing_cost for finisher in plan.finishers)
    interval = jnp.maximum(
        jax.lax.div(agenda.decided_at, np.int32(SETTINGS.interval_share)),
        SETTINGS.early_interval if early else SETTINGS.shortest_interval,
    )
    iterating = progress.running & (agenda.count < agenda.decided_at + interval)
    choosing = ~any_member(jnp.where(agenda.phase == ADMM, iterating, progress.in_attempt))

    # Each member asks for a phase, and the earliest that any has asked for is taken.
    wish, as_test = _wanted_phase(inputs, plan, progress, agenda.decided_at)
    phase = jnp.where(choosing, ADMM, agenda.phase)
    for number in range(len(plan.finishers), 0, -1):
        phase = jnp.where(choosing & any_member(wish == number), number, phase)
    begins = choosing & (phase != ADMM)

    stalled = plan.detect and _may_lack_a_solution(inputs, progress)
    suspect = jnp.where(choosing, ~begins & stalled, progress.suspect & progress.in_attempt)
    progress = progress.replace(
        in_attempt=jnp.where(begins, wish == phase, progress.in_attempt),
        in_decrement_test=jnp.where(begins, as_test, progress.in_decrement_test),
        suspect=suspect,
    )
    agenda = agenda.replace(
        phase=phase,
        task=jnp.where(begins, FIND_CERTIFICATE + phase, plan.detect and any_member(suspect)),
        decided_at=jnp.where(choosing, agenda.count, agenda.decided_at),
    )
    return run.replace(progress=progress, agenda=agenda)


def is_active(inputs: Inputs, progress: Progress) -> Array:
    """Whether a run may get help. With `tol=0` the user asks for (17), and nothing else."""
    return progress.running & (inputs.tol > 0)


def share_ahead(inputs: Inputs, progress: Progress) -> Array:
    """The iterations that are still needed at the rate so far, over those that are done."""
    logarithm = jnp.log(jnp.clip(progress.best_error, 1e-30, 1e30))
    wanted = logarithm - jnp.log(jnp.maximum(inputs.tol, 1e-30))
    return jnp.maximum(wanted, 1) / jnp.maximum(-logarithm, np.log(2).item())


def _wanted_phase(
    inputs: Inputs, plan: Plan, progress: Progress, since: Array
) -> tuple[Array, Array]:
    """The phase that a member asks for, and whether it asks only for the decrement test."""
    if not plan.finishers:
        return jnp.asarray(ADMM), jnp.asarray(False)
    *special, general = plan.finishers
    wanted = _is_cheaper(inputs, progress, general, since) & (progress.attempts >= len(special))
    if plan.levels_off:  # A line search keeps off the edge of f's domain, where (17) has stopped.
        stopped = (progress.status == int(Status.NON_FINITE)) & (progress.iterations > since)
        wanted |= stopped & (progress.errors.worst < np.inf) & (inputs.tol > 0)
    phase = jnp.where(wanted | progress.awaiting_test, len(plan.finishers), ADMM)
    for number, finisher in enumerate(special):  # Each gets one attempt, before the general method.
        its_turn = (progress.attempts == number) & _is_cheaper(inputs, progress, finisher, since)
        phase = jnp.where(its_turn, number + 1, phase)
    return phase, progress.awaiting_test & ~wanted


def _is_cheaper(inputs: Inputs, progress: Progress, finisher: Finisher, since: Array) -> Array:
    """Whether a finisher promises to beat (17). The last choice was at the iteration `since`."""
    done, active = progress.iterations, is_active(inputs, progress)
    count, limit = done.astype(inputs.tol.dtype), inputs.max_iter.astype(inputs.tol.dtype)
    ahead = count * share_ahead(inputs, progress)
    # A run that outlasts its forecasts gets it in the end too.
    deadline = jnp.minimum(limit, float(finisher.overdue * finisher.cost))
    slow = active & (ahead > jnp.minimum(deadline - count, float(finisher.cost)))
    if not finisher.cost:  # Its batch takes the steps anyway, which give this member more digits.
        passes = (progress.status == int(Status.SOLVED)) | progress.awaiting_test
        rough = ~is_accurate(progress.errors.worst, inputs.tol)
        slow |= passes & rough & (done > since) & (done >= SETTINGS.shortest_interval)
    waited = (done >= min(finisher.wait, 2**30)) | (done >= inputs.max_iter - done)
    due = slow & waited & (done >= progress.next_attempt)
    if finisher.polishing_cost:
        due |= active & (progress.attempts == 0) & (ahead > finisher.polishing_cost)
    return due


def _may_lack_a_solution(inputs: Inputs, progress: Progress) -> Array:
    """While the error keeps halving there is no call for a certificate, which may be costly."""
    stalled = progress.iterations - progress.halved_at
    exhausted = (progress.status == int(Status.MAX_ITERATIONS)) & (inputs.tol > 0)
    # Without a solution, a run stalls from its start as a rule.
    from_the_start = progress.halved_at < jax.lax.div(stalled, np.int32(3))
    suspect = is_active(inputs, progress) & (from_the_start | (stalled >= 4 * SETTINGS.patience))
    return (stalled >= SETTINGS.patience) & (exhausted | suspect)
