"""The two float32 warm-ups as phases: for -log det, and for a cold batch."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..admm.storage import restored, stored
from ..admm.warm_up.batch import MOST_STEPS, warm_up_batch
from ..admm.warm_up.log_det import MOST_ROUNDS, Arguments
from ..base.batching import any_member
from ..base.pytrees import Array, Data, pytree, select
from ..base.reductions import sums
from .admm_phase import AdmmState, plain_step
from .plan import Plan
from .progress import SHORTEST_REVIEW_INTERVAL, Progress, is_active
from .read import Inputs
from .run import Run


@pytree
class Rounds:
    """Those of the warm-up for -log det."""

    iterate: Any
    progress: Progress
    going: Data


def _arguments(inputs: Inputs, plan: Plan, run: Run) -> tuple[Any, Arguments]:
    form, progress = inputs.model.form(), run.progress
    sigma = jnp.where(progress.sigma > 0, progress.sigma, plan.setup.sigma)
    left = inputs.max_iter - progress.iterations - 1
    return plan.log_det_warm_up, Arguments(form, restored(form, run.state), sigma, inputs.tol, left)


def begin(inputs: Inputs, plan: Plan, run: Run) -> Rounds:
    method, arguments = _arguments(inputs, plan, run)
    return Rounds(method.init(arguments), run.progress, is_active(inputs, run.progress))


def iterate(inputs: Inputs, plan: Plan, rounds: Rounds, run: Run, most_steps: Data) -> Rounds:
    method, arguments = _arguments(inputs, plan, run)
    left = rounds.going * (MOST_ROUNDS - rounds.iterate.rounds)
    asked = left if most_steps is None else jnp.minimum(left, most_steps)
    iterate, taken = method.work(arguments, rounds.iterate, asked)
    progress = rounds.progress.replace(
        iterations=run.progress.iterations + iterate.iterations,
        finishing_steps=rounds.progress.finishing_steps + taken,
    )
    return Rounds(iterate, progress, (taken == asked) & (asked < left))


def conclude(inputs: Inputs, plan: Plan, run: Run, rounds: Rounds) -> Run:
    """Rounds that have not led to a finite point are dropped."""
    method, arguments = _arguments(inputs, plan, run)
    finite, found = method.outcome(arguments, rounds.iterate)
    unchecked = jax.tree.map(lambda error: jnp.full_like(error, jnp.inf), run.progress.errors)
    progress = rounds.progress.replace(sigma=rounds.iterate.sigma, errors=unchecked)
    return select(finite, run.replace(state=stored(arguments.form, found), progress=progress), run)


def batch_is_cold(inputs: Inputs, admm: AdmmState) -> Array:
    """A warm start is already as good as the warm-up's result."""
    progress = admm.progress
    cold = is_active(inputs, progress) & (admm.count == 0) & jnp.isnan(progress.sigma)
    return ~any_member(progress.running & ~(cold & (inputs.max_iter > MOST_STEPS)))


def for_a_batch(inputs: Inputs, plan: Plan, admm: AdmmState) -> AdmmState:
    form, progress = plan.setup.form(inputs.model), admm.progress
    step = plan.stages.wrap(plain_step(plan, form, admm.count), admm.memory)
    state, sigma, steps = warm_up_batch(step, restored(form, admm.state), inputs.options.adapt)
    finite = jnp.isfinite(sums(jax.tree.map(lambda a: 0 * a, state.coordinates))[0])
    taken, done = progress.running & finite, jnp.where(progress.running, steps, 0)
    sigma = jnp.where(taken, sigma, step.sigma)
    return dataclasses.replace(
        admm,
        state=select(taken, stored(form, state), admm.state),
        progress=progress.replace(iterations=done, halved_at=done, sigma=sigma),
        count=jnp.maximum(steps, SHORTEST_REVIEW_INTERVAL),  # so that a review is due at once
    )
