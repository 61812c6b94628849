"""The decrement test: Newton's steps from a point whose residuals pass, with no proximal term.

What they gain does not depend on the units of x, or on how parallel the columns are. If it is
negligible, the point is solved. If not, the steps go on. If they stay long while the gain shrinks,
no minimiser exists.
"""

import dataclasses

import jax.numpy as jnp

from ..base.loops import Flag, Real, Scalars
from ..base.pytrees import Array, epsilon, pytree, ratio
from ..newton.finisher import Descent, Report
from ..results.criteria import is_solved
from .plan import Plan
from .read import Inputs


@dataclasses.dataclass(frozen=True)
class DecrementSettings:
    """The constants of the decrement test."""

    allowance: int = 10  # The objective may be this many tolerances above its least value.
    # Steps to take while the active set changes, and while the slope is slow to vanish.
    steps_at_kinks: int = 3
    most_steps: int = 6
    # Without a minimiser, a step keeps this share of its size while its decrement falls to that.
    stays_long: float = 0.8
    shrinks: float = 0.05
    # Along a direction that f ignores, rounding makes decrements of this many precisions of f.
    noise: float = 0.1
    # Distances, over the size of the point: the least that is long, and the largest that is near.
    far: float = 2e-4
    near: float = 1e-3
    runs_off: int = 100  # the size of the point, over that of a Newton step from the cold start


SETTINGS = DecrementSettings()


@pytree
class DecrementTest(Scalars):
    """What the steps of an attempt have shown about the point that it began at."""

    refuted: Flag  # whether that point is no solution
    gain: Real  # in the objective, so far
    distance: Real  # that u has moved
    # The size and the decrement of the first long step along which f levels off, or zeros.
    long_size: Real
    long_decrement: Real
    no_minimiser: Flag
    endless: Flag  # whether the objective still falls where its slope is lost in rounding

    def after(
        self, inputs: Inputs, plan: Plan, active: Array, report: Report, error: Array
    ) -> tuple["DecrementTest", Array]:
        """The record after a step to a point with this error, and the error with the step's gain.

        Only an `active` test can refute. The gain counts as an error once it has.
        """
        step, extent, tol, setup = report.descent, report.primal_extent, inputs.tol, plan.setup
        first_step = setup.unit / setup.scaling.balance
        # By convexity, this bounds all that the objective has fallen since the cold start. The
        # objective may be zero, so the rounding of terms of that size is negligible too.
        fallen = setup.unit * (setup.first_size + extent + epsilon(tol) ** 0.5 * first_step)
        allowed = SETTINGS.allowance * tol * abs(step.objective)
        negligible = allowed + SETTINGS.allowance * epsilon(tol) * fallen
        distance, small_gain = step.length * step.size, step.gain <= negligible
        test = self.replace(
            refuted=self.refuted | (active & (self.gain + step.gain > negligible)),
            gain=self.gain + step.gain,
            distance=self.distance + distance,
        )
        if plan.levels_off:
            long = active & step.levels_off & (distance > SETTINGS.far * extent)
            stays = (self.long_size > 0) & (step.size >= SETTINGS.stays_long * self.long_size)
            telling = step.decrement > SETTINGS.noise * epsilon(tol) * abs(step.objective)
            recedes = long & stays & (step.decrement <= SETTINGS.shrinks * self.long_decrement)
            # A point far out has grown again, by more than Newton's step and with a real gain.
            grows = (step.length > 1) & (distance > extent / 4) & (step.gain > allowed)
            first = long & telling & ~stays
            test = test.replace(
                long_size=jnp.where(first, step.size, self.long_size),
                long_decrement=jnp.where(first, step.decrement, self.long_decrement),
                no_minimiser=recedes & ((is_solved(error, tol) & small_gain) | ~self.refuted),
                endless=active & grows & (extent > SETTINGS.runs_off * first_step) & small_gain,
            )
        as_error = tol * ratio(step.gain, negligible, step.gain > 0)
        return test, jnp.maximum(error, jnp.where(test.refuted & ~test.no_minimiser, as_error, 0))

    def stayed_near(self, extent: Array) -> Array:
        """Whether u has hardly moved. A long step without a gain is one that f ignores."""
        return (self.long_size == 0) & (self.distance <= SETTINGS.near * extent)

    def is_conclusive(self, step: Descent, steps: Array) -> Array:
        """Whether so many steps without a refutation confirm the point."""
        calm = (self.long_size == 0) & (step.settled | (steps >= SETTINGS.steps_at_kinks))
        return calm | (steps >= SETTINGS.most_steps)
