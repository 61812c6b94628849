"""A solve under `vmap`: in rounds, each of which takes the unfinished members in chunks.

A chunk stays in the cache, and a slow member holds up only its own chunk, for one round.
"""

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.chunks import Members, update_in_chunks
from ..base.device import Profile, chunk_size
from ..base.pytrees import Array
from ..newton.linear import NewtonSolver
from ..newton.standard import Standard
from .conclude import Ending
from .plan import Call, Plan, make_plan
from .read import LARGEST_MAX_ITER, Job
from .stretches import continued, first_ending
from .warm_start import WarmStart

# The first round ends at this iteration, and each later one doubles the count.
FIRST_ROUND = 40


def solve_in_rounds(arguments: Members, count: int, verbose: bool) -> Ending:
    """`arguments` are a job and a warm start."""
    job = arguments.tree[0]
    jobs = Members((job,), arguments.batched[: len(jax.tree.leaves(job))])
    size = chunk_size(jax.eval_shape(lambda: arguments.map(_profile_for_chunks)), count, job)
    pairs = zip(jax.tree.leaves(job.model), jobs.batched, strict=False)
    own_matrices = any(batched and leaf.ndim > 2 for leaf, batched in pairs)
    if not own_matrices:  # What the plan has from shared data alone is then made once.
        jobs += arguments.map_sharing(lambda job, _: make_plan(job, Call.BATCH))

    def one_round(carried: tuple[Ending, Array]) -> tuple[Ending, Array]:
        endings, until = carried

        def member(ending: Ending, job: Job, plan: Plan | None = None) -> Ending:
            plan = plan or make_plan(job, Call.OWN_MATRICES)
            return continued(job, plan, ending, until, verbose)

        def update(indices: Array, endings: Ending) -> Ending:
            return (Members.whole(endings) + jobs).at(indices).map(member)

        if size == count:
            endings = (Members.whole(endings) + jobs).map(member)
        else:
            endings = update_in_chunks(endings.tally.running, size, update, endings)
        return endings, 2 * jnp.minimum(until, LARGEST_MAX_ITER // 2)

    first = arguments.map(first_ending), jnp.asarray(FIRST_ROUND, jnp.int32)
    return jax.lax.while_loop(lambda c: any_member(c[0].tally.running.any()), one_round, first)[0]


def _profile_for_chunks(job: Job, _: WarmStart | None) -> Profile:
    if not job.options.polish:
        return job.profile
    problem = Standard.of(job.model.form())
    return NewtonSolver.of(problem, job.profile).limiting(job.profile, problem)
