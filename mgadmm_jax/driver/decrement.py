"""The decrement test: Newton's steps from a point whose residuals pass, with no proximal term.

What they gain does not depend on the units of x, or on how parallel the columns are. If it is
negligible, the point is solved. If not, the steps go on. If they stay long while the gain shrinks,
no minimiser exists.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.loops import Scalars
from ..base.pytrees import Array, Data, epsilon, pytree, ratio, select
from ..newton.finisher import Descent

# The objective may be this many tolerances above its least value.
ALLOWANCE = 10
# Steps to take while the active set changes, and while the slope is slow to vanish.
STEPS_AT_KINKS = 3
MOST_STEPS = 6
# Without a minimiser, a step keeps this share of its size while its decrement falls to the second.
STAYS_LONG = 0.8
SHRINKS = 0.05
# Along a direction that f ignores, rounding makes decrements of this many precisions of f.
NOISE = 0.1
# Distances, over the size of the point: the least that is long, and the largest that is near.
FAR = 2e-4
NEAR = 1e-3
RUNS_OFF = 100  # the size of the point, over that of a Newton step from the cold start


@pytree
class DecrementTest(Scalars):
    active: Data  # whether this attempt is one
    refuted: Data  # whether the point that it began at is no solution
    gain: Data  # in the objective, so far
    distance: Data  # that u has moved
    # The first of the long steps along which f levels off: its size and its decrement, or zeros.
    suspect: tuple[Data, Data]
    no_minimiser: Data
    endless: Data  # whether the objective still falls where its slope is lost in rounding

    @classmethod
    def begin(cls, active: Data, dtype: np.dtype) -> "DecrementTest":
        zero = np.zeros((), dtype)
        return cls(active, np.False_, zero, zero, (zero, zero), np.False_, np.False_)

    @property
    def pending(self) -> Data:
        return self.active & ~self.refuted

    def after(
        self, step: Descent, extent: Array, negligible: Array, passes: Array, falls: Array
    ) -> "DecrementTest":
        """`passes` says whether the residuals still do, and `falls` is `still_falls`."""
        gain, distance = self.gain + step.gain, step.length * step.size
        size, decrement = self.suspect
        long = self.active & step.levels_off & (distance > FAR * extent)
        stays = (size > 0) & (step.size >= STAYS_LONG * size)
        telling = step.decrement > NOISE * epsilon(gain) * abs(step.objective)
        recedes = stays & (step.decrement <= SHRINKS * decrement)
        return dataclasses.replace(
            self,
            refuted=self.refuted | (self.active & (gain > negligible)),
            gain=gain,
            distance=self.distance + distance,
            suspect=select(long & telling & ~stays, (step.size, step.decrement), self.suspect),
            no_minimiser=long & recedes & ((passes & (step.gain <= negligible)) | ~self.refuted),
            endless=self.active & falls & (step.gain <= negligible),
        )

    def stayed_near(self, extent: Array) -> Array:
        """A long step without a gain is along a direction that f ignores."""
        return (self.suspect[0] == 0) & (self.distance <= NEAR * extent)

    def confirms(self, step: Descent, steps: Array) -> Array:
        """Whether the point that the attempt began at stands."""
        calm = (self.suspect[0] == 0) & (step.settled | (steps >= STEPS_AT_KINKS))
        return self.pending & (calm | (steps >= MOST_STEPS))

    def error(self, step: Descent, negligible: Array, tol: Array) -> Array:
        """Once residuals have misled, a step's gain counts as an error of its point."""
        counts = self.refuted & ~self.no_minimiser
        return jnp.where(counts, tol * ratio(step.gain, negligible, step.gain > 0), 0)


def still_falls(step: Descent, extent: Array, first_step: Array, tol: Array) -> Array:
    """Whether a point far out has grown again, by more than Newton's step and with a real gain."""
    grows = (step.length > 1) & (step.length * step.size > extent / 4)
    runs_off = grows & (extent > RUNS_OFF * first_step)
    return runs_off & (step.gain > negligible_gain(step.objective, tol, 0))


def negligible_gain(objective: Array, tol: Array, size: Data) -> Array:
    """The objective may be zero, so the rounding of terms of this `size` counts too."""
    return ALLOWANCE * (tol * abs(objective) + epsilon(tol) * size)
