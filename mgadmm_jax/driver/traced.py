"""A call under `jit`, `vmap` or `grad`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from ..base.chunks import Members
from ..base.pytrees import Tree, full_precision
from ..derivatives.converged import Converged
from ..derivatives.implicit import answer
from ..results.result import Result
from ..results.status import Status
from .conclude import Ending, certificate_of, result_of
from .plan import Call, make_plan
from .progress import show_from_loop
from .read import LARGEST_MAX_ITER, Job
from .rounds import solve_in_rounds
from .stretches import continued, first_ending
from .warm_start import WarmStart


@functools.partial(jax.jit, static_argnames="verbose")
@full_precision
def solve_at_once(job: Job, warm: WarmStart | None, verbose: bool) -> Result:
    """Derivatives never enter the loop: `answer` finds them at the fixed point."""
    frozen, warm = jax.lax.stop_gradient((job, warm))
    ending = _aware_of_batches(verbose)(frozen, warm)
    tally = ending.tally
    if verbose:
        show_from_loop(False, tally.iterations, *tally.logged)
    at = Converged(
        frozen.options, job.profile, ending.state, tally.sigma, tally.status == int(Status.SOLVED)
    )
    # Added, not selected, so that derivatives pass through unchanged.
    void = jnp.where(
        tally.status == int(Status.INVALID_INPUT), jnp.nan, jnp.zeros_like(tally.sigma)
    )
    solution, objective = jax.tree.map(lambda part: part + void, answer(job.model, at))
    return result_of(ending, solution, objective, certificate_of(frozen.model, ending.gains.ray))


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
