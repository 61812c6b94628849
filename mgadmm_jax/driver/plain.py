"""A plain call: Python runs the loop in slices, each with the one phase that is due.

So a phase is traced when it is first needed, and the clock and Ctrl-C get through. Each program is
interpreted or compiled, as `interpreter/programs.py` decides. The run stays on its device, and only
a summary of each slice comes back.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.loops import on_packed
from ..base.pytrees import Array, Tree
from ..interpreter.programs import Runner
from ..results.result import Result
from ..results.status import Status
from . import admm_phase, warm_up
from .clock import Clock, OutOfTimeError, Slicer
from .conclude import plain_result
from .display import Display
from .loop import advance, is_unfinished, steps_taken, tasks
from .plan import Plan, make_plan
from .precision import float32_first
from .read import Inputs
from .regressions import start_within_budget
from .run import ADMM, FIND_CERTIFICATE, NO_TASK, Run, first_run
from .schedule import share_ahead
from .warm_start import FIRST_USELESS, WarmStart

# A phase's first slice has this much work, in the units of a device's profile, and so many steps.
FIRST_SLICE = 5e7
LONGEST_FIRST_SLICE = 200


class _Summary(NamedTuple):
    """All that Python sees of a slice. It comes as one vector of floats."""

    unfinished: float = True
    phase: float = ADMM
    task: float = NO_TASK
    steps: float = 0  # that the slice took
    ahead: float = 0  # the iterations that are forecast, over those that are done
    iterations: float = 0
    primal: float = 0
    dual: float = 0
    sigma: float = 0


@jax.tree_util.register_static
class _Number(int):
    """The number of a phase or a task, each of which has a program of its own."""


def solve_plainly(
    inputs: Inputs, warm: WarmStart | None, clock: Clock, verbose: bool, compile: bool | None
) -> Result:
    """Solve a problem with concrete data. The result has arrays of NumPy or of JAX."""
    warm = float32_first(
        lambda rough: solve_plainly(rough, None, clock, verbose, compile),
        inputs,
        _start_on_working_sets(inputs, warm, clock),
    )
    runner = Runner(dataclasses.replace(inputs, prepared=None), compile=compile)
    planner = Runner(inputs, compile=False) if inputs.prepared else runner
    with contextlib.closing(Display()) as display:
        slices = _Slices(runner(_first_run, warm), clock, display if verbose else None)
        with contextlib.suppress(OutOfTimeError):
            clock.require_time()
            plan = clock.within_limit(lambda: planner(make_plan))
            _require_admissible(plan)
            slices.run_to_the_end(runner, plan.for_concrete_data(), is_warm=warm is not None)
    return runner(_result, slices.run.at_rest())


class _Slices:
    """The programs of one plain call. `run` is the latest, and has been through `loops.pack`."""

    def __init__(self, run: Run, clock: Clock, display: Display | None) -> None:
        self.run, self._clock, self._display = run, clock, display

    def run_to_the_end(self, runner: Runner, plan: Plan, is_warm: bool) -> None:
        """Go on until the run has a status, or raise `OutOfTimeError`."""
        self._runner = runner.extended(plan)
        if plan.log_det_warm_up:
            if is_warm:  # One step may be enough.
                self.run = self._call(_begin, self.run)
                if not self._next_slice(_Summary(), Slicer(self._clock, 1)).unfinished:
                    return
            self._warm_up()
        self.run = self._call(_begin, self._spare(self.run), donate=True)
        costs = [plan.cost, *(plan.cost * finisher.step_cost for finisher in plan.finishers)]
        slicers = [Slicer(self._clock, min(FIRST_SLICE / c, LONGEST_FIRST_SLICE)) for c in costs]
        summary = _Summary()
        while summary.unfinished:
            summary = self._next_slice(summary, slicers[int(summary.phase)])
            if summary.phase == ADMM or summary.task > FIND_CERTIFICATE:
                self.run = self.run.replace(finishers=())  # Each program then sees one structure.
            if summary.task != NO_TASK:
                task = _Number(summary.task)
                self.run = self._call(_task, self._spare(self.run), task, donate=True)

    def _next_slice(self, last: _Summary, slicer: Slicer) -> _Summary:
        """Take one slice. How the work is sliced has no effect on the result."""
        slicer.begin()
        limits = np.array([slicer.length, slicer.affordable], np.int32)
        arguments = self._spare(self.run), _Number(last.phase), limits
        self.run, numbers = self._call(_slice, *arguments, donate=True, ahead=last.ahead)
        summary = _Summary(*np.asarray(numbers).tolist())
        # Without a limit, no clock may decide when a program is compiled.
        slicer.end(summary.steps, timed=self._clock.is_limited or self._runner.ran_compiled)
        if self._display:
            self._display.show(True, *summary[-4:])
        return summary

    def _warm_up(self) -> None:
        """The warm-up for -log det. The rounds that were in time count, even if it runs out."""
        run = self.run.at_rest()
        rounds, wanted = self._call(_first_round, run)
        with contextlib.suppress(OutOfTimeError):
            while wanted:
                rounds, wanted = self._call(_next_round, self._spare(rounds), run, donate=True)
        self.run = self._runner(_after_rounds, run, rounds)

    def _call(self, program: Callable[..., Any], *arguments: Tree, **options: Any) -> Any:
        def work() -> Any:
            found = self._runner(program, *arguments, seconds=self._clock.left(), **options)
            # A fetch alone would wait for ever for a program that has run out of memory.
            return jax.block_until_ready(found) if self._runner.ran_compiled else found

        self._clock.require_time()
        return self._clock.within_limit(work)

    def _spare(self, tree: Tree) -> Tree:
        """A copy to use up. Work that outlasts the limit is abandoned, and its argument needed."""
        if not self._clock.is_limited:
            return tree
        return jax.tree.map(
            lambda a: jax.device_put(a, may_alias=False) if isinstance(a, jax.Array) else a, tree
        )


@on_packed
def _slice(
    inputs: Inputs, plan: Plan, run: Run, phase: _Number, limits: Array
) -> tuple[Run, Array]:
    """A slice and its summary. `limits` has its steps, and the most that may precede a check."""
    most = jax.lax.div(limits[1], np.int32(max(plan.checks.inner_steps, 1)))
    agenda = run.agenda.replace(inner_loops=jnp.minimum(run.agenda.inner_loops, most), task=NO_TASK)
    before = steps_taken(plan, run)
    run = advance(inputs, plan, run.replace(agenda=agenda), before + limits[0], int(phase))
    progress, agenda = run.progress, run.agenda
    allowed = inputs.max_iter / jnp.maximum(progress.iterations, 1) - 1
    ahead = jnp.where(agenda.phase == ADMM, jnp.minimum(share_ahead(inputs, progress), allowed), 0)
    steps = steps_taken(plan, run) - before
    summary = is_unfinished(run), agenda.phase, agenda.task, steps, ahead, progress.iterations
    return run, jnp.stack([own.astype(inputs.tol.dtype) for own in (*summary, *progress.logged)])


@on_packed
def _task(inputs: Inputs, plan: Plan, run: Run, task: _Number) -> Run:
    return tasks(inputs, plan)[task](run)


_first_run = on_packed(first_run)
_begin = on_packed(admm_phase.begin)
_first_round = on_packed(warm_up.first_round)
_next_round = on_packed(warm_up.next_round)
_after_rounds = on_packed(warm_up.after_rounds)
_result = on_packed(plain_result)


def _start_on_working_sets(
    inputs: Inputs, warm: WarmStart | None, clock: Clock
) -> WarmStart | None:
    """A better start if working sets can find one, and else the given one."""
    if not inputs.allow_working_sets:
        return warm
    given = warm.solution if warm is not None and warm.status < int(FIRST_USELESS) else None

    def in_time() -> bool:
        return clock.left() > 0

    with np.errstate(all="ignore"):
        found = inputs.model.start_on_working_sets(
            jax.device_get(given), float(inputs.tol), in_time
        )
        found = found or start_within_budget(inputs, in_time)
    if found is None:
        return warm
    return WarmStart(found, np.full_like(inputs.tol, np.nan), np.asarray(Status.SOLVED, np.int32))


def _require_admissible(plan: Plan) -> None:
    if plan.setup.admissible is not None and not plan.setup.admissible:
        raise ValueError(
            "the operator given as x_step or y_step is not admissible at this sigma and rho: it "
            "must satisfy (63), (65) and (66), and make the Hessian diagonal beside a prox term"
        )
