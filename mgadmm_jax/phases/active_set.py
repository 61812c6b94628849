"""Finishing by a guess: the solution on the pieces that the iterate is on.

First-order steps find the active set long before they converge. A guess that is a few rows off is
corrected from its own solution. One that is further off is dropped, and (17) goes on.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..base.arrays import namespace
from ..base.batching import batch_mean
from ..base.pytrees import Array, Data, pytree, select, static
from ..base.reductions import squares, sums
from ..iteration.residuals import forces_at, scaled_residuals
from ..results.criteria import scaled_errors
from .newton_system import NewtonSystem
from .phase import Finding, Phase, Scene, Standing
from .pieces import Conditions, Pieces, Split, Triple

GUESSES = 3
# A batch guesses again only for this share of those who began. Fewer wait for the next round.
LEAST_SHARE = 0.2
# The point is taken if it is this much better than the iterate, and has an error below the second.
GAIN = 10
LARGEST_ERROR = 1e-3
FIRST_ITERATION = 40
# The iteration must have cost this many factorisations.
HEAD_START = 3


@pytree
class _Guess:
    point: Triple
    wanted: Array  # whether another is
    steps: Array

    @property
    def share(self) -> Array:
        """That of a batch's members who want another."""
        return batch_mean(self.wanted.astype(np.float32))


@pytree
class ActiveSet(Phase):
    """Tries once for each doubling of the iterations."""

    system: NewtonSystem
    saving: int = static()  # the fewest iterations whose saving pays for the guesses
    worthwhile: int = static()  # the length of a run from which it pays to try

    def quota(self, standing: Standing) -> Data:
        first, xp = max(FIRST_ITERATION, HEAD_START * self.system.cost), namespace(standing.count)
        now, before = (
            xp.floor(xp.log2(xp.maximum(n / first, 0.5))) for n in (standing.count, standing.since)
        )
        return (now > before) & standing.will_pass(
            xp.maximum(standing.count + self.saving, self.worthwhile)
        )

    def init(self, scene: Scene) -> None:
        return None

    def report(self, scene: Scene, own: None) -> tuple[Finding, None]:
        form, scaling, system = scene.form, scene.scaling, self.system.prepared(scene.form)
        conditions = Conditions.of(form, scaling, scene.sigma)

        def guess(last: _Guess) -> _Guess:
            point, settled = _solution_on_pieces(conditions, system, last.point)
            steps = last.steps + last.wanted.astype(jnp.int32)
            wanted = last.wanted & ~settled & (steps < GUESSES)
            return _Guess(select(last.wanted, point, last.point), wanted, steps)

        first = _Guess(conditions.unknowns(scene.state), scene.wanted, jnp.zeros((), jnp.int32))
        last = jax.lax.while_loop(lambda at: at.share > LEAST_SHARE * first.share, guess, first)
        state = conditions.state(jax.lax.optimization_barrier(last.point))
        state = state.with_stiffness(scene.state.x.stiffness, scene.state.y.stiffness)
        sizes = scaled_residuals(form, state, scaling, forces_at(form, state))
        # A guess with too few rows held runs far off, where every residual looks small.
        (reach,) = sums(squares((scene.state.x.image, form.c), (scaling.rows, scaling.rows)))
        size = jnp.minimum(sizes.primal_size, GAIN * jnp.sqrt(reach))
        sizes = dataclasses.replace(sizes, primal_size=size)
        error = jnp.maximum(*scaled_errors(sizes, scene.unit, (scene.sigma, scene.sigma)))
        return Finding(
            error < jnp.minimum(scene.error / GAIN, LARGEST_ERROR), state, steps=last.steps
        ), None


def _solution_on_pieces(
    conditions: Conditions, system: NewtonSystem, point: Triple
) -> tuple[Triple, Array]:
    """That solution, and whether it lies on the pieces that were assumed."""
    pieces = Pieces.at(conditions, point)
    newton = pieces.newton(system)

    def refine(_: int, at: tuple[Triple, Split]) -> tuple[Triple, Split]:
        point, split = at
        step = newton(conditions.residuals(point.x, split, point.copy is not None))
        return optax.tree.sub(at, (step, pieces.moved(step)))

    solves = 2 if point.x.dtype == np.float64 else 4
    point = jax.lax.fori_loop(0, solves, refine, (point, conditions.split(point)))[0]
    found = Pieces.at(conditions, point)
    changes = optax.tree.sub(
        (found.row_slopes, found.copy_slopes), (pieces.row_slopes, pieces.copy_slopes)
    )
    return point, (sums(squares(changes))[0] == 0) & conditions.form.x.traits.quadratic
