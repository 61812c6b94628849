"""The l1 distance to a ball: what robust PCA pays for the sparse part, given the noise."""

import jax
import jax.numpy as jnp

from ..base.device import host_or_else
from ..base.pytrees import Array, Data, inner, pytree, ratio
from .roots import increasing_root
from .sets import clip
from .term import ProxTerm
from .thresholds import rising_limit, shrink

# The largest entry of the noise is sought within this logarithm of the radius.
REACH = 30.0


@pytree
class L1ToBall(ProxTerm):
    """The least weight |centre - x - N|_1 with |N|_2 <= radius, over the observed entries."""

    weight: Data
    centre: Data
    radius: Data
    observed: Data
    finite = True

    def value(self, x: Array) -> Array:
        return self.weight * jnp.sum(abs(self.beyond(x)))

    def kernel(self, v: Array, step: Array) -> Array:
        offset, reach = self._offset(v), jnp.mean(step) * self.weight
        level = reach + _noise_level(abs(offset), reach, self.radius)
        moved = v + clip(offset, -level, level) * ratio(reach, level)
        return jnp.where(self._holds(offset), v, moved)

    def beyond(self, x: Array) -> Array:
        """What the noise leaves of centre - x, with exact zeros."""
        offset = self._offset(x)
        level = _noise_level(abs(offset), jnp.zeros((), x.dtype), self.radius)
        return jnp.where(self._holds(offset), 0, shrink(offset, level))

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return direction, self.weight * jnp.sum(abs(self._seen(direction)))

    def _seen(self, entries: Array) -> Array:
        return entries if self.observed is None else jnp.where(self.observed, entries, 0)

    def _offset(self, x: Array) -> Array:
        return self._seen(self.centre - x)

    def _holds(self, offset: Array) -> Array:
        return inner(offset, offset) <= self.radius**2


def _noise_level(sizes: Array, reach: Array, radius: Array) -> Array:
    """The e at which min(sizes, reach + e) e / (reach + e), the noise, has the norm `radius`."""
    unit = jnp.where(radius > 0, radius, 1)
    sizes, reach = sizes / unit, reach / unit

    def improve(level: Array) -> Array:
        """The answer if just the entries now above the level were clipped. It is never too high."""
        above = sizes > reach + level
        below = jnp.where(above, 0, sizes)
        data = jnp.sum(above, dtype=sizes.dtype), inner(below, below), reach
        end = jnp.full_like(level, REACH)
        return jnp.exp(increasing_root(_log_norm, data, -end, end))

    def by_sorting() -> Array:
        return improve(jax.lax.stop_gradient(level_below(sizes, reach)))

    level = host_or_else(lambda: rising_limit(improve, jnp.zeros_like(unit)), by_sorting)
    return radius * level


def _log_norm(log_level: Array, data: tuple[Array, Array, Array]) -> Array:
    clipped, squares, reach = data
    total = clipped + squares / (reach + jnp.exp(log_level)) ** 2
    return log_level + jnp.log(jnp.where(total > 0, total, 1)) / 2


def level_below(sizes: Array, reach: Array) -> Array:
    """Without a loop, a level that clips the same entries as the answer for a unit radius."""
    rising = jnp.sort(sizes.ravel())
    levels, later = rising - reach, jnp.arange(rising.size, dtype=sizes.dtype)[::-1]
    squares = levels**2 * (later + ratio(jnp.cumsum(rising**2), rising**2))
    last = jnp.max(jnp.where((levels > 0) & (squares < 1), levels, 0))
    following = jnp.min(jnp.where(levels > last, levels, 2 * last + 1))
    return (last + following) / 2
