"""The solver's one loop. A plain call runs it in slices, `vmap` in rounds, and `jit` whole."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..admm.subproblems import needs_eigenvalues
from ..base import loops
from ..base.batching import any_member
from ..base.pytrees import Array
from ..problem.form import Form
from . import warm_up
from .admm_phase import AdmmPhase, begin
from .certify import find_certificate
from .check import measure
from .display import show_from_loop
from .newton_phase import NewtonPhase, begin_attempt
from .plan import LARGEST_SPECTRAL, Plan
from .read import Inputs
from .run import ADMM, NO_TASK, Run
from .schedule import choose_next


def advance(
    inputs: Inputs, plan: Plan, run: Run, until: Array | int, only: int | None = None
) -> Run:
    """Go on until every member has a status, or the run's `steps_taken` reach `until`.

    With `only` one phase, it stops at the first task or other phase, and traces neither.
    """
    form = plan.setup.form(inputs.model)
    lean = form.c.size > LARGEST_SPECTRAL and needs_eigenvalues(form) and not plan.batched

    def lean_body(run: Run) -> Run:
        """XLA would store each array that no pass changes, and these are large matrices."""
        model, setup, _ = jax.lax.optimization_barrier((inputs.model, plan.setup, run.agenda.count))
        return body(dataclasses.replace(plan, setup=setup), setup.form(model), run)

    def body(plan: Plan, form: Form, run: Run) -> Run:
        phases: list[AdmmPhase | NewtonPhase] = [AdmmPhase(inputs, plan, form)]
        phases += [NewtonPhase(inputs, plan, form, k) for k in range(len(plan.finishers))]
        phase = only if only is not None else run.agenda.phase if plan.finishers else ADMM
        candidate, run = loops.switch(phase, [own.step for own in phases], run)
        check = measure(inputs, plan, form, candidate, by_newton=phase != ADMM)
        run = loops.switch(phase, [own.update for own in phases], run, candidate, check)
        run = choose_next(inputs, plan, run)
        if only is not None:
            return run
        if plan.verbose:
            show_from_loop(True, run.progress.iterations, *run.progress.logged)
        return loops.switch(run.agenda.task, tasks(inputs, plan), run)

    def going(run: Run) -> Array:
        wanted = is_unfinished(run) & (steps_taken(plan, run) < until)
        if only is None:
            return wanted
        return wanted & (run.agenda.phase == only) & (run.agenda.task == NO_TASK)

    one_pass = lean_body if lean else functools.partial(body, plan, form)
    with jax.named_scope(f"intervals_of_{plan.checks.inner_steps + 1}"):  # for profiles
        return loops.while_loop(going, one_pass, run)


def tasks(inputs: Inputs, plan: Plan) -> list[Callable[[Run], Run]]:
    """What may have to be done between two steps, in the order of `Agenda.task`."""
    attempts = (
        functools.partial(begin_attempt, inputs, plan, k) for k in range(len(plan.finishers))
    )
    return [lambda run: run, functools.partial(find_certificate, inputs, plan), *attempts]


def is_unfinished(run: Run) -> Array:
    """Whether any member wants another step."""
    return any_member(run.progress.running | run.progress.in_attempt)


def steps_taken(plan: Plan, run: Run) -> Array:
    """The steps of all phases. A batch forgets its working memory, so it stops only in (17)."""
    if plan.batched:
        return jnp.where(run.agenda.phase == ADMM, run.agenda.decided_at, 0)
    return run.agenda.count + run.progress.finishing_steps


def solve_whole(inputs: Inputs, plan: Plan, run: Run, until: Array | int, is_warm: bool) -> Run:
    """Any warm-up and then the loop with all its phases, as one traced program."""
    if plan.log_det_warm_up:
        if is_warm:  # One step may be enough.
            run = begin(inputs, plan, run)
            run = advance(inputs, plan, run, steps_taken(plan, run) + 1, only=ADMM).at_rest()
        run = warm_up.for_log_det(inputs, plan, run)
    run = begin(inputs, plan, run)
    if plan.batch_warm_up:
        run = warm_up.for_a_batch(inputs, plan, run)
    blanks = (_blank_memory(inputs, plan, k, run) for k in range(len(plan.finishers)))
    return advance(inputs, plan, run.replace(finishers=tuple(blanks)), until).at_rest()


def _blank_memory(inputs: Inputs, plan: Plan, number: int, run: Run) -> Run:
    """A loop's state has one structure, so a finisher needs a memory before its first attempt."""
    begun = jax.eval_shape(lambda: begin_attempt(inputs, plan, number, run))
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), begun.finishers[number])
