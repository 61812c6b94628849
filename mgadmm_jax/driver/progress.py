"""The record of a run's progress, and the forecasts that the schedule makes from it.

These work on NumPy's scalars as on JAX's, so a plain call decides without a program.
"""

import dataclasses

import numpy as np

from ..base.arrays import namespace
from ..base.loops import Scalars
from ..base.pytrees import Data, pytree
from ..newton.finisher import Finisher
from ..results.criteria import is_accurate
from ..results.status import RUNNING, UNCONFIRMED, Status
from .read import Inputs

# The schedule reviews a run after this many iterations, or one part in so many of those before.
SHORTEST_REVIEW_INTERVAL = 40
REVIEW_SHARE = 16
EARLY_REVIEW_INTERVAL = 15  # where a warm start may be polished
# The iterations without a halving of the error after which a certificate is looked for.
PATIENCE = 30


@pytree
class Errors:
    """How far a point is from a solution."""

    primal: Data  # the relative residuals on the user's data
    dual: Data
    gap: Data
    scaled: Data  # the larger residual of the scaled problem
    worst: Data  # of all tests: the number that must not exceed the tolerance


@pytree
class Progress(Scalars):
    status: Data
    errors: Errors  # of the current point
    sigma: Data
    best_error: Data  # the worst error, when it last halved
    halved_at: Data  # the iteration of that
    iterations: Data
    checks: Data
    finishing_steps: Data
    attempts: Data  # of the second phase
    next_attempt: Data  # the iteration before which there is none
    refutations: Data  # the points that have passed, and then failed the decrement test
    no_minimiser: Data

    @classmethod
    def at_start(cls, valid: Data, sigma: Data) -> "Progress":
        """`sigma` is that of a warm start, or NaN."""
        status = namespace(valid).where(valid, RUNNING, np.int32(Status.INVALID_INPUT))
        unknown, zero = np.full((), np.inf, sigma.dtype), np.zeros((), np.int32)
        return cls(status, Errors(*[unknown] * 5), sigma, unknown, *[zero] * 7, np.False_)  # type: ignore[call-arg]

    @property
    def running(self) -> Data:
        return self.status == RUNNING

    @property
    def unconfirmed(self) -> Data:
        return self.status == UNCONFIRMED

    @property
    def logged(self) -> tuple[Data, Data, Data]:
        return self.errors.primal, self.errors.dual, self.sigma

    def replace(self, **fields: Data) -> "Progress":
        return dataclasses.replace(self, **fields)


def next_review(count: Data, early: bool) -> Data:
    shortest = EARLY_REVIEW_INTERVAL if early else SHORTEST_REVIEW_INTERVAL
    return count + namespace(count).maximum(count // REVIEW_SHARE, shortest)


def is_active(inputs: Inputs, progress: Progress) -> Data:
    """With `tol=0` the user asks for the iterations of (17), and nothing else."""
    return progress.running & (inputs.tol > 0)


def share_ahead(inputs: Inputs, progress: Progress) -> Data:
    """The iterations that are still needed at the rate so far, over those that are done."""
    error, tol = progress.best_error, inputs.tol
    xp = namespace(error, tol)
    gained = -xp.log(xp.clip(error, 1e-30, 0.5))
    wanted = xp.log(xp.clip(error, 1e-30, 1e30)) - xp.log(xp.maximum(tol, 1e-30))
    return xp.maximum(wanted, 1) / gained


def newton_is_cheaper(inputs: Inputs, progress: Progress, finisher: Finisher, since: Data) -> Data:
    """Whether it promises to beat going on. The review before was at the iteration `since`."""
    xp, done = namespace(progress.iterations, inputs.tol), progress.iterations
    # A run that outlasts its forecasts gets it in the end too.
    count, limit = done.astype(inputs.tol.dtype), inputs.max_iter.astype(inputs.tol.dtype)
    left = xp.minimum(
        xp.minimum(limit, float(finisher.overdue * finisher.cost)) - count, float(finisher.cost)
    )
    ahead = count * share_ahead(inputs, progress)
    slow = is_active(inputs, progress) & (ahead > left)
    if not finisher.cost:  # Its batch takes the steps anyway, which give this member more digits.
        just_solved = ((progress.status == int(Status.SOLVED)) | progress.unconfirmed) & (
            done > since
        )
        rough = ~is_accurate(progress.errors.worst, inputs.tol)
        slow |= just_solved & rough & (done >= SHORTEST_REVIEW_INTERVAL)
    waited = (done >= min(finisher.wait, 2**30)) | (done >= inputs.max_iter - done)
    due = slow & waited & (done >= progress.next_attempt)
    if finisher.polishing_cost:
        first = is_active(inputs, progress) & (progress.attempts == 0)
        due |= first & (ahead > finisher.polishing_cost)
    return due


def has_left_the_domain(progress: Progress, since: Data) -> Data:
    """Whether (17) has just run into the edge of f's domain, from which a line search keeps off."""
    stuck = (progress.status == int(Status.NON_FINITE)) & (progress.iterations > since)
    return stuck & (progress.errors.worst < np.inf)


def may_lack_a_solution(inputs: Inputs, progress: Progress) -> Data:
    """While the error keeps halving there is no call for a certificate, which may be costly."""
    stalled = progress.iterations - progress.halved_at
    exhausted = (progress.status == int(Status.MAX_ITERATIONS)) & (inputs.tol > 0)
    # Without a solution, a run stalls from its start as a rule.
    suspect = (progress.halved_at < stalled // 3) | (stalled >= 4 * PATIENCE)
    return (stalled >= PATIENCE) & (exhausted | (is_active(inputs, progress) & suspect))
