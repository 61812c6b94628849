"""The size against which each row or cone of A x + s = b is judged by itself.

One norm over all rows lets a large row hide a small one. A row's own terms are no measure either,
where they vanish at the solution. So each variable gets a reach: its size, or if that is larger,
the least change in it that some row with a constant would notice.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, epsilon, ratio, total
from ..base.reductions import maxima, sums
from ..operators.operator import Operator
from ..operators.spectrum import probe
from ..prox.cones import DualCone, PackedPSDCone, ProductCone, SecondOrderCone
from ..prox.exponential import ExponentialCone
from ..prox.power import PowerCone

# The least reach over the largest variable, as a power of the machine precision.
LEAST_REACH = 0.45
# The least size of a difference over its terms, as a power of the machine precision.
LEAST_DIFFERENCE = 0.8
ROUNDING = 8  # machine precisions of those terms


def reach_of(A: Operator, x: Array, constants: Array, bounds: Sequence[Array] = ()) -> Array:
    """The size of each variable, which is never zero. `bounds` on x count as rows."""
    noticing = ratio(constants != 0, A.row_squares(x * x) + constants**2)
    top = 1 + maxima(abs(x))[0]
    own = (ratio(bound != 0, x * x + bound**2) for bound in bounds)
    noticed = jax.lax.rsqrt(total([A.column_squares(noticing), *own]))
    return jnp.maximum(abs(x), jnp.clip(noticed, epsilon(x) ** LEAST_REACH * top, top))


def typical_image(A: Operator, reach: Array) -> Array:
    """A x for an x of about this reach. Its entries vary, so that they seldom cancel."""
    return A.apply(reach * (1 + probe(reach) / 2))


def row_sizes(A: Operator, reach: Array, constants: Array) -> Array:
    """Zero for a row of zeros, which the norms alone judge."""
    squares = A.row_squares(reach * reach)
    return jnp.where(squares > 0, jnp.sqrt(squares + constants**2), 0)


def cone_error(
    cones: ProductCone, A: Operator, reach: Array, s: Array, b: Array, off: Array
) -> Array:
    """The largest entry of the violation `off` over its size, in a way that suits each cone."""
    sizes, errors = row_sizes(A, reach, b), []
    for cone, at, own in zip(cones.cones, cones.positions, cones.pieces(), strict=True):
        errors.append(abs(ratio(own(off), _shared(cone, own(sizes)))))
        if isinstance(cone, SecondOrderCone) and at.shape[1] > 2:
            sample = typical_image(A, reach)
            errors.append(_rotated_errors(*map(own, (s, b, sample, off))))
    return maxima(errors)[0]


def entry_error(residual: Array, sizes: Array, costs: Array, x: Array, work: Array) -> Array:
    """The largest entry of a dual residual, over its own terms' `sizes` plus the typical cost.

    That is what x incurs, with any further `work`, for each unit of its size. A huge cost that x
    avoids plays no part in it.
    """
    incurred, squared = sums(abs(costs * x), x * x)
    least = 1 / maxima(ratio(1, abs(costs)))[0]
    typical = jnp.maximum(ratio(incurred + work, jnp.sqrt(squared)), least)
    return maxima(abs(residual) / (sizes + typical))[0]


def _shared(cone: Data, sizes: Array) -> Array:
    """An entry is no smaller than those that it is compared with, in any scaling of the cone."""
    if isinstance(cone, PackedPSDCone):
        rows, columns = np.triu_indices(cone.order)
        roots = jnp.sqrt(sizes[:, rows == columns])
        return jnp.where(sizes > 0, jnp.maximum(sizes, roots[:, rows] * roots[:, columns]), 0)
    if isinstance(cone, ExponentialCone):
        return jnp.where(sizes > 0, sizes.at[:, 0].max(sizes[:, 1]), 0)
    if isinstance(cone, DualCone) and isinstance(cone.cone, ExponentialCone):
        return jnp.where(sizes > 0, sizes.at[:, 1].max(sizes[:, 0]), 0)
    if isinstance(power := getattr(cone, "cone", cone), PowerCone):
        mean = sizes[:, 0] ** power.exponent * sizes[:, 1] ** (1 - power.exponent)
        return jnp.where(sizes > 0, sizes.at[:, 2].max(mean), 0)
    return sizes


def _rotated_errors(s: Array, b: Array, sample: Array, off: Array) -> Array:
    """A square |u|^2 <= t comes as |(1 - t, 2 u)| <= 1 + t, where a small t is a difference."""
    partner = jnp.argmax(abs(s[:, 1:]), axis=1, keepdims=True)

    def largest(v: Array) -> Array:
        return jnp.take_along_axis(v[:, 1:], partner, axis=1)[:, 0]

    def difference(v: Array) -> Array:
        return abs(v[:, 0] - jnp.sign(largest(s)) * largest(v))

    size = difference(s) + difference(b) + difference(sample)
    stated = difference(sample) + difference(b) > 0
    excess = jnp.maximum(difference(off) - ROUNDING * epsilon(s) * s[:, 0], 0)
    return stated * ratio(excess, size + epsilon(s) ** LEAST_DIFFERENCE * s[:, 0])
