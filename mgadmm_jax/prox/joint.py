"""Penalties that tie the matrices of a stack together, entry by entry."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree, static
from .axis_norm import AxisNorm
from .sets import clip
from .term import Norm
from .thresholds import shrink

UNROLLED_UP_TO = 8


@pytree
class JointNorm(Norm):
    """sum_k |weight x_k|_1, plus `coupling` times each entry's 2-norm or total variation in k.

    x is (K, p, p), and both weights are (p, p).
    """

    weight: Data
    coupling: Data
    fused: bool = static()

    def value(self, x: Array) -> Array:
        sparsity = jnp.sum(self.weight * abs(x))
        if self.fused:
            return sparsity + jnp.sum(self.coupling * abs(jnp.diff(x, axis=0)))
        return sparsity + AxisNorm(self.coupling, (0,)).value(x)

    def kernel(self, v: Array, step: Array) -> Array:
        """Each prox keeps the subgradients of the one before it, so the two compose."""
        if self.fused:
            return shrink(fuse(v, step * self.coupling), step * self.weight)
        return AxisNorm(self.coupling, (0,)).kernel(shrink(v, step * self.weight), step)


def fuse(v: Array, weight: Array) -> Array:
    """The prox of weight sum_k |x_k+1 - x_k|, exactly, in K^2 operations and with no branch.

    The best x_k for a given x_k+1 is that number, clipped to the two places where the least cost of
    x_0..x_k has the slopes -weight and weight. The last x is where its cost has the slope zero.
    """
    sums, count = list(itertools.accumulate(v)), len(v)
    last = _place(count - 1, sums[-1], sums[:-1], weight, 0.0)
    if count <= UNROLLED_UP_TO:  # One kernel, and many times faster.
        fused = [last]
        for k in reversed(range(count - 1)):
            ends = (_place(k, sums[k], sums[:k], weight, slope) for slope in (-weight, weight))
            fused.append(clip(fused[-1], *ends))
        return jnp.where(weight > 0, jnp.stack(fused[::-1]), v)
    ks, stacked = np.arange(count - 1)[:, None, None], jnp.stack(sums[:-1])
    places = [_place(ks, stacked, stacked[:-1], weight, slope) for slope in (-weight, weight)]
    earlier = jax.lax.scan(lambda x, ends: (clip(x, *ends),) * 2, last, places, reverse=True)[1]
    return jnp.where(weight > 0, jnp.concatenate([earlier, last[None]]), v)


def _place(k: Data, total: Array, sums: Data, weight: Array, slope: Data) -> Array:
    """The shifted mean of v_0..v_k, clipped in turn to near the means of v_1..v_k, v_2..v_k, ...

    `total` is the sum up to v_k, and `sums` are the sums up to v_0, v_1 and so on.
    """
    place = (total + slope) * np.asarray(1 / (k + 1), total.dtype)
    for j, skipped in enumerate(sums):
        centre, share = total + slope - skipped, (1 / np.maximum(k - j, 1)).astype(total.dtype)
        near = clip(place, (centre - weight) * share, (centre + weight) * share)
        place = jnp.where(k > j, near, place)
    return place
