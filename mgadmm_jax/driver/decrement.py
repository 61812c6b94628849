"""The decrement test: Newton's steps from a point whose residuals pass, with no proximal term.

What they gain does not depend on the units of x, or on how parallel the columns are. If it is
negligible, the point is solved. If not, the steps go on. If they stay long while the gain shrinks,
no minimiser exists.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.loops import Scalars
from ..base.pytrees import Array, Data, epsilon, pytree, ratio
from ..newton.finisher import Descent

# The objective may be this many tolerances above its least value.
ALLOWANCE = 10
# Steps to take while the active set changes, and while the slope is slow to vanish.
STEPS_AT_KINKS = 3
MOST_STEPS = 8
# There is no minimiser after this many steps that are each at least this share of the one before.
LONG_STEPS = 2
STAYS_LONG = 0.8
# Distances, over the size of the point: the least that is long, and the largest that is near.
FAR = 2e-4
NEAR = 1e-3


@pytree
class DecrementTest(Scalars):
    active: Data  # whether this attempt is one
    refuted: Data  # whether the point that it began at is no solution
    gain: Data  # in the objective, so far
    last_distance: Data
    long_steps: Data

    @classmethod
    def begin(cls, active: Data, dtype: np.dtype) -> "DecrementTest":
        zero = np.zeros((), dtype)
        return cls(active, np.False_, zero, zero, np.zeros((), np.int32))

    @property
    def pending(self) -> Data:
        return self.active & ~self.refuted

    @property
    def no_minimiser(self) -> Data:
        return self.long_steps >= LONG_STEPS

    def after(
        self, step: Descent, extent: Array, negligible: Array, passes: Array
    ) -> "DecrementTest":
        """`passes` says whether the residuals still do."""
        gain = self.gain + step.gain
        # Along a direction that f ignores, the slope is the rounding of a sum.
        telling = step.gain > epsilon(gain) * jnp.sqrt(step.stiffness * abs(step.objective))
        telling &= step.distance > FAR * extent
        long = step.levels_off & telling & (step.distance >= STAYS_LONG * self.last_distance)
        return dataclasses.replace(
            self,
            refuted=self.refuted | (self.active & (gain > negligible)),
            gain=gain,
            last_distance=step.distance,
            long_steps=self.long_steps + (self.active & long & (passes | ~self.refuted)),
        )

    def stayed_near(self, extent: Array) -> Array:
        """A long step without a gain is along a direction that f ignores."""
        return (self.long_steps == 0) & (self.last_distance <= NEAR * extent)

    def confirms(self, step: Descent, steps: Array) -> Array:
        """Whether the point that the attempt began at stands."""
        calm = (self.long_steps == 0) & (step.settled | (steps >= STEPS_AT_KINKS))
        return self.pending & (calm | self.no_minimiser | (steps >= MOST_STEPS))

    def error(self, step: Descent, negligible: Array, tol: Array) -> Array:
        """Once residuals have misled, a step's gain counts as an error of its point."""
        counts = self.refuted & ~self.no_minimiser
        return jnp.where(counts, tol * ratio(step.gain, negligible, step.gain > 0), 0)


def negligible_gain(objective: Array, tol: Array, size: Array) -> Array:
    """The objective may be zero, so the rounding of terms of this `size` counts too."""
    return ALLOWANCE * (tol * abs(objective) + epsilon(tol) * size)
