"""When the method of `newton.py` runs, and when the iteration takes over its point."""

import dataclasses

import jax
import jax.numpy as jnp

from ..base.arrays import namespace
from ..base.batching import any_member
from ..base.pytrees import Array, Data, pytree, select, static
from .newton import Polish, newton_step
from .newton_system import NewtonSystem
from .phase import Finding, Scene, Standing, SteppedPhase
from .rays import find_ray

# It starts once the iteration has cost this many Newton steps, and will cost as many more.
HEAD_START = 10
# From then on it gets this multiple of the iteration's time.
TIME_SHARE = 5
# A run of Newton steps that has not halved its error in this many starts again from the iterate.
FIRST_PATIENCE = 100
# Its point is taken only within the first multiple of the tolerance. It stops at the second.
NEARLY_SOLVED = 10
SURELY_SOLVED = 1e-2


@pytree
class _Attempts:
    """A run of Newton steps, and what has come of the runs so far."""

    run: Polish
    patience: Array
    handed_error: Array


@pytree
class AugmentedLagrangian(SteppedPhase):
    """Newton's method beside (17), for prox terms that are piecewise linear."""

    system: NewtonSystem
    first: int = static()  # the iteration before which it leaves the run to others
    worthwhile: int = static()  # the length of a run from which it pays to start
    detect: bool = static()  # its steps are far longer than those of (17), and show a ray sooner

    def quota(self, standing: Standing) -> Data:
        delay = HEAD_START * self.system.cost
        end = namespace(standing.count).maximum(standing.count + delay, self.worthwhile)
        wanted = (standing.count >= max(delay, self.first)) & standing.will_pass(end)
        earned = TIME_SHARE * (standing.count - standing.since) // self.system.cost + 1
        return namespace(wanted).where(wanted, earned, 0)

    def init(self, scene: Scene) -> _Attempts:
        run = Polish.seeded(scene.state, scene.sigma)
        return _Attempts(run, run.steps + FIRST_PATIENCE, run.error)

    def work(self, scene: Scene, own: _Attempts, steps: Array) -> tuple[_Attempts, Array]:
        system = self.system.prepared(scene.form)

        def wanted(own: _Attempts) -> Array:
            goal = SURELY_SOLVED * jnp.minimum(
                jnp.minimum(scene.tol, scene.error), own.handed_error
            )
            return scene.wanted & ~(own.run.error < goal)

        def step(carry: tuple[_Attempts, Array]) -> tuple[_Attempts, Array]:
            own, taken = carry
            stalled = own.run.steps > own.run.halved_at + own.patience
            fresh = (own.run.steps == 0) | stalled
            run = select(fresh, Polish.seeded(scene.state, scene.sigma), own.run)
            following = _Attempts(
                run=newton_step(scene, system, run, wanted(own)),
                patience=jnp.where(stalled, 2 * own.patience, own.patience),
                handed_error=jnp.where(fresh, jnp.inf, own.handed_error),
            )
            return select(wanted(own), following, own), taken + 1

        return jax.lax.while_loop(
            lambda carry: any_member(wanted(carry[0])) & (carry[1] < steps),
            step,
            (own, jnp.zeros_like(steps)),
        )

    def report(self, scene: Scene, own: _Attempts) -> tuple[Finding, _Attempts]:
        run, proof = own.run, None
        bar = jnp.minimum(
            jnp.minimum(scene.error, own.handed_error) / 10, NEARLY_SOLVED * scene.tol
        )
        better = run.error < bar
        if self.detect:
            drift = (run.x_drift,), scene.form.zeros(scene.form.y), run.z_drift
            proof = find_ray(scene.form, scene.scaling, scene.state, drift)
        own = dataclasses.replace(own, handed_error=jnp.where(better, run.error, own.handed_error))
        return Finding(better, run.best_state(scene.form, scene.state), proof), own
