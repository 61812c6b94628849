"""Indicators of boxes, balls and the simplex."""

import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, inner, max_norm, pytree, ratio, safe_sqrt
from ..base.reader import Reader
from .curvature import Curvature, direction_of
from .term import Cone, Indicator
from .thresholds import shrink, water_level


def clip(v: Array, lower: Data, upper: Data) -> Array:
    """Like jnp.clip, but with derivative zero in v where the two bounds meet."""
    return jnp.where(v < lower, lower, jnp.where(v >= upper, upper, v))


@pytree
class NonNegative(Cone):
    """The indicator of x >= 0, for x of any shape.

    >>> NonNegative().prox([2.0, -1.0]).tolist()
    [2.0, 0.0]
    """

    polyhedral = conical = is_box = True

    def project(self, v: Array) -> Array:
        return jnp.where(v < 0, 0, v)

    def bounds(self, like: Array) -> tuple[Data, Data]:
        return 0.0, np.inf


@pytree
class Origin(Cone):
    """The indicator of x = 0."""

    polyhedral = True

    def project(self, v: Array) -> Array:
        return jnp.zeros_like(v)

    def bounds(self, like: Array) -> tuple[Data, Data]:
        return 0.0, 0.0

    def equality_rows(self) -> Data:
        return True


@pytree
class Box(Indicator):
    """The indicator of lower <= x <= upper. Each bound is a scalar or has the shape of x.

    None, inf and magnitudes from 1e20 up mean no bound.

    >>> Box(0.0, [1.0, 5.0]).prox([2.0, 2.0]).tolist()
    [1.0, 2.0]
    """

    lower: Data = None
    upper: Data = None
    polyhedral = is_box = True

    def checked(self, reader: Reader, name: str, shape: Shape) -> "Box":
        names = f"{name}.lower", f"{name}.upper"
        return Box(*reader.bounds(names, self.lower, self.upper, shape))

    def project(self, v: Array) -> Array:
        return clip(v, self.lower, self.upper)

    def bounds(self, like: Array) -> tuple[Data, Data]:
        return self.lower, self.upper

    def equality_rows(self) -> Data:
        return ~(self.lower < self.upper)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        bound = jnp.where(direction > 0, self.upper, self.lower)
        nearest = jnp.where(jnp.isinf(bound), 0, direction)
        return nearest, inner(nearest, jnp.where(jnp.isinf(bound), 0, bound))

    def recession(self, direction: Array) -> tuple[Array, Data]:
        bound = jnp.where(direction > 0, self.upper, self.lower)
        return jnp.where(jnp.isinf(bound), direction, 0), 0.0


@pytree
class LInfBall(Indicator):
    """The indicator of |x_i| <= radius_i. `radius` is a scalar or has the shape of x.

    >>> LInfBall(1.0).prox([2.0, -0.5]).tolist()
    [1.0, -0.5]
    """

    radius: Data = 1.0
    polyhedral = absolute = is_box = True

    def project(self, v: Array) -> Array:
        return clip(v, -self.radius, self.radius)

    def bounds(self, like: Array) -> tuple[Data, Data]:
        return -self.radius, self.radius

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction, jnp.sum(self.radius * abs(direction))


@pytree
class L1Ball(Indicator):
    """The indicator of sum_i |x_i| <= radius, over all entries of x.

    >>> L1Ball(1.0).prox([2.0, -0.5]).tolist()
    [1.0, 0.0]
    """

    radius: Data = 1.0
    absolute = True

    def project(self, v: Array) -> Array:
        return shrink(v, jnp.maximum(water_level(abs(v), self.radius), 0))

    def curvature(self, v: Array, step: Array) -> Curvature:
        x, penalty = self.project(v), (jnp.sum(abs(v)) > self.radius) / step
        steep = jnp.sqrt(penalty) * direction_of(jnp.sign(x))
        return Curvature.of_one_group(penalty * (x == 0), steep=steep)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction, self.radius * max_norm(direction)


@pytree
class L2Ball(Indicator):
    """The indicator of |x|_2 <= radius, over all entries of x.

    >>> L2Ball(2.5).prox([3.0, 4.0]).tolist()
    [1.5, 2.0]
    """

    radius: Data = 1.0
    absolute = True

    def project(self, v: Array) -> Array:
        length = safe_sqrt(inner(v, v))
        return v * jnp.where(length < self.radius, 1, ratio(self.radius, length))

    def curvature(self, v: Array, step: Array) -> Curvature:
        length = jnp.sqrt(inner(v, v))
        kept, penalty = ratio(self.radius, length), (length >= self.radius) / step
        steep = jnp.sqrt(kept * penalty) * direction_of(v)
        return Curvature.of_one_group((1 - kept) * penalty, steep=steep)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction, self.radius * safe_sqrt(inner(direction, direction))


@pytree
class Simplex(Indicator):
    """The indicator of x >= 0 with sum_i x_i = total, over all entries of x.

    >>> Simplex().prox([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Data = 1.0

    def project(self, v: Array) -> Array:
        # Measuring from the top keeps the sum exact when v is far larger than the total.
        below = v - jnp.max(v)
        return jnp.maximum(below - water_level(below, self.total), 0)

    def curvature(self, v: Array, step: Array) -> Curvature:
        positive = jnp.sign(self.project(v))
        return Curvature.of_one_group(
            (1 - positive) / step, steep=direction_of(positive) / step**0.5
        )

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction, self.total * jnp.max(direction)
