"""The second phase: an attempt of Newton's method, or of a special route in its place."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from ..admm.storage import restored, stored
from ..base.batching import when
from ..base.pytrees import Array, select
from ..newton.costs import balanced_start
from ..newton.finisher import Context
from ..newton.flatness import decorrelated
from ..newton.standard import Standard
from ..problem.form import Form
from ..problem.state import State
from .attempt import Attempt, judge_step
from .check import Measurement, measure_state
from .decrement import DecrementTest
from .plan import Plan
from .progress import Progress
from .read import Inputs
from .run import Candidate, NewtonMemory, Run


def begin_attempt(inputs: Inputs, plan: Plan, number: int, run: Run) -> Run:
    """The run with a fresh memory for this finisher. Members that are not `in_attempt` stand by."""
    progress = run.progress.replace(attempts=run.progress.attempts + run.progress.in_attempt)
    memory = _first_memory(inputs, plan, number, run.state, progress)
    memories = list(run.finishers or [None] * len(plan.finishers))
    memories[number] = memory
    return run.replace(progress=progress, finishers=tuple(memories))


@functools.partial(jax.jit, static_argnums=2)  # so that its types and its body take one trace
def _first_memory(
    inputs: Inputs, plan: Plan, number: int, state: State, progress: Progress
) -> NewtonMemory:
    form, solver, finisher = plan.setup.form(inputs.model), plan.solver, plan.finishers[number]
    assert solver is not None
    problem, state = Standard.of(form), restored(form, state)
    point, (block,) = problem.point(state), problem.form.blocks(problem.form.x)
    units = problem.units(plan.setup.scaling, point[0])
    hides_digits = not (block.smooth.traits.flat or block.has_stated_hessian)
    if plan.collinear is not None and solver.dense and hides_digits:
        wanted = plan.collinear & progress.in_attempt
        units = when(wanted, functools.partial(decorrelated, problem, units, point[0]), units)
    units, unit, start = balanced_start(problem, units, plan.setup, state)
    test = None
    if plan.needs_test is not None and number == len(plan.finishers) - 1:
        test = DecrementTest.zeros(unit.dtype)
        start = select(progress.in_decrement_test, point, start)  # It judges this very point.
    drift = jax.tree.map(jnp.zeros_like, point[::2]) if plan.detect and finisher.drifts else None
    attempt, hessian = Attempt.begin(progress.errors.worst), solver.constant_hessian(problem)
    memory = NewtonMemory(units, unit, hessian, None, drift, attempt, test)
    iterate = finisher.start(_context(inputs, plan, problem, progress, memory), start)
    return dataclasses.replace(memory, iterate=iterate)


def _context(
    inputs: Inputs, plan: Plan, problem: Standard, progress: Progress, memory: NewtonMemory
) -> Context:
    def error_at(state: State) -> Array:
        return measure_state(inputs, plan, problem.original, state, progress.sigma).errors.worst

    return Context(
        problem=problem,
        units=memory.units,
        hessian=memory.hessian,
        error=progress.errors.scaled,
        sigma=progress.sigma,
        unit=memory.unit,
        tol=inputs.tol,
        error_at=error_at,
        iterations_left=inputs.max_iter - progress.iterations - 1,
        attempts=progress.attempts - 1,
        active=progress.in_attempt if plan.batched else jnp.asarray(True),
        suspect=progress.suspect,
        decrement_test=None if memory.test is None else progress.in_decrement_test,
        collinear=plan.collinear,
    )


@dataclasses.dataclass(frozen=True)
class NewtonPhase:
    """The step and the update of the loop during an attempt of the finisher of this `number`."""

    inputs: Inputs
    plan: Plan
    form: Form
    number: int

    def step(self, run: Run) -> tuple[Candidate, Run]:
        """One step of the finisher."""
        memory, problem, progress = self._memory(run), Standard.of(self.form), run.progress
        context = _context(self.inputs, self.plan, problem, progress, memory)
        proposal = self.plan.finishers[self.number].step(context, memory.iterate)
        scales = run.state.x.majorizer_scale, run.state.y.majorizer_scale
        state = stored(self.form, proposal.state.with_majorizer_scales(*scales))
        curvature = problem.blocks(memory.units.curvature)[: len(self.form.x.shapes)]
        iterate = proposal.iterate
        if self.plan.batched:
            iterate = select(progress.in_attempt, iterate, memory.iterate)
        run = self._with_memory(run, iterate=iterate, drift=memory.drift and proposal.drift)
        return Candidate(state, progress.sigma, curvature, proposal.report), run

    def update(self, run: Run, candidate: Candidate, measured: Measurement) -> Run:
        """Keep the better point, and end the attempt if it has succeeded or stalled."""
        plan, memory, before = self.plan, self._memory(run), run.progress
        judged = judge_step(
            self.inputs,
            plan,
            plan.finishers[self.number],
            (before, memory.attempt, memory.test),
            candidate.report,
            measured.errors,
        )
        better, (progress, attempt, test) = judged
        count = progress.iterations
        if plan.batched:
            better, count = better & before.in_attempt, run.agenda.count
            progress = select(before.in_attempt, progress, before)
        return self._with_memory(run, attempt=attempt, test=test).replace(
            state=select(better, candidate.state, run.state),
            progress=progress,
            agenda=run.agenda.replace(count=count, inner_loops=0),  # (17) checks its first step.
        )

    def _memory(self, run: Run) -> NewtonMemory:
        memory = run.finishers[self.number]
        assert memory is not None
        return memory

    def _with_memory(self, run: Run, **fields: object) -> Run:
        memories = list(run.finishers)
        memories[self.number] = dataclasses.replace(self._memory(run), **fields)  # type: ignore[arg-type]
        return run.replace(finishers=tuple(memories))
