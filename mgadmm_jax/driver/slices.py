"""The compiled programs of a plain call, and its state between them."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.device import placement_of
from ..base.pytrees import Data, Tree
from ..phases.phase import Standing, SteppedPhase
from ..problem.model import Model
from ..problem.state import State
from ..results.result import Result
from .carry import first_carry, first_point, own_states, reinforce
from .clock import Clock, OutOfTimeError, Slicer
from .compiler import compiled_for, in_background, is_new
from .conclude import Ending, in_users_terms, result_of
from .iterate import advance
from .pause import Gains, Visit, begin, next_pause, report, standing_of, work
from .plan import BRIEF_RUN, Call, Plan, make_plan
from .read import Job
from .warm_start import WarmStart

# The work of the first slice, in the units of a device's profile.
FIRST_SLICE = 5e7
# The reserve joins a slow run only after the phases have had this many iterations to end it.
RESERVE_FROM = 150


def _set_up(job: Job, warm: WarmStart) -> tuple[Plan, State, tuple]:
    plan = make_plan(job, Call.PLAIN)
    state, sigma = first_point(job, warm)
    return plan, state, own_states(job, plan, state, sigma)


class Run:
    """A solve between its compiled programs. `tally` is a copy on the host."""

    def __init__(self, job: Job, warm: WarmStart, clock: Clock) -> None:
        self.job, self.clock = _on_device(job), clock
        self._limits = dataclasses.replace(
            job, tol=np.asarray(job.tol), max_iter=np.asarray(job.max_iter)
        )
        with self._compiling_ahead(warm):
            self.plan, *start = self.call(_set_up, self.job, warm)
        self.carry = first_carry(self.plan, *start)
        _require_admissible(self.plan.basis.admissible)
        self.gains = Gains.none(self.plan.ray_like(self.carry.state))
        self.tally = self.carry.tally
        self.judged = True  # whether the tally is that of the point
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
        ray = Gains.none(plan.ray_like(carry.state)).ray
        loop = compiled_for(model, advance, "carry").lower(self.job, plan, carry, np.int32(0))
        with in_background(loop):
            yield
            compiled_for(model, in_users_terms).lower(model, carry.state, ray).compile()

    def result(self) -> Result:
        found = self.call(in_users_terms, self.job.model, self.carry.state, self.gains.ray)
        ending = Ending(self.carry.state, self.tally, _fetched(self.carry.log), self.gains)
        return result_of(ending, *found)

    def rescaled(self) -> Model | None:
        job = self._limits
        if not (job.model.rescalable and job.options.scale and job.tol > 0):
            return None
        return job.model.rescaled(jax.device_get(self.result().solution))

    def pause_after(self, since: np.ndarray) -> int:
        pauses = self.plan.phases or self.plan.reserve.stages or self.job.model.rescalable
        return int(next_pause(self.plan, since) if pauses else self._limits.max_iter)

    def iterate(self, pause_at: int) -> None:
        """One slice of the hot loop."""
        count = int(self.tally.iterations)
        stop = np.int32(max(min(pause_at, count + self._slicer.length), count + 1))
        self._slicer.begin()
        self.carry = self.call(advance, self.job, self.plan, self.carry, stop, carried="carry")
        self.tally = _fetched(self.carry.tally)
        self._slicer.end(int(self.tally.iterations) - count)
        self.judged = True

    def pause(self, since: np.ndarray) -> None:
        """Work that outlasts the clock is done on a copy, and lost."""
        with contextlib.suppress(OutOfTimeError):
            for index, phase in enumerate(self.plan.phases):
                quota = int(phase.quota(self._standing(since)))
                if quota and self.clock.left() > 0:
                    self._in_time(Run._visit, index, quota)
                    if not self.judged:
                        return
            if self.plan.reserve.stages and _needs_reserve(self._standing(since)):
                self._in_time(Run._reinforce)

    def _in_time(self, method: Callable[..., None], *arguments: int) -> None:
        twin = copy.copy(self)
        self.clock.within_limit(functools.partial(method, twin, *arguments))
        vars(self).update(vars(twin))

    def _reinforce(self) -> None:
        self.carry = self.call(reinforce, self.job, self.plan, self.carry)
        self.plan = self.plan.reinforced()
        loop = compiled_for(self.job.model, advance, "carry")
        loop.lower(self.job, self.plan, self.carry, np.int32(0)).compile()

    def _standing(self, since: np.ndarray) -> Standing:
        return standing_of(self._limits, self.tally, since)

    def _visit(self, index: int, quota: int) -> None:
        """Give a phase its turn."""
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
        self.judged = not outcome.moved


def _needs_reserve(standing: Standing) -> bool:
    """A run that has stalled outright may have no solution, which plain steps show best."""
    late = standing.count >= min(RESERVE_FROM, standing.max_iter / 4)
    slow = standing.will_pass(BRIEF_RUN) and standing.stalled < standing.count / 2
    overdue = standing.count >= min(BRIEF_RUN, standing.max_iter / 2)
    return bool(standing.running and standing.tol > 0 and ((late and slow) or overdue))


def _fetched(tree: Tree) -> Tree:
    """A copy, since the loop reuses the memory of its carry."""
    return jax.tree.map(np.array, tree)


def _on_device(job: Job) -> Job:
    """Large arrays are moved once, not for each slice. Small ones are cheaper to pass."""
    device = placement_of(job)

    def moved(leaf: Data) -> Data:
        large = isinstance(leaf, np.ndarray) and leaf.size > 4096
        return jax.device_put(leaf, device) if large else leaf

    return jax.tree.map(moved, job)


def _require_admissible(admissible: Data) -> None:
    if admissible is not None and not admissible:
        raise ValueError(
            "the operator given as x_step or y_step is not admissible at this sigma and rho: it "
            "must satisfy (63), (65) and (66), and make the Hessian diagonal beside a prox term"
        )
