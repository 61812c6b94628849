"""What runs when. A plain call, `jit` and `vmap` all follow this one schedule.

(17) runs, and is reviewed at intervals. If Newton's method then promises to be
cheaper, it gets an attempt. If the run has stalled, its drift is tested for a certificate. Where
small residuals may mislead, a point that passes gets one more attempt, as the decrement test.
"""

import dataclasses
import functools

import jax
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Data, pytree
from ..newton.finisher import Finisher
from ..problem.model import Coordinates
from . import admm_phase, certify, newton_phase, warm_up
from .admm_phase import AdmmState
from .attempt import NewtonState
from .control import Control
from .progress import (
    has_left_the_domain,
    is_active,
    may_lack_a_solution,
    newton_is_cheaper,
    next_review,
)
from .read import LARGEST_MAX_ITER
from .run import Run


@pytree
class _Loop:
    admm: AdmmState
    ray: Coordinates | None
    anchor: Coordinates | None  # the iterate at the last search for a certificate
    reviewed_at: Data


def solve_run(control: Control, run: Run, until: Data = None, is_warm: bool = False) -> Run:
    """Go on until the run has a status, or to the first check from the iteration `until` on."""
    until = np.int32(LARGEST_MAX_ITER) if until is None else until
    if control.plan.log_det_warm_up:
        run = _log_det_warm_up(control, run, is_warm)
    admm = control.call(admm_phase.begin, run)
    anchor = jax.tree.map(_zeros_like, run.ray) if control.plan.detect else None
    began = admm.count
    if control.plan.batch_warm_up:
        wanted = warm_up.batch_is_cold(control.inputs, admm)
        admm = control.when(wanted, lambda admm: control.call(warm_up.for_a_batch, admm), admm)
    end = control.repeat(
        functools.partial(_goes_on, until),
        functools.partial(_cycle, control, until),
        _Loop(admm, run.ray, anchor, began),
    )
    return end.admm.run(end.ray)


def _goes_on(until: Data, loop: _Loop) -> Data:
    progress = loop.admm.progress
    return (progress.running & (loop.reviewed_at < until)) | progress.unconfirmed


def _zeros_like(array: Data) -> np.ndarray:
    return np.zeros(array.shape, array.dtype)


def _cycle(control: Control, until: Data, loop: _Loop) -> _Loop:
    """(17) up to the next review, and then whatever is due."""
    inputs, plan, since = control.inputs, control.plan, loop.reviewed_at
    review_at = namespace(since, until).minimum(next_review(since, plan.polishes_early), until)
    admm = _iterated(control, loop.admm, review_at)
    loop = dataclasses.replace(loop, admm=admm, reviewed_at=admm.count)

    for number, finisher in enumerate(plan.finishers):
        # Each special route gets one attempt. The general method is last, and gets all others.
        progress, is_last = loop.admm.progress, number == len(plan.finishers) - 1
        its_turn = progress.attempts >= number if is_last else progress.attempts == number
        wanted = its_turn & newton_is_cheaper(inputs, progress, finisher, since)
        if is_last and plan.levels_off:
            wanted |= has_left_the_domain(progress, since) & (inputs.tol > 0)
        testing = progress.unconfirmed & ~wanted if is_last and plan.doubt is not None else None
        wanted = wanted if testing is None else wanted | testing
        attempt = functools.partial(_attempt, control, finisher, wanted, testing)
        loop = control.when(wanted, attempt, loop)

    if plan.detect:
        stalled = may_lack_a_solution(inputs, loop.admm.progress)
        loop = control.when(stalled, functools.partial(_search, control, stalled), loop)
    control.show(loop.admm.progress)
    return loop


def _iterated(control: Control, admm: AdmmState, until: Data) -> AdmmState:
    def going(admm: AdmmState) -> Data:
        return admm.progress.running & (admm.count < until)

    return control.in_slices(admm_phase.iterate, going, admm, until)


def _attempt(
    control: Control, finisher: Finisher, wanted: Data, testing: Data, loop: _Loop
) -> _Loop:
    """Newton's steps until they succeed or stall. They pause whenever they seem to diverge."""
    admm = loop.admm
    newton, fixed = control.call(
        newton_phase.begin, finisher, admm.state, admm.progress, wanted, testing
    )

    def search(carried: tuple[NewtonState, Coordinates | None]) -> tuple:
        newton, ray = carried
        if control.plan.detect:
            progress, ray = control.call(certify.from_newton, newton, ray)
            newton = dataclasses.replace(newton, progress=progress)
        return control.call(newton_phase.resume, newton, finisher, fixed), ray

    def steps(carried: tuple[NewtonState, Coordinates | None]) -> tuple:
        newton = control.in_slices(
            newton_phase.iterate,
            lambda newton: newton.attempt.open & ~newton.attempt.diverging,
            carried[0],
            finisher,
            fixed,
            step_cost=finisher.step_cost,
        )
        return control.when(newton.attempt.diverging, search, (newton, carried[1]))

    newton, ray = control.repeat(lambda c: c[0].attempt.open, steps, (newton, loop.ray))
    count = admm.count if control.plan.batched else newton.progress.iterations
    return dataclasses.replace(
        loop, admm=admm.restarted(newton.state, newton.progress, count), ray=ray
    )


def _search(control: Control, wanted: Data, loop: _Loop) -> _Loop:
    admm = loop.admm
    progress, ray, anchor = control.call(
        certify.from_admm, admm.state, admm.progress, loop.ray, loop.anchor, wanted
    )
    return _Loop(dataclasses.replace(admm, progress=progress), ray, anchor, loop.reviewed_at)


def _log_det_warm_up(control: Control, run: Run, is_warm: bool) -> Run:
    """Rounds in float32, whose point the next step of (17) checks."""

    def warm_up_rounds(run: Run) -> Run:
        rounds = control.call(warm_up.begin, run)
        rounds = control.in_slices(warm_up.iterate, lambda at: at.going, rounds, run, step_cost=4)
        return control.call(warm_up.conclude, run, rounds)

    if is_warm:  # One step may be enough.
        run = _iterated(control, control.call(admm_phase.begin, run), np.int32(1)).run(run.ray)
    return control.when(is_active(control.inputs, run.progress), warm_up_rounds, run)
