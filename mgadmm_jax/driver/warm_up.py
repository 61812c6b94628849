"""The two float32 warm-ups that may come before the loop: for -log det, and for a cold batch."""

import functools

import jax
import jax.numpy as jnp

from ..admm.storage import restored, stored
from ..admm.warm_up import log_det
from ..admm.warm_up.batch import MOST_STEPS, warm_up_batch
from ..base import loops
from ..base.batching import any_member
from ..base.pytrees import Array, select
from ..base.reductions import sums
from . import schedule
from .admm_phase import plain_step
from .plan import Plan
from .progress import Errors
from .read import Inputs
from .run import Run

_Going = tuple[log_det.Rounds, Array]  # with whether another is wanted


def _arguments(inputs: Inputs, plan: Plan, run: Run) -> log_det.Arguments:
    form, progress = inputs.model.form(), run.progress
    sigma = jnp.where(progress.sigma > 0, progress.sigma, plan.setup.sigma)
    left = jnp.where(schedule.is_active(inputs, progress), inputs.max_iter - progress.iterations, 0)
    return log_det.Arguments(form, restored(form, run.state), sigma, inputs.tol, left - 1)


def first_round(inputs: Inputs, plan: Plan, run: Run) -> _Going:
    """The warm-up for -log det before its first round."""
    given = _arguments(inputs, plan, run)
    rounds = log_det.init(given)
    return rounds, log_det.wants_more(given, rounds)


def next_round(inputs: Inputs, plan: Plan, rounds: log_det.Rounds, run: Run) -> _Going:
    """The warm-up for -log det after one more round."""
    given = _arguments(inputs, plan, run)
    rounds = log_det.one_round(given, rounds)
    return rounds, log_det.wants_more(given, rounds)


def after_rounds(inputs: Inputs, plan: Plan, run: Run, rounds: log_det.Rounds) -> Run:
    """The run at that warm-up's point, if it has found a finite one. (17) checks it next."""
    given = _arguments(inputs, plan, run)
    finite, found = log_det.outcome(given, rounds)
    progress = run.progress.replace(
        errors=Errors.unknown(rounds.sigma.dtype),
        sigma=rounds.sigma,
        iterations=run.progress.iterations + rounds.iterations,
        finishing_steps=run.progress.finishing_steps + rounds.rounds,
    )
    return select(finite, run.replace(state=stored(given.form, found), progress=progress), run)


def for_log_det(inputs: Inputs, plan: Plan, run: Run) -> Run:
    """The whole warm-up for -log det, within a traced program."""
    rounds, _ = jax.lax.while_loop(
        lambda carried: carried[1],
        lambda carried: next_round(inputs, plan, carried[0], run),
        first_round(inputs, plan, run),
    )
    return after_rounds(inputs, plan, run, rounds)


def for_a_batch(inputs: Inputs, plan: Plan, run: Run) -> Run:
    """The warm-up for a batch, unless a member has a warm start, which is as good as its result."""
    progress = run.progress
    cold = (
        schedule.is_active(inputs, progress) & (run.agenda.count == 0) & jnp.isnan(progress.sigma)
    )
    wanted = ~any_member(progress.running & ~(cold & (inputs.max_iter > MOST_STEPS)))
    return loops.cond(wanted, functools.partial(_warmed_batch, inputs, plan), run)


def _warmed_batch(inputs: Inputs, plan: Plan, run: Run) -> Run:
    form, progress = plan.setup.form(inputs.model), run.progress
    step = plan.stages.wrap(plain_step(plan, form, run.agenda.count), run.stages)
    state, sigma, steps = warm_up_batch(step, restored(form, run.state), inputs.options.adapt)
    finite = jnp.isfinite(sums(jax.tree.map(lambda a: 0 * a, state.coordinates))[0])
    taken, done = progress.running & finite, jnp.where(progress.running, steps, 0)
    sigma = jnp.where(taken, sigma, step.sigma)
    # With this count, the phase is chosen at the first check.
    count = jnp.maximum(steps, schedule.SETTINGS.shortest_interval)
    return run.replace(
        state=select(taken, stored(form, state), run.state),
        progress=progress.replace(iterations=done, halved_at=done, sigma=sigma),
        agenda=run.agenda.replace(count=count),
    )
