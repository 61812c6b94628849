"""Thresholds that are found by Newton's method, because sorting is slow in XLA on a CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.device import host_or_else
from ..base.pytrees import Array, Data, epsilon, ratio

MOST_NEWTON_STEPS = 100


def rising_limit(improve: Callable[[Array], Array], start: Array) -> Array:
    """The limit of a Newton iteration that rises monotonically from `start`.

    Two more steps from the limit give the first and second derivatives, so the loop needs none.
    """
    frozen = jax.lax.stop_gradient

    def advance(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        current, _, count = carry
        following = frozen(improve(current))
        rose = jnp.any(following > current + 4 * epsilon(current) * abs(current))
        return following, any_member(rose), count + 1

    first = (frozen(start), jnp.asarray(True), 0)
    limit = jax.lax.while_loop(lambda c: c[1] & (c[2] < MOST_NEWTON_STEPS), advance, first)[0]
    return improve(improve(limit))


def water_level(values: Array, amount: Data) -> Array:
    """The level t at which the parts of `values` above t add up to `amount`."""

    def improve(level: Array) -> Array:
        above = values >= level
        excess = jnp.sum(jnp.where(above, values, 0)) - amount
        return ratio(excess, jnp.sum(above, dtype=values.dtype), level)

    return host_or_else(
        lambda: rising_limit(improve, jnp.max(values) - amount),
        lambda: improve(improve(jax.lax.stop_gradient(level_by_sorting(values, amount)))),
    )


def level_by_sorting(values: Array, amount: Data) -> Array:
    """`water_level` without a loop. A GPU sorts fast."""
    sums = jnp.cumsum(jnp.sort(values.ravel(), descending=True))
    return jnp.max((sums - amount) / jnp.arange(1, values.size + 1, dtype=values.dtype))


def shrink(v: Array, threshold: Data) -> Array:
    """Soft thresholding: v less its projection on the l-infinity ball of that radius."""
    return jnp.where(abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


def kept_share(length: Array, threshold: Data) -> Array:
    """The factor by which the prox of a 2-norm shortens a vector of this length."""
    return jnp.where(length < threshold, 0, 1 - ratio(threshold, length))
