"""Finishing by an interior-point method, beside boxes and terms with a kink.

It takes a few dozen factorisations however ill-conditioned the problem is, where first-order steps
and guesses at the active set both crawl.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import namespace
from ..base.pytrees import Array, Data, pytree, select, static
from ..problem.form import Form, Side
from .mehrotra import CentralPath, first_path, interior_step
from .newton_system import NewtonSystem
from .phase import Finding, Scene, Standing, SteppedPhase
from .pieces import Conditions

EXPECTED_STEPS = 25
MOST_STEPS = 300
# It gives up after this many steps in which its error has not halved.
PATIENCE = 40
SURELY_SOLVED = 1e-2
NEARLY_SOLVED = 10


@pytree
class Interior(SteppedPhase):
    """It runs once, to its end."""

    system: NewtonSystem
    worthwhile: int = static()  # the length of a run from which it pays to start

    @staticmethod
    def applies(form: Form, system: NewtonSystem) -> bool:
        def known(side: Side) -> bool:
            return side.prox.outline(form.zeros(side)[0]) is not None

        scalar_slack = not form.y.shapes or (
            known(form.y) and not np.ndim(form.y.operators[0].diagonal)
        )
        # It has no line search, so with another f it is a gamble, and its steps must be cheap.
        cheap = system.sparse or (system.dense and form.x.smooth.traits.quadratic)
        return cheap and scalar_slack and known(form.x)

    def quota(self, standing: Standing) -> Data:
        cost = EXPECTED_STEPS * self.system.cost
        end = namespace(standing.count).maximum(standing.count + cost, self.worthwhile)
        # A run that outlasts its forecasts gets it in the end too.
        slow = standing.will_pass(end) | standing.will_pass(max(2 * cost, self.worthwhile))
        return MOST_STEPS * ((standing.count >= cost / 10) & slow)

    def init(self, scene: Scene) -> CentralPath:
        return first_path(scene)

    def work(self, scene: Scene, own: CentralPath, steps: Array) -> tuple[CentralPath, Array]:
        system = self.system.prepared(scene.form)

        def going(carry: tuple[CentralPath, Array]) -> Array:
            path, taken = carry
            solved = path.error < SURELY_SOLVED * scene.tol
            spent = path.steps >= jnp.minimum(path.halved_at + PATIENCE, MOST_STEPS)
            return (
                (taken < steps) & ~(solved | spent | path.reported) & jnp.isfinite(jnp.sum(path.x))
            )

        own = select(own.steps == 0, first_path(scene), own)
        return jax.lax.while_loop(
            going,
            lambda carry: (interior_step(scene, system, carry[0]), carry[1] + 1),
            (own, jnp.zeros_like(steps)),
        )

    def report(self, scene: Scene, own: CentralPath) -> tuple[Finding, CentralPath]:
        state = Conditions.of(scene.form, scene.scaling, scene.sigma).state(own.best)
        better = ~own.reported & (own.error < NEARLY_SOLVED * scene.tol)
        return Finding(better, state), dataclasses.replace(own, reported=jnp.asarray(True))
