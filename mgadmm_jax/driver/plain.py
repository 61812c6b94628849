"""A plain call: Python follows the schedule, and each phase is a program of its own.

So a phase is traced when it is first due, and the clock and Ctrl-C get through. Each program is
interpreted or compiled, as `interpreter/programs.py` decides.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.pytrees import Data, Tree
from ..interpreter.programs import Runner
from ..results.result import Result
from ..results.status import Status
from .admm_phase import AdmmState
from .clock import Clock, OutOfTimeError, Slicer
from .conclude import in_users_terms, result_of
from .control import Control
from .display import Display
from .plan import Plan, make_plan
from .precision import float32_first
from .prepared import with_prepared_plan
from .progress import Progress, share_ahead
from .read import Inputs
from .regressions import start_within_budget
from .restriction import FIRST_ITERATIONS, excesses, on_working_sets, worth_restricting
from .run import Run, first_run
from .schedule import solve_run
from .warm_start import FIRST_USELESS, WarmStart

T = TypeVar("T")

# The work of a phase's first slice, in the units of a device's profile.
FIRST_SLICE = 5e7


def solve_plainly(
    inputs: Inputs, warm: WarmStart | None, clock: Clock, verbose: bool, compile: bool | None
) -> Result:
    """For concrete data. The result has arrays of NumPy and of JAX."""
    runner = functools.cache(functools.partial(Runner, compile=compile))

    def planned(inputs: Inputs, warm: WarmStart | None) -> Plan:
        known = inputs if warm is None else with_prepared_plan(inputs)
        return (Runner(known, compile=False) if known.prepared else runner(inputs))(make_plan)

    def solve(inputs: Inputs, warm: WarmStart | None) -> Run:
        run = _fetched(runner(inputs)(first_run, warm))
        with contextlib.suppress(OutOfTimeError), contextlib.closing(Display()) as display:
            clock.require_time()
            plan = clock.within_limit(functools.partial(planned, inputs, warm))
            _require_admissible(plan)
            plan = plan.without_idle_doubts()
            clock.require_time()
            control = PythonControl(
                inputs, plan, runner(inputs), clock, display if verbose else None
            )
            if not worth_restricting(inputs):
                return solve_run(control, run, is_warm=warm is not None)
            run = solve_run(control, run, np.int32(FIRST_ITERATIONS), warm is not None)
            if run.progress.running and share_ahead(inputs, run.progress) > 1:
                run = restricted(inputs, run)
            return solve_run(control, run) if run.progress.running else run
        return run

    def restricted(inputs: Inputs, run: Run) -> Run:
        """One iteration is left for the whole problem's check."""
        before, call = run.progress, runner(inputs)
        solution = jax.device_get(call(in_users_terms, run.state, run.ray)[0])
        warm, results = on_working_sets(
            dataclasses.replace(inputs, max_iter=inputs.max_iter - before.iterations - 1),
            WarmStart(solution, before.sigma, np.int32(Status.SOLVED)),
            functools.partial(call, excesses),
            lambda part, start: solve_plainly(part, start, clock, verbose, compile),
        )
        if not results:
            return run
        fresh = _fetched(call(first_run, warm))
        iterations = before.iterations + sum(result.iterations for result in results)
        progress = fresh.progress.replace(
            iterations=iterations,
            halved_at=iterations,
            checks=before.checks,
            finishing_steps=before.finishing_steps + sum(own.finishing_steps for own in results),
        )
        return fresh.replace(progress=progress, log=run.log)

    run = float32_first(solve, inputs, _improved(inputs, warm, clock))
    found = runner(inputs)(in_users_terms, run.state, run.ray)
    return result_of(run.replace(log=jax.tree.map(np.asarray, run.log)), *found)


def _improved(inputs: Inputs, warm: WarmStart | None, clock: Clock) -> WarmStart | None:
    """A better start, if working sets can find one."""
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


class PythonControl(Control):
    """Once the time is up, no branch is taken and every loop ends."""

    def __init__(
        self, inputs: Inputs, plan: Plan, runner: Runner, clock: Clock, display: Display | None
    ) -> None:
        super().__init__(_fetched(inputs), plan)
        self._runner, self._clock, self._display = runner.extended(plan), clock, display
        self._slicers: dict[Any, Slicer] = {}

    def call(self, phase: Callable[..., T], *arguments: Tree, **options: Any) -> T:
        seconds = self._clock.left()
        return self._clock.within_limit(
            lambda: _fetched(self._runner(phase, *arguments, seconds=seconds, **options))
        )

    def when(self, wanted: Data, body: Callable[[T], T], value: T) -> T:
        with contextlib.suppress(OutOfTimeError):
            return body(value) if wanted and self._clock.left() > 0 else value
        return value

    def repeat(self, going: Callable[[T], Data], body: Callable[[T], T], value: T) -> T:
        with contextlib.suppress(OutOfTimeError):
            while going(value):
                value = body(value)
                if self._clock.left() <= 0:
                    break
        return value

    def in_slices(
        self,
        phase: Callable[..., T],
        going: Callable[[T], Data],
        value: T,
        *arguments: Tree,
        step_cost: int = 1,
    ) -> T:
        """How the work is sliced has no effect on the result."""
        first = Slicer(self._clock, FIRST_SLICE / (self.plan.cost * step_cost))
        slicer = self._slicers.setdefault((phase, step_cost), first)

        def one_slice(value: Any) -> Any:
            slicer.begin()
            # A slice that outlasts the limit is abandoned, and its argument is then still needed.
            given = jax.tree.map(_copied, value) if self._clock.is_limited else value
            if isinstance(given, AdmmState):
                given = given.within(slicer.affordable, self.plan.stride)
            before, steps, ahead = _steps_of(value), np.int32(slicer.length), self._ahead(value)
            value = self.call(phase, given, *arguments, steps, donate=True, ahead=ahead)
            if going(value):
                # Without a limit, no clock may decide when a program is compiled.
                timed = self._clock.is_limited or self._runner.ran_compiled
                slicer.end(max(_steps_of(value) - before, 1), timed)
                self.show(value.progress)
            return value

        return self.repeat(going, one_slice, value)

    def _ahead(self, value: Any) -> float:
        """Only (17) has a forecast."""
        progress, limit = value.progress, self.inputs.max_iter
        if not (isinstance(value, AdmmState) and progress.iterations):
            return 0.0
        return float(min(share_ahead(self.inputs, progress), limit / progress.iterations - 1))

    def show(self, progress: Progress) -> None:
        if self._display:
            self._display.show(True, progress.iterations, *progress.logged)


def _steps_of(value: Any) -> int:
    return int(value.count if isinstance(value, AdmmState) else value.progress.finishing_steps)


def _copied(leaf: Data) -> Data:
    """A compiled call never takes over the memory of NumPy's arrays."""
    return jax.device_put(leaf, may_alias=False) if isinstance(leaf, jax.Array) else leaf


def _fetched(tree: T) -> T:
    """With its scalars on the host, where the schedule reads them."""
    # A fetch alone would wait for ever for a program that has run out of memory.
    jax.block_until_ready([leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)])
    return jax.tree.map(
        lambda leaf: np.array(leaf) if isinstance(leaf, jax.Array) and not leaf.ndim else leaf, tree
    )


def _require_admissible(plan: Plan) -> None:
    if plan.setup.admissible is not None and not plan.setup.admissible:
        raise ValueError(
            "the operator given as x_step or y_step is not admissible at this sigma and rho: it "
            "must satisfy (63), (65) and (66), and make the Hessian diagonal beside a prox term"
        )
