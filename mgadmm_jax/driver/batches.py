"""A solve under `vmap`: in rounds, each of which takes the unfinished members in chunks.

A chunk stays in the cache, and a slow member holds up only its own chunk, for one round.
"""

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.chunks import Members, update_in_chunks
from ..base.device import Profile, chunk_size
from ..base.loops import pack, unpack
from ..base.pytrees import Array, Tree
from ..newton.linear import NewtonSolver
from ..newton.standard import Standard
from .loop import solve_whole
from .plan import Call, Plan, make_plan
from .read import LARGEST_MAX_ITER, Inputs
from .run import Run, first_run
from .warm_start import WarmStart

# The first round ends at this iteration, and each later one doubles the count.
FIRST_ROUND = 40


def solve_in_rounds(arguments: Members, count: int, verbose: bool) -> Run:
    """The runs of `count` members, whose `arguments` are the inputs and a warm start."""
    if not count:
        return arguments.map(first_run)
    inputs = arguments.tree[0]
    given = Members((inputs,), arguments.batched[: len(jax.tree.leaves(inputs))])
    size = chunk_size(jax.eval_shape(lambda: arguments.map(_profile_for_chunks)), count, inputs)
    pairs = zip(jax.tree.leaves(inputs.model), given.batched, strict=False)
    own_matrices = any(batched and leaf.ndim > 2 for leaf, batched in pairs)
    if not own_matrices:  # What the plan has from shared data alone is then made once.
        given += arguments.map_sharing(lambda inputs, _: make_plan(inputs, Call.BATCH, verbose))

    def running(runs: Tree) -> Array:
        return unpack(runs).progress.running

    def one_round(carried: tuple[Tree, Array]) -> tuple[Tree, Array]:
        runs, until = carried

        def member(run: Tree, inputs: Inputs, plan: Plan | None = None) -> Tree:
            plan = plan or make_plan(inputs, Call.OWN_MATRICES, verbose)
            return pack(solve_whole(inputs, plan, unpack(run), until, is_warm=False))

        def update(indices: Array, runs: Tree) -> Tree:
            return (Members.whole(runs) + given).at(indices).map(member)

        if size == count:
            runs = (Members.whole(runs) + given).map(member)
        else:
            runs = update_in_chunks(running(runs), size, update, runs)
        return runs, 2 * jnp.minimum(until, LARGEST_MAX_ITER // 2)

    first = arguments.map(lambda *each: pack(first_run(*each))), jnp.asarray(FIRST_ROUND, jnp.int32)
    return unpack(
        jax.lax.while_loop(lambda c: any_member(running(c[0]).any()), one_round, first)[0]
    )


def _profile_for_chunks(inputs: Inputs, _: WarmStart | None) -> Profile:
    if not inputs.options.polish:
        return inputs.profile
    problem = Standard.of(inputs.model.form())
    return NewtonSolver.of(problem, inputs.profile).limiting(problem)
