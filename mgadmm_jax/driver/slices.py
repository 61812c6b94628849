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
from ..problem.state import State
from ..results.result import Result
from ..warm_up.coarse_spectrum import MOST_ROUNDS
from . import warm_up
from .carry import first_carry, first_point, own_states, reinforce
from .clock import Clock, OutOfTimeError, Slicer
from .compiler import compiled_for, in_background, is_new
from .conclude import Ending, in_users_terms, result_of
from .finish import Attempt, blank_state, finish
from .iterate import advance
from .pause import Gains, Standing, certify, next_pause
from .plan import BRIEF_RUN, Call, Plan, make_plan
from .read import Job
from .warm_start import WarmStart

# The work of the first slice, in the units of a device's profile.
FIRST_SLICE = 5e7
# The reserve joins a slow run only after the finishers have had this many iterations to end it.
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
        self._anchor = self.gains.ray  # where the last search for a certificate found the iterate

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

    def pause_after(self, since: int) -> int:
        plan = self.plan
        if plan.warm_up and since == 0:
            return 1  # A warm start may be solved by then.
        pauses = plan.finishers or plan.detect or plan.reserve.stages
        return int(next_pause(np.int32(since)) if pauses else self._limits.max_iter)

    def iterate(self, pause_at: int) -> None:
        """One slice of the hot loop."""
        count = int(self.tally.iterations)
        stop = np.int32(max(min(pause_at, count + self._slicer.length), count + 1))
        self._slicer.begin()
        self.carry = self.call(advance, self.job, self.plan, self.carry, stop, carried="carry")
        self.tally = _fetched(self.carry.tally)
        self._slicer.end(int(self.tally.iterations) - count)
        self.judged = True

    def pause(self, since: int) -> None:
        """Work that outlasts the clock is done on a copy, and lost."""
        with contextlib.suppress(OutOfTimeError):
            if self.plan.warm_up and since == 0:
                if self._standing().active and self.clock.left() > 0:
                    self._in_time(Run._warm_up)
                return
            for index in range(len(self.plan.finishers)):
                if self._standing().wants_finisher(index, since) and self.clock.left() > 0:
                    self._finish(index)
            if self.plan.detect and self._standing().wants_certificate() and self.clock.left() > 0:
                self._in_time(Run._certify, Attempt.none(self.gains.ray, self.tally, False))
            if self.plan.reserve.stages and _needs_reserve(self._standing()):
                self._in_time(Run._reinforce)

    def _in_time(self, method: Callable[..., None], *arguments: Any) -> None:
        twin = copy.copy(self)
        self.clock.within_limit(functools.partial(method, twin, *arguments))
        vars(self).update(vars(twin))

    def _reinforce(self) -> None:
        self.carry = self.call(reinforce, self.job, self.plan, self.carry)
        self.plan = self.plan.reinforced()
        loop = compiled_for(self.job.model, advance, "carry")
        loop.lower(self.job, self.plan, self.carry, np.int32(0)).compile()

    def _standing(self) -> Standing:
        return Standing(self._limits, self.plan, self.tally, self.gains)

    def _finish(self, index: int) -> None:
        """One attempt, in slices, with a search for a certificate whenever it seems to diverge."""
        self._attempt, self._own = Attempt.none(self.gains.ray, self.tally, True), None
        slicer = Slicer(self.clock, 1)
        while self._attempt.open and self.clock.left() > 0:
            before = int(self.gains.finishing_steps)
            slicer.begin()
            self._in_time(Run._take_steps, index, np.int32(slicer.length))
            slicer.end(int(self.gains.finishing_steps) - before)
            if self.plan.detect and self._attempt.diverging and self.tally.running:
                self._in_time(Run._certify, self._attempt)
                if not self.tally.running:
                    return

    def _take_steps(self, index: int, steps: Data) -> None:
        known = self.job, self.plan.basis, self.plan.only(index), self.carry.state, self.tally
        own = blank_state(*known) if self._own is None else self._own
        state, tally, counts, attempt, self._own = self.call(
            finish, *known, self.gains.counts, self._attempt, own, steps, carried="own"
        )
        self.tally, self.gains = _fetched(tally), Gains(self.gains.ray, _fetched(counts))
        self._attempt = dataclasses.replace(attempt, numbers=_fetched(attempt.numbers))
        self.carry = self.carry.resumed(state, self.tally, self.tally.iterations)

    def _certify(self, attempt: Attempt) -> None:
        known = self.job, self.plan.basis, self.carry.state, self.tally, self.gains.ray
        tally, ray, self._anchor = self.call(certify, *known, self._anchor, attempt, np.True_)
        self.tally, self.gains = _fetched(tally), Gains(ray, self.gains.counts)
        self.carry = dataclasses.replace(self.carry, tally=self.tally)

    def _warm_up(self) -> None:
        known = self.job, self.plan.warm_up, self.carry.state, self.tally
        own, slicer, rounds = self.call(warm_up.begin, *known), Slicer(self.clock, 1), 0
        while rounds < MOST_ROUNDS and self.clock.left() > 0:
            asked = min(MOST_ROUNDS - rounds, slicer.length)
            slicer.begin()
            own, taken = self.call(warm_up.work, *known, own, np.int32(asked), carried="own")
            rounds += int(taken)
            slicer.end(asked)
            if int(taken) < asked:
                break
        state, tally = self.call(warm_up.conclude, *known, own)
        self.tally, self.gains = _fetched(tally), self.gains.plus(np.int32(rounds))
        self.judged = False
        carry = self.carry.resumed(state, self.tally, self.tally.iterations)
        own = self.plan.stages.with_sigma(carry.own, np.array(self.tally.sigma))
        self.carry = dataclasses.replace(carry, own=own)


def _needs_reserve(standing: Standing) -> bool:
    """A run that has stalled outright may have no solution, which plain steps show best."""
    late = standing.count >= min(RESERVE_FROM, standing.max_iter / 4)
    slow = standing.will_pass(BRIEF_RUN) and standing.stalled < standing.count / 2
    overdue = standing.count >= min(BRIEF_RUN, standing.max_iter / 2)
    return bool(standing.active and ((late and slow) or overdue))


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
