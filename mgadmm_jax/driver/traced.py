"""A call under `jit`, `vmap` or `grad`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from ..base.chunks import Members
from ..base.device import CPU, Profile, other_profile
from ..base.meshes import Axes, replicated, retyped, varied, varying_axes, with_automatic_axes
from ..base.platforms import by_platform
from ..base.pytrees import Array, Tree, full_precision
from ..base.tracing import Traced
from ..iteration.storage import read_off
from ..newton.implicit import Converged, answer
from ..problem.model import Model
from ..results.result import Result
from ..results.status import Status
from .conclude import Ending, certificate_of, result_of
from .plan import Call, make_plan
from .precision import handed_over, in_float32
from .progress import show_from_loop
from .read import LARGEST_MAX_ITER, Job
from .rounds import solve_in_rounds
from .stretches import continued, first_ending
from .warm_start import WarmStart


def solve_at_once(job: Job, warm: WarmStart | None, verbose: bool) -> Result:
    other = other_profile(job.profile)
    return with_automatic_axes(lambda *own: _solve(*own, other, verbose), job, warm)


@functools.partial(jax.jit, static_argnames=("other", "verbose"))
@full_precision
def _solve(job: Job, warm: WarmStart | None, other: Profile | None, verbose: bool) -> Result:
    """Derivatives never enter the loop: `answer` finds them at the fixed point."""
    axes, (frozen, warm) = varying_axes(job.valid), retyped(jax.lax.stop_gradient((job, warm)))
    ending = _ending(frozen, warm, other, verbose)
    tally = ending.tally
    if verbose:
        show_from_loop(False, tally.iterations, *tally.logged)
    solved = tally.status == int(Status.SOLVED)
    at = Converged(job.profile, ending.state, solved)
    # Added, not selected, so that derivatives pass through unchanged.
    void = jnp.where(
        tally.status == int(Status.INVALID_INPUT), jnp.nan, jnp.zeros_like(tally.sigma)
    )
    found = (
        _answer_on_each_device(job.model, at, axes) if varying_axes(job) else answer(job.model, at)
    )
    if any(A.distributed for A in frozen.model.form().x.operators):
        found = replicated(found)  # Or else the compiler may spread x like the rows of A.
    rest = ending, certificate_of(frozen.model, ending.gains.ray), void
    ending, certificate, void = retyped(rest, axes)
    solution, objective = jax.tree.map(lambda part: part + void, found)
    return result_of(ending, solution, objective, certificate)


def _answer_on_each_device(model: Model, at: Converged, axes: Axes) -> tuple[Any, Array]:
    """Within `shard_map`. The checkpoint keeps retyped arrays from being saved for reverse mode."""

    def own(leaf: Tree) -> Tree:
        return (
            leaf if isinstance(leaf, Traced) else varied(leaf, axes)
        )  # A callable does so itself.

    model = jax.tree.map(own, model, is_leaf=lambda node: isinstance(node, Traced))
    guarded = jax.checkpoint(lambda *parts: retyped(answer(*retyped(parts)), axes))
    return guarded(model, retyped(at, varying_axes(model)))


def _ending(job: Job, warm: WarmStart | None, other: Profile | None, verbose: bool) -> Ending:
    """By the route of whichever device the program is lowered for."""

    def route(profile: Profile, data: tuple[Job, WarmStart | None]) -> Ending:
        job, warm, run = (
            dataclasses.replace(data[0], profile=profile),
            data[1],
            _aware_of_batches(verbose),
        )
        if warm is not None or (rough := in_float32(job)) is None:
            return run(job, warm)
        first = run(rough, None)
        solution, spent = read_off(rough.model, first.state)[0], first.tally.iterations
        last = run(*handed_over(job, solution, first.tally.sigma, first.tally.status, spent))
        return last.after(spent)

    likely = functools.partial(route, job.profile)
    if other is None:
        return likely((job, warm))
    return by_platform(other != CPU, likely, functools.partial(route, other), (job, warm))


@functools.cache
def _aware_of_batches(verbose: bool) -> Callable[[Job, WarmStart | None], Ending]:
    """Under `vmap` the plan is another, so the solve has a batching rule of its own."""

    @custom_vmap
    def alone(job: Job, warm: WarmStart | None) -> Ending:
        plan, first = make_plan(job, Call.TRACED), first_ending(job, warm)
        return continued(job, plan, first, np.int32(LARGEST_MAX_ITER), verbose)

    @alone.def_vmap
    @full_precision
    def together(count: int, batched: Tree, *arguments: Tree) -> tuple[Ending, Tree]:
        ending = solve_in_rounds(Members(arguments, jax.tree.leaves(batched)), count, verbose)
        return ending, jax.tree.map(lambda _: True, ending)

    return alone
