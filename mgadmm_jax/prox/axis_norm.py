"""Sums of norms along an axis, whose groups need no labels."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, pytree, safe_sqrt, static, total
from .curvature import Curvature, RankTwo, norm_curvature
from .term import Norm, Reduction
from .thresholds import kept_share

# XLA fuses a sum of a few slices with what follows, and a reduction it does not.
UNROLLED_UP_TO = 4


def read_axes(name: str, axis: Data, shape: Shape) -> tuple[int, ...]:
    try:
        return tuple(sorted(np.lib.array_utils.normalize_axis_tuple(axis, len(shape))))
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {axis!r}, but its variable has shape {shape}") from None


@pytree
class AxisNorm(Norm):
    """The weighted sum of the 2-norms along `axes`. `weights` broadcasts against x."""

    weights: Data
    axes: tuple[int, ...] = static()
    absolute = True

    def value(self, x: Array) -> Array:
        return jnp.sum(self.weights * self._lengths(x))

    def kernel(self, v: Array, step: Array) -> Array:
        return v * kept_share(self._lengths(v), step * self.weights)

    def curvature(self, v: Array, step: Array) -> Curvature:
        diagonal, flat = norm_curvature(
            self.kernel(v, step), self.weights, step, lambda a: jnp.sum(a, self.axes, keepdims=True)
        )
        kept = [1 if axis in self.axes else n for axis, n in enumerate(v.shape)]
        labels = jnp.broadcast_to(
            jnp.arange(math.prod(kept), dtype=np.int32).reshape(kept), v.shape
        )
        return Curvature(diagonal, RankTwo(flat, jnp.zeros_like(v), labels, math.prod(kept)))

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        if not weights.ndim:
            return weights
        last = tuple(range(-len(self.axes), 0))
        size = math.prod(weights.shape[axis] for axis in self.axes)
        even = jax.vmap(reduce)(jnp.moveaxis(weights, self.axes, last).reshape(-1, size))
        kept = [1 if axis in self.axes else n for axis, n in enumerate(weights.shape)]
        return jnp.broadcast_to(even.reshape(kept), weights.shape)

    def _lengths(self, x: Array) -> Array:
        axis, *others = self.axes
        if others or x.shape[axis] > UNROLLED_UP_TO:
            return safe_sqrt(jnp.sum(x * x, self.axes, keepdims=True))
        return safe_sqrt(total(part * part for part in jnp.split(x, x.shape[axis], axis)))
