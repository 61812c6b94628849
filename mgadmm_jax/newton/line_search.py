"""A line search on the slope of a convex function, which needs none of its values."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ..base.batching import any_member
from ..base.pytrees import Array, epsilon, packed, select

T = TypeVar("T")

# A length will do if the slope there is at most this share of the first.
FLAT_ENOUGH = 0.1
LONGEST = 16.0
MOST_TRIALS = 50


class _Search(NamedTuple):
    length: Array  # the next to try, or the last one tried once the search has ended
    low: Array
    high: Array
    high_slope: Array
    first_slope: Array
    trials_left: Array


def line_search(
    slope_at: Callable[[Array], tuple[Array, T]], blank: T, wanted: Array, like: Array
) -> tuple[Array, Array, T]:
    """A length near the minimum, the slope at zero, and what `slope_at` gave beside the last slope.

    A slope of NaN means that the point is outside the domain. Unless `wanted`, the length is 1.
    """

    def trial(carry: tuple[Array, T]) -> tuple[Array, T]:
        at = _Search(*carry[0])
        slope, found = slope_at(at.length)
        return select(at.trials_left > 0, (packed(*_narrowed(at, slope)), found), carry)

    zero = jnp.zeros((), like.dtype)
    first = _Search(zero + ~wanted, zero, zero + jnp.inf, zero, zero, zero + wanted * MOST_TRIALS)
    numbers, found = jax.lax.while_loop(
        lambda carry: any_member(_Search(*carry[0]).trials_left > 0), trial, (packed(*first), blank)
    )
    last = _Search(*numbers)
    return last.length, last.first_slope, found


def _narrowed(at: _Search, slope: Array) -> _Search:
    """Zero is tried first, and then 1. The last trial falls back on the longest safe length."""
    opening = at.trials_left == MOST_TRIALS
    first_slope, short = jnp.where(opening, slope, at.first_slope), slope < 0
    low, high = jnp.where(short, at.length, at.low), jnp.where(short, at.high, at.length)

    # Past a kink the slope is nearly linear, so the secant through two long trials finds its zero.
    before = jnp.where(at.high < jnp.inf, at.high, 0)
    slope_before = jnp.where(at.high < jnp.inf, at.high_slope, first_slope)
    secant = at.length - slope * (at.length - before) / (slope - slope_before)
    middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 10)
    trusted = ~short & (low < secant) & (secant < high) & (at.trials_left % 4 != 1)
    length = jnp.where(trusted, jnp.maximum(secant, middle / 100), middle)
    length = jnp.where(high < jnp.inf, length, jnp.maximum(2 * low, 1))

    tight = (high - low <= 100 * epsilon(low) * low) & jnp.isfinite(slope)
    good = (abs(slope) <= -FLAT_ENOUGH * first_slope) | (low >= LONGEST) | tight
    left = jnp.where(good | ~(first_slope < 0), 0, at.trials_left - 1)
    length = jnp.where(left == 0, at.length, jnp.where(left == 1, low, length))
    return _Search(length, low, high, jnp.where(short, at.high_slope, slope), first_slope, left)
