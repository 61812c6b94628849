"""The first phase. Its step is some iterations of (17), of which the last is checked."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..admm.stages.stage import Adjustment, Check, Step
from ..admm.storage import needed, restored, stored
from ..base.batching import any_member, batch_max, batch_min
from ..base.pytrees import Array, select
from ..newton.finisher import Report
from ..problem.form import Form
from ..problem.state import State
from ..results.criteria import decide, is_solved, is_stalled_for_good, provisional
from ..results.status import Status
from .check import Measurement
from .plan import Plan
from .progress import Progress
from .read import LARGEST_MAX_ITER, Inputs
from .run import Agenda, Candidate, Run

LARGEST_RAISE = 1e6  # of a majorizer between two checks
UNCONFIRMED = 1.5  # tolerances: the error of a point that passes by a rough prox

_Unchecked = tuple[State, tuple]  # what the next step reads, and the stages' memory


def plain_step(plan: Plan, form: Form, count: Array) -> Step:
    """The step of (17) before any stage has changed it."""
    return Step(form, plan.setup.scheme, plan.setup.sigma, plan.setup.scaling, count)


def begin(inputs: Inputs, plan: Plan, run: Run) -> Run:
    """The run with a fresh working memory, which starts from its point and sigma."""
    form, progress = plan.setup.form(inputs.model), run.progress
    if (admissible := plan.setup.admissible) is not None:
        status = jnp.where(admissible, progress.status, np.int32(Status.INVALID_INPUT))
        progress = progress.replace(status=status)
    step, count = plain_step(plan, form, jnp.zeros((), np.int32)), progress.iterations
    if inputs.options.adapt:
        sigma = jnp.where(progress.sigma > 0, progress.sigma, step.sigma)
        step = dataclasses.replace(step, sigma=sigma)
    inner_loops: Array | bool = not plan.checks.single_steps
    if plan.batched:
        count = batch_max(jnp.where(progress.running, count, 0))
        inner_loops |= count > 0
    agenda = Agenda.zeros(step.sigma.dtype)
    return run.replace(
        progress=progress,
        agenda=agenda.replace(count=count, inner_loops=inner_loops, decided_at=count),
        stages=plan.stages.init(dataclasses.replace(step, count=count), restored(form, run.state)),
    )


def _went_astray(before: State, after: State) -> Array:
    """Whether extrapolation has led to where f is so steep that its majorizer would never recover.

    Such an interval counts as one that has met NaN.
    """
    old, new = ([at.majorizer_scale for at in state.variables] for state in (before, after))
    grown = jax.tree.map(lambda a, b: b > LARGEST_RAISE * a, old, new)
    return functools.reduce(jnp.logical_or, jax.tree.leaves(grown), jnp.asarray(False))


@dataclasses.dataclass(frozen=True)
class AdmmPhase:
    """The step and the update of the loop while it iterates (17)."""

    inputs: Inputs
    plan: Plan
    form: Form

    def step(self, run: Run) -> tuple[Candidate, Run]:
        """Unchecked iterations, and then one on the exact problem."""
        form, inner_loops = self.form, self._inner_loops(run)
        state, memory = self._unchecked_steps(run, inner_loops)
        step = self._checked_step(run, inner_loops, memory)
        state, memory = self._iterate(step, state, memory)
        candidate = Candidate(
            stored(form, state), step.sigma, form.zeros(form.x), Report.zeros(form.c.dtype)
        )
        return candidate, run.replace(stages=memory)

    def update(self, run: Run, candidate: Candidate, measured: Measurement) -> Run:
        """Accept a finite point, and let the stages adapt. A finished member keeps its own."""
        plan, form, before, since = self.plan, self.form, run.progress, run.agenda.count
        step = self._checked_step(run, self._inner_loops(run), run.stages)
        count = step.count + 1
        if plan.acceleration_period:
            astray = (
                _went_astray(run.state, candidate.state) & (count > since + 1) & ~before.met_nan
            )
            errors = measured.errors.replace(
                worst=jnp.where(astray, jnp.inf, measured.errors.worst)
            )
            measured = measured.replace(errors=errors, finite=measured.finite & ~astray)
        seems_solved = jnp.asarray(False)
        if (rough := plan.stages.is_rough(run.stages)) is not False:
            worst, tol = measured.errors.worst, self.inputs.tol
            seems_solved = rough & is_solved(worst, tol) & before.running
            worst = jnp.where(seems_solved, UNCONFIRMED * tol, worst)
            measured = measured.replace(errors=measured.errors.replace(worst=worst))
        progress = self._progress(before, measured, before.iterations + (count - since))
        check = Check(
            step=step,
            state=restored(form, candidate.state),
            lag=measured.lag,
            feasible=measured.feasible,
            seems_solved=seems_solved,
            met_nan=progress.met_nan,
            since=since,
            stalled=progress.iterations - progress.halved_at,
        )
        state = select(measured.finite & before.running, candidate.state, run.state)
        # Before a single step, a finisher may have moved the point.
        going_on = Adjustment(restored(form, state), step.sigma, restart=count == since + 1)
        going_on, memory = plan.stages.update(check, going_on, run.stages)
        progress = progress.replace(sigma=going_on.sigma)
        if plan.batched:
            progress = select(before.running, progress, before)
        inner_loops = plan.checks.inner_loops(count, progress.errors.worst, self.inputs.tol)
        at_once = any_member((~measured.finite | seems_solved) & progress.running)
        return run.replace(
            state=stored(form, going_on.state),
            progress=progress,
            log=run.log.recorded(before.checks, progress.iterations, jnp.stack(progress.logged)),
            agenda=run.agenda.replace(count=count, inner_loops=jnp.where(at_once, 0, inner_loops)),
            stages=memory,
        )

    def _iterate(self, step: Step, state: State, memory: tuple) -> tuple[State, tuple]:
        """One iteration of (17), with the stages between its halves."""
        midpoint = step.first_half(restored(self.form, state))
        midpoint, memory = self.plan.stages.extrapolate(step, midpoint, memory)
        state = step.second_half(midpoint)
        return state, self.plan.stages.observe(state, memory)

    def _progress(self, before: Progress, measured: Measurement, iterations: Array) -> Progress:
        errors, finite, tol = measured.errors, measured.finite, self.inputs.tol
        halved = errors.worst < before.best_error / 2
        halved_at = jnp.where(halved, iterations, before.halved_at)
        exhausted = (iterations >= self.inputs.max_iter) | is_stalled_for_good(
            errors.scaled, tol, iterations, halved_at, self.inputs.options.impatient
        )
        # The first NaN is blamed on extrapolation, if there is any.
        may_recover = ~before.met_nan & ~exhausted & bool(self.plan.acceleration_period)
        outcomes = {
            Status.NON_FINITE: ~finite & ~may_recover,
            Status.SOLVED: is_solved(errors.worst, tol),
            Status.MAX_ITERATIONS: exhausted,
        }
        return before.replace(
            status=provisional(decide(outcomes), self.plan.needs_test, before.refutations),
            errors=select(finite, errors, before.errors),
            best_error=jnp.where(halved, errors.worst, before.best_error),
            halved_at=halved_at,
            iterations=iterations,
            checks=before.checks + 1,
            met_nan=before.met_nan | ~finite,
            no_minimiser=before.no_minimiser & ~outcomes[Status.SOLVED],
        )

    def _inner_loops(self, run: Run) -> Array:
        """The inner loops before the next check. Near `max_iter`, each step is checked."""
        left = self.inputs.max_iter - run.progress.iterations
        if self.plan.batched:
            left = batch_min(jnp.where(run.progress.running, left, LARGEST_MAX_ITER))
        fitting = jax.lax.div(left - 1, np.int32(max(self.plan.checks.inner_steps, 1)))
        return jnp.minimum(run.agenda.inner_loops, fitting)

    def _checked_step(self, run: Run, inner_loops: Array, memory: tuple) -> Step:
        count = run.agenda.count + inner_loops * self.plan.checks.inner_steps
        is_last = run.progress.iterations + (count - run.agenda.count) + 1 >= self.inputs.max_iter
        step = dataclasses.replace(plain_step(self.plan, self.form, count), is_last=is_last)
        step = self.plan.stages.wrap(step, memory)
        return dataclasses.replace(step, form=self.form, is_checked=True)

    def _unchecked_steps(self, run: Run, inner_loops: Array) -> _Unchecked:
        """The stages may make these cheaper, and extrapolate them."""
        plan, form, length = self.plan, self.form, self.plan.checks.inner_steps

        def one_step(count: Array, carried: _Unchecked, ends_period: bool) -> _Unchecked:
            state, memory = carried
            step = dataclasses.replace(plain_step(plan, form, count), ends_period=ends_period)
            state, memory = self._iterate(plan.stages.wrap(step, memory), state, memory)
            return needed(form, plan.setup.scheme, state), memory

        def inner_loop(number: Array, carried: _Unchecked) -> _Unchecked:
            """A static number of steps, which a GPU runs without a round trip to the host."""
            first, periodic = run.agenda.count + number * length, plan.acceleration_period > 1
            carried = jax.lax.fori_loop(
                np.int32(0),
                np.int32(length - periodic),
                lambda k, carried: one_step(first + k, carried, not periodic),
                carried,
            )
            return one_step(first + length - 1, carried, True) if periodic else carried

        start = needed(form, plan.setup.scheme, run.state), run.stages
        return jax.lax.fori_loop(np.int32(0), inner_loops, inner_loop, start) if length else start
