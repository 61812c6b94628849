"""A plain call: the loop in slices, so that the clock and Ctrl-C get through.

Between slices Python decides what is due, so a phase is compiled when it is first needed. How the
work is sliced has no effect on the result.
"""

import contextlib
import dataclasses
import functools
import itertools

import jax
import numpy as np

from ..problem.model import Model
from ..results.result import Result
from ..results.status import Status
from .clock import Clock, OutOfTimeError
from .conclude import following, unbegun
from .precision import handed_over, in_float32
from .progress import Display
from .read import Job
from .slices import Run
from .warm_start import WarmStart, uniform_start

# From this iteration on, and ever more seldom, a model is asked for a better scaling.
FIRST_REVIEW = 120
REVIEW_GROWTH = 1.5
MOST_RESTARTS = 8


def solve_in_slices(job: Job, warm: WarmStart | None, clock: Clock, verbose: bool) -> Result:
    """Solve a job whose data is concrete. The result has arrays of NumPy and of JAX."""
    spent = None
    if warm is None and job.max_iter > 1 and (rough := in_float32(job)) is not None:
        spent = solve_in_slices(rough, None, clock, verbose)
        job, warm = handed_over(job, spent.solution, spent.sigma, spent.status, spent.iterations)
        spent = following(spent, unbegun(job.model, warm))
    warm = uniform_start(job.model, warm, job.tol.dtype)
    with contextlib.closing(Display()) as display:
        for restarts in itertools.count():
            try:
                run = clock.within_limit(functools.partial(_begun, job, warm, clock))
            except OutOfTimeError:
                return spent or unbegun(job.model, warm)
            model = _to_the_end(run, display if verbose else None, restarts < MOST_RESTARTS)
            result = run.result() if spent is None else following(spent, run.result())
            if model is None:
                break
            left = job.max_iter - run.tally.iterations
            job, spent = dataclasses.replace(job, model=model, max_iter=left), result
            start = WarmStart(jax.device_get(result.solution), np.nan, Status.SOLVED)
            warm = uniform_start(model, start, job.tol.dtype)
    return result


def _begun(job: Job, warm: WarmStart, clock: Clock) -> Run:
    run = Run(job, warm, clock)
    run.iterate(run.pause_after(np.zeros((), np.int32)))
    return run


def _to_the_end(run: Run, display: Display | None, may_restart: bool) -> Model | None:
    """Stops early, with the model to start again on, if a slow run has shown a better scaling."""
    since, review_at = np.zeros((), np.int32), FIRST_REVIEW if may_restart else np.inf
    while True:
        if run.tally.iterations >= run.pause_after(since) or not run.tally.running:
            run.pause(since)
            since = run.tally.iterations
            if since >= review_at and run.tally.running:
                if (model := run.rescaled()) is not None:
                    return model
                review_at = REVIEW_GROWTH * since
        if display:
            display.show(True, run.tally.iterations, *run.tally.logged)
        if not run.tally.running or (run.clock.left() <= 0 and run.judged):
            return None
        run.iterate(run.pause_after(since))
