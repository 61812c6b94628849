"""Terms that hold a constant of the constraint themselves.

A huge entry of c would set every norm and drown the other rows in rounding. Inside a prox it is
only ever compared with, so it costs no digits.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..base.arrays import is_traced, namespace
from ..base.pytrees import Array, Data, Shape, Tree, inner, pytree
from ..base.reader import Reader
from .curvature import Curvature
from .sets import Box
from .term import Indicator, ProxTerm, Reduction

# A bound counts as far if it is this many times the other constants.
FAR = 1e5


@pytree
class L1About(ProxTerm):
    """sum_i weight_i |x_i - centre_i| + tilt_i (x_i - centre_i)."""

    weight: Data
    centre: Data
    tilt: Data = None
    polyhedral = finite = True

    def checked(self, reader: Reader, name: str, shape: Shape) -> "L1About":
        weight = reader.weight(f"{name}.weight", self.weight, shape)
        return L1About(weight, reader.array(f"{name}.centre", self.centre, shape))

    def value(self, x: Array) -> Array:
        return self.recession(x - self.centre)[1]

    def kernel(self, v: Array, step: Array) -> Array:
        v = v if self.tilt is None else v - step * self.tilt
        reach, offset = step * self.weight, v - self.centre
        return jnp.where(abs(offset) < reach, self.centre, v - jnp.sign(offset) * reach)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        slopes = self.weight * abs(direction)
        return direction, jnp.sum(slopes if self.tilt is None else slopes + self.tilt * direction)


@pytree
class Lowered(Indicator):
    """A cone whose non-negative entries may go down to -depth, where that is positive."""

    cone: Indicator
    depth: Data

    @property
    def polyhedral(self) -> bool:
        return self.cone.polyhedral

    def project(self, v: Array) -> Array:
        return self._lowered(v, self.cone.project(v))

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        projection, last = self.cone.kernel_near(v, step, last)
        return self._lowered(v, projection), last

    def _lowered(self, v: Array, projection: Array) -> Array:
        return jnp.where(self.depth > 0, jnp.where(v < -self.depth, -self.depth, v), projection)

    def curvature(self, v: Array, step: Array) -> Curvature:
        found = self.cone.curvature(v, step)
        diagonal = jnp.where(self.depth > 0, (v < -self.depth) / step, found.diagonal)
        return dataclasses.replace(found, diagonal=diagonal)

    def normal_parts(self, v: Array, rows: Array) -> Array | None:
        """Only the side of its bound that a lowered entry lies on matters."""
        return self.cone.normal_parts(jnp.where((self.depth > 0) & (v >= -self.depth), 1, v), rows)

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        return self.cone.supported_metric(weights, reduce)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return self.cone.decompositions(shape)

    def bounds(self, like: Array) -> tuple[Data, Data] | None:
        bounds = self.cone.bounds(like)
        return bounds and (bounds[0] - self.depth, bounds[1])

    def equality_rows(self) -> Data:
        return self.cone.equality_rows()

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        absent = jnp.isinf(self.depth)
        nearest = jnp.where(absent, 0, self.cone.domain_support(direction)[0])
        return nearest, -inner(nearest, jnp.where(absent, 0, self.depth))

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return jnp.where(jnp.isinf(self.depth), direction, self.cone.recession(direction)[0]), 0.0


def far_bounds(c: Data, inequalities: Data) -> tuple[Data, Data]:
    """c as the sum of its ordinary entries and the far upper bounds among the `inequalities`.

    Any such split is exact. It only has to catch the bounds that stand for "none".
    """
    xp = namespace(c)
    loose = inequalities & (c > 0)
    others = xp.max(xp.where(loose, 0, abs(c)), initial=0)
    least = xp.min(xp.where(loose, c, xp.inf), initial=xp.inf)
    usual = xp.maximum(others, xp.minimum(xp.maximum(least, 1), FAR))
    far = loose & (c / FAR >= usual)
    return xp.where(far, 0, c), xp.where(far, c, 0)


def absorbed(term: ProxTerm, c: Data, B: Data, image: Shape) -> tuple[ProxTerm, Data, Data]:
    """Move the huge entries of c into the term of a y that enters the constraint as B y.

    Returns the term of y - shift, what is left of c, and that shift, or None if nothing moves.
    """
    if not isinstance(c, np.ndarray) or is_traced(term):
        return term, c, None
    sizes = abs(c)
    if not (sizes.max(initial=0) >= FAR**2 and np.all(B)):
        return term, c, None
    near = np.where(sizes < FAR**2, c, 0)
    shift: Data = np.broadcast_to(np.where(sizes < FAR**2, 0, c), image) / np.asarray(B)
    if (bounds := term.bounds(shift)) is not None and not is_traced(bounds):
        lower, upper = (bound - np.where(np.isinf(bound), 0, shift) for bound in bounds)
        if np.all((lower < np.inf) & (upper > -np.inf)):
            return Box(lower, upper), near, shift
    breakpoints = term.breakpoints(shift) if term.polyhedral and term.finite else None
    kink = breakpoints and breakpoints.kink
    if kink and np.isfinite(shift).all() and not is_traced(kink):
        centre, left, right = (np.asarray(part, shift.dtype) for part in kink)
        return L1About((right - left) / 2, centre - shift, (right + left) / 2), near, shift
    return term, c, None
