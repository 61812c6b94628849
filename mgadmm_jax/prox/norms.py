"""Norms of all entries of an array."""

import jax.numpy as jnp

from ..base.pytrees import Array, Data, inner, max_norm, pytree, ratio, safe_sqrt
from .curvature import Curvature, direction_of, norm_curvature
from .term import Breakpoints, Norm, ProxTerm
from .thresholds import kept_share, shrink, water_level


@pytree
class L1(Norm):
    """sum_i weight_i |x_i|. `weight` is a scalar or has the shape of x.

    >>> L1(1.0).prox([3.0, -0.5], 1.0).tolist()
    [2.0, 0.0]
    """

    weight: Data = 1.0
    polyhedral = absolute = conical = True

    def breakpoints(self, like: Array) -> Breakpoints:
        return Breakpoints(kink=(0.0, -self.weight, self.weight))

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weight * abs(x))

    def kernel(self, v: Array, step: Array) -> Array:
        return shrink(v, step * self.weight)


@pytree
class ElasticNet(ProxTerm):
    """sum_i l1_i |x_i| + l2_i x_i^2 / 2. Each weight is a scalar or has the shape of x.

    >>> ElasticNet(1.0, 1.0).prox([3.0], 1.0).tolist()
    [1.0]
    """

    l1: Data = 1.0
    l2: Data = 1.0
    polyhedral = absolute = finite = True

    def value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * abs(x) + self.l2 * x**2 / 2)

    def kernel(self, v: Array, step: Array) -> Array:
        return shrink(v, step * self.l1) / (1 + step * self.l2)

    def conjugate_value(self, v: Array) -> Array:
        excess = shrink(v, self.l1) ** 2
        return jnp.sum(ratio(excess, 2 * self.l2, jnp.where(excess > 0, jnp.inf, 0)))

    def recession(self, direction: Array) -> tuple[Array, Data]:
        linear = jnp.where(self.l2 > 0, 0, direction)
        return linear, jnp.sum(self.l1 * abs(linear))


@pytree
class L2Norm(Norm):
    """weight |x|_2, over all entries of x, with a scalar weight.

    >>> L2Norm(2.5).prox([3.0, 4.0], 1.0).tolist()
    [1.5, 2.0]
    """

    weight: Data = 1.0
    absolute = True

    def value(self, x: Array) -> Array:
        return self.weight * safe_sqrt(inner(x, x))

    def kernel(self, v: Array, step: Array) -> Array:
        return v * kept_share(safe_sqrt(inner(v, v)), step * self.weight)

    def curvature(self, v: Array, step: Array) -> Curvature:
        return Curvature.of_one_group(*norm_curvature(self.kernel(v, step), self.weight, step))


@pytree
class LInfNorm(Norm):
    """weight max_i |x_i|, over all entries of x, with a scalar weight.

    >>> LInfNorm(1.0).prox([3.0, -1.0], 1.0).tolist()
    [2.0, -1.0]
    """

    weight: Data = 1.0
    absolute = True

    def value(self, x: Array) -> Array:
        return self.weight * max_norm(x)

    def kernel(self, v: Array, step: Array) -> Array:
        level = jnp.maximum(water_level(abs(v), step * self.weight), 0)
        return jnp.where(abs(v) > level, jnp.sign(v) * level, v)

    def curvature(self, v: Array, step: Array) -> Curvature:
        x = self.kernel(v, step)
        clipped = x != v
        return Curvature.of_one_group(clipped / step, direction_of(clipped * jnp.sign(x)))
