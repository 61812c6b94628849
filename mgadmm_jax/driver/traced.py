"""A call under `jit`, `vmap` or `grad`: the loop and its phases in one program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from ..base.batching import any_member, batch_max
from ..base.pytrees import Array, Data, Tree, full_precision
from ..derivatives.implicit import Converged, answer
from ..phases.phase import Phase, SteppedPhase
from ..results.result import Result
from ..results.status import Status
from .carry import Carry, Tally, first_carry, first_iterate
from .conclude import Ending, certificate_of, result_of
from .iterate import advance
from .pause import Gains, Visit, begin, next_pause, report, standing_of, work
from .plan import Call, make_plan
from .progress import show_from_loop
from .read import LARGEST_MAX_ITER, Job
from .warm_start import WarmStart


@functools.partial(jax.jit, static_argnames="verbose")
@full_precision
def solve_at_once(job: Job, warm: WarmStart | None, verbose: bool) -> Result:
    """Derivatives never enter the loop: `answer` finds them at the fixed point."""
    frozen, warm = jax.lax.stop_gradient((job, warm))
    ending = _aware_of_batches(verbose)(frozen, warm)
    tally = ending.tally
    at = Converged(frozen.options, ending.state, tally.sigma, tally.status == int(Status.SOLVED))
    # Added, not selected, so that derivatives pass through unchanged.
    void = jnp.where(
        tally.status == int(Status.INVALID_INPUT), jnp.nan, jnp.zeros_like(tally.sigma)
    )
    solution, objective = jax.tree.map(lambda part: part + void, answer(job.model, at))
    return result_of(ending, solution, objective, certificate_of(frozen.model, ending.gains.ray))


@functools.cache
def _aware_of_batches(verbose: bool) -> Callable[[Job, WarmStart | None], Ending]:
    """Under `vmap` the plan is another, so the solve has a batching rule of its own."""
    alone = custom_vmap(lambda job, warm: _run(job, warm, Call.TRACED, verbose))

    @alone.def_vmap
    @full_precision
    def together(_size: int, batched: Tree, job: Job, warm: WarmStart | None) -> tuple:
        leaves, structure = jax.tree.flatten((job, warm))
        axes = [0 if flag else None for flag in jax.tree.leaves(batched)]

        def member(*leaves: Array) -> Ending:
            return _run(*jax.tree.unflatten(structure, leaves), Call.BATCH, verbose)

        ending = jax.vmap(member, axes)(*leaves)
        return ending, jax.tree.map(lambda _: True, ending)

    return alone


def _run(job: Job, warm: WarmStart | None, call: Call, verbose: bool) -> Ending:
    plan = make_plan(job, call)
    admissible = plan.basis.admissible
    valid = job.valid if admissible is None else job.valid & admissible
    carry = first_carry(plan, first_iterate(job, plan, warm), valid)
    gains, watch = Gains.none(plan, carry), _show if verbose else None
    if not plan.phases:
        return Ending.of(advance(job, plan, carry, np.int32(LARGEST_MAX_ITER), watch), gains)

    def visit_of(phase: Phase, carry: Carry, wanted: Data) -> Visit:
        return Visit(job, plan.basis, phase, carry.state, carry.tally, wanted)

    def turn(phase: Phase, quota: Array, carry: Carry, gains: Gains, own: Any) -> tuple:
        visit = visit_of(phase, carry, quota > 0)
        if isinstance(phase, SteppedPhase):
            own, taken = work(visit, own, batch_max(quota))
            steps = gains.finishing_steps + jnp.where(visit.wanted, taken, 0)
            gains = dataclasses.replace(gains, finishing_steps=steps)
        outcome, own = report(visit, own, gains)
        return outcome.into(carry), outcome.gains, own

    def stretch(carried: tuple[Carry, Gains, list]) -> tuple[Carry, Gains, list]:
        carry, gains, owns = carried
        since = carry.clockwork.count
        carry = advance(job, plan, carry, next_pause(since), watch)
        for index, phase in enumerate(plan.phases):
            quota = phase.quota(standing_of(job, carry.tally, gains, since)).astype(jnp.int32)
            carry, gains, owns[index] = jax.lax.cond(
                any_member(quota > 0),
                functools.partial(turn, phase, quota),
                lambda *unchanged: unchanged,
                carry,
                gains,
                owns[index],
            )
        return carry, gains, owns

    owns = [begin(visit_of(phase, carry, True)) for phase in plan.phases]
    carry, gains, _ = jax.lax.while_loop(
        lambda carried: any_member(carried[0].tally.running), stretch, (carry, gains, owns)
    )
    if verbose:
        _show(carry.tally)  # A phase may have ended the run.
    return Ending.of(carry, gains)


def _show(tally: Tally) -> None:
    show_from_loop(tally.running, tally.iterations, *tally.logged)
