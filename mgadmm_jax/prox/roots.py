"""Roots of functions of one number, in closed form or in a fixed number of steps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import on_one_axis
from ..base.device import host_or_else
from ..base.pytrees import Array, Data, Tree, full_precision, inner, ratio, safe_sqrt

BISECTIONS = 12
NEWTON_STEPS = {4: 3, 8: 5}  # by the size of a float
_BITS_OF_ONE = np.float32(1).view(np.int32)


def positive_root(middle: Array, product: Data) -> Array:
    """The larger root of x^2 - middle x - product, without cancellation."""
    larger = (abs(middle) + safe_sqrt(middle**2 + 4 * product)) / 2
    return jnp.where(middle >= 0, larger, ratio(product, larger))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def increasing_root(
    mismatch: Callable[[Array, Tree], Array], data: Tree, low: Array, high: Array
) -> Array:
    """The u in [low, high] at which `mismatch(u, data)` is zero, with derivatives in `data`.

    Bisection in about log(1 + |u|) finds the magnitude, and Newton's method the digits. Each step
    of either gives one array, so that it is one kernel.
    """
    return on_one_axis(functools.partial(_root, mismatch))(data, low, high)


def _root(mismatch: Callable[[Array, Tree], Array], data: Tree, low: Array, high: Array) -> Array:
    first, last = _rank(low), _rank(high)

    def bisect(middle: Array, halvings: Data) -> tuple[Array, None]:
        step, value = (last - first) >> halvings, mismatch(_ranked(middle, low.dtype), data)
        return middle + jnp.where(value > 0, -step, step), None

    def slope_at(u: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: mismatch(u, data), (u,), (jnp.ones_like(u),))

    def search(unroll: bool) -> Array:
        halvings = np.arange(2, BISECTIONS + 2, dtype=np.int32)
        middle = jax.lax.scan(bisect, (first + last) >> 1, halvings, unroll=unroll)[0]
        # Each step was rounded down, by less than one.
        margin = ((last - first) >> BISECTIONS) + 2 * BISECTIONS
        least, start, most = (_ranked(middle + side * margin, low.dtype) for side in (-1, 0, 1))

        def improve(_: int, u: Array) -> Array:
            return jnp.clip(jnp.clip(u - ratio(*slope_at(u)), least, most), low, high)

        return jax.lax.fori_loop(
            0, NEWTON_STEPS[start.dtype.itemsize], improve, start, unroll=unroll
        )

    # Unrolled, a GPU fuses the steps. A CPU would only take longer to compile them.
    return host_or_else(lambda: search(False), lambda: search(True))


def _rank(u: Array) -> Array:
    """The place of 1 + |u| among the float32 numbers, with u's sign: a logarithm for free."""
    count = jax.lax.bitcast_convert_type(1 + abs(u).astype(np.float32), np.int32) - _BITS_OF_ONE
    return jnp.where(u < 0, -count, count)


def _ranked(rank: Array, dtype: np.dtype) -> Array:
    size = jax.lax.bitcast_convert_type(abs(rank) + _BITS_OF_ONE, np.float32) - 1
    return jnp.where(rank < 0, -size, size).astype(dtype)


@increasing_root.defjvp
@full_precision
def _implicit_derivative(
    mismatch: Callable[[Array, Tree], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    u, data = increasing_root(mismatch, *primals), primals[0]
    # Slopes as stored numbers keep the linear part small, which every product with it repeats.
    slope, slopes = jax.grad(mismatch, (0, 1))(u, data)
    factors = jax.lax.optimization_barrier(jax.tree.map(lambda own: -ratio(own, slope), slopes))
    return u, inner(factors, tangents[0])
