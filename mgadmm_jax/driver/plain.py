"""A plain call: the loop in slices, so that the clock and Ctrl-C get through.

Between slices Python decides what is due, so a phase is compiled when it is first needed. How the
work is sliced has no effect on the result.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.pytrees import Data, Tree
from ..phases.phase import Standing, SteppedPhase
from ..problem.form import State
from ..results.result import Result
from .carry import first_carry, first_point, own_states, reinforce
from .clock import Clock, Slicer
from .compiler import compiled_for, in_background, is_new
from .conclude import Ending, in_users_terms, result_of
from .iterate import advance
from .pause import Gains, Visit, begin, next_pause, report, standing_of, work
from .plan import BRIEF_RUN, Call, Plan, make_plan
from .progress import Display
from .read import Job
from .warm_start import WarmStart, uniform_start

# The work of the first slice, in the units of a device's profile.
FIRST_SLICE = 5e7
# The reserve joins a slow run only after the phases have had this many iterations to end it.
RESERVE_FROM = 150


def solve_in_slices(job: Job, warm: WarmStart | None, clock: Clock, verbose: bool) -> Result:
    """Solve a job whose data is concrete. The result has arrays of NumPy and of JAX."""
    run, display = _Run(job, warm, clock), Display()
    since = np.zeros((), np.int32)
    try:
        while run.tally.running and (clock.left() > 0 or not run.tally.iterations):
            pauses = run.plan.phases or run.plan.reserve.stages
            pause_at = next_pause(run.plan, since) if pauses else job.max_iter
            run.iterate(int(pause_at))
            if run.tally.iterations >= pause_at or not run.tally.running:
                run.pause(since)
                since = run.tally.iterations
            if verbose:
                display.show(True, run.tally.iterations, *run.tally.logged)
    finally:
        display.close()
    found = run.call(in_users_terms, run.job.model, run.carry.state, run.gains.ray)
    return result_of(Ending(run.carry.state, run.tally, _fetched(run.carry.log), run.gains), *found)


def _set_up(job: Job, warm: WarmStart) -> tuple[Plan, State, tuple]:
    plan = make_plan(job, Call.PLAIN)
    state, sigma = first_point(job, warm)
    return plan, state, own_states(job, plan, state, sigma)


class _Run:
    """A solve between its compiled programs. `tally` is a copy on the host."""

    def __init__(self, job: Job, warm: WarmStart | None, clock: Clock) -> None:
        self.job, self.clock = jax.tree.map(_on_device, job), clock
        self._limits = dataclasses.replace(
            job, tol=np.asarray(job.tol), max_iter=np.asarray(job.max_iter)
        )
        warm = uniform_start(job.model, warm, job.tol.dtype)
        with self._compiling_ahead(warm):
            self.plan, *start = self.call(_set_up, self.job, warm)
        self.carry = first_carry(self.plan, *start)
        _require_admissible(self.plan.basis.admissible)
        self.gains = Gains.none(self.plan.always_solvable, self.carry.state)
        self.tally = self.carry.tally
        self._slicer = Slicer(clock, FIRST_SLICE / self.plan.cost)
        self._visited: dict[int, tuple[Any, Slicer]] = {}

    def call(self, program: Callable[..., Any], *arguments: Any, carried: str | None = None) -> Any:
        return compiled_for(self.job.model, program, carried)(*arguments)

    @contextlib.contextmanager
    def _compiling_ahead(self, warm: WarmStart) -> Iterator[None]:
        """The loop takes longest to compile, so that begins as soon as its shapes are known."""
        model = self.job.model
        if not is_new((self.job, warm)):
            yield
            return
        plan, *start = compiled_for(model, _set_up).eval_shape(self.job, warm)
        carry = first_carry(plan, *start)
        ray = Gains.none(plan.always_solvable, carry.state).ray
        loop = compiled_for(model, advance, "carry").lower(self.job, plan, carry, np.int32(0))
        with in_background(loop):
            yield
            compiled_for(model, in_users_terms).lower(model, carry.state, ray).compile()

    def iterate(self, pause_at: int) -> None:
        """One slice of the hot loop."""
        count = int(self.tally.iterations)
        stop = np.int32(min(pause_at, count + self._slicer.length))
        self._slicer.begin()
        self.carry = self.call(advance, self.job, self.plan, self.carry, stop, carried="carry")
        self.tally = _fetched(self.carry.tally)
        self._slicer.end(int(self.tally.iterations) - count)

    def pause(self, since: np.ndarray) -> None:
        for index, phase in enumerate(self.plan.phases):
            quota = int(phase.quota(self._standing(since)))
            if quota and self.clock.left() > 0 and self._visit(index, quota):
                return
        if self.plan.reserve.stages and _needs_reserve(self._standing(since)):
            self.carry = self.call(reinforce, self.job, self.plan, self.carry)
            self.plan = self.plan.reinforced()

    def _standing(self, since: np.ndarray) -> Standing:
        return standing_of(self._limits, self.tally, since)

    def _visit(self, index: int, quota: int) -> bool:
        """Give a phase its turn, and say whether it has handed over a point."""
        phase = self.plan.phases[index]
        visit = Visit(
            self.job, self.plan.basis, phase, self.carry.state, self.carry.tally, np.True_
        )
        own, slicer = self._visited.get(index) or (self.call(begin, visit), Slicer(self.clock, 1))
        steps = self.gains.finishing_steps
        while isinstance(phase, SteppedPhase) and quota > 0 and self.clock.left() > 0:
            asked = min(quota, slicer.length)
            slicer.begin()
            own, taken = self.call(work, visit, own, np.int32(asked), carried="own")
            steps = steps + _fetched(taken)
            quota = quota - asked if int(taken) == asked else 0
            slicer.end(asked)
        outcome, own = self.call(report, visit, own, Gains(self.gains.ray, np.asarray(steps)))
        self._visited[index] = own, slicer
        carry = dataclasses.replace(self.carry, clockwork=_fetched(self.carry.clockwork))
        self.carry = dataclasses.replace(outcome, moved=_fetched(outcome.moved)).into(
            self.plan, carry
        )
        self.gains = Gains(outcome.gains.ray, _fetched(outcome.gains.finishing_steps))
        self.tally = _fetched(outcome.tally)
        return bool(outcome.moved)


def _needs_reserve(standing: Standing) -> bool:
    """A run that has stalled outright may have no solution, which plain steps show best."""
    late = standing.count >= min(RESERVE_FROM, standing.max_iter / 4)
    slow = standing.will_pass(BRIEF_RUN) and standing.stalled < standing.count / 2
    overdue = standing.count >= min(BRIEF_RUN, standing.max_iter / 2)
    return bool(standing.running and standing.tol > 0 and ((late and slow) or overdue))


def _fetched(tree: Tree) -> Tree:
    """A copy, since the loop reuses the memory of its carry."""
    return jax.tree.map(np.array, tree)


def _on_device(leaf: Tree) -> Tree:
    """Large arrays are moved once, not for each slice. Small ones are cheaper to pass."""
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray) and leaf.size > 4096 else leaf


def _require_admissible(admissible: Data) -> None:
    if admissible is not None and not admissible:
        raise ValueError(
            "the operator given as x_step or y_step is not admissible at this sigma and rho: it "
            "must satisfy (63), (65) and (66), and make the Hessian diagonal beside a prox term"
        )
