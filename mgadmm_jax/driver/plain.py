"""A plain call: the loop in slices, so that the clock and Ctrl-C get through.

Between slices Python decides what is due, so a finisher is compiled when it is first needed. How
the work is sliced has no effect on the result.
"""

import contextlib
import functools

from ..results.result import Result
from .clock import Clock, OutOfTimeError
from .conclude import following, unbegun
from .precision import handed_over, in_float32
from .progress import Display
from .read import Job
from .slices import Run
from .warm_start import WarmStart, uniform_start


def solve_in_slices(job: Job, warm: WarmStart | None, clock: Clock, verbose: bool) -> Result:
    """Solve a job whose data is concrete. The result has arrays of NumPy and of JAX."""
    spent = None
    if warm is None and job.max_iter > 1 and (rough := in_float32(job)) is not None:
        spent = solve_in_slices(rough, None, clock, verbose)
        job, warm = handed_over(job, spent.solution, spent.sigma, spent.status, spent.iterations)
        spent = following(spent, unbegun(job.model, warm))
    warm = uniform_start(job.model, warm, job.tol.dtype)
    with contextlib.closing(Display()) as display:
        try:
            run = clock.within_limit(functools.partial(_begun, job, warm, clock))
        except OutOfTimeError:
            return spent or unbegun(job.model, warm)
        _to_the_end(run, display if verbose else None)
    return run.result() if spent is None else following(spent, run.result())


def _begun(job: Job, warm: WarmStart, clock: Clock) -> Run:
    run = Run(job, warm, clock)
    run.iterate(run.pause_after(0))
    return run


def _to_the_end(run: Run, display: Display | None) -> None:
    since = 0
    while True:
        if run.tally.iterations >= run.pause_after(since) or not run.tally.running:
            run.pause(since)
            since = int(run.tally.iterations)
        if display:
            display.show(True, run.tally.iterations, *run.tally.logged)
        if not run.tally.running or (run.clock.left() <= 0 and run.judged):
            return
        run.iterate(run.pause_after(since))
