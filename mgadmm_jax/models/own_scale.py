"""The residual of each cone or entry, against its own size."""

import jax.numpy as jnp
import numpy as np

from ..admm.sizes import row_sizes, typical_image
from ..base.pytrees import Array, Data, epsilon, ratio
from ..base.reductions import maxima, sums
from ..operators.operator import Operator
from ..prox.cones import DualCone, PackedPSDCone, ProductCone, SecondOrderCone
from ..prox.exponential import ExponentialCone
from ..prox.power import PowerCone

# The least size of a difference over its terms, as a power of the machine precision.
LEAST_DIFFERENCE = 0.8
ROUNDING = 8  # machine precisions of those terms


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
