"""Roots of functions of one number, in closed form or in a fixed number of steps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import on_one_axis
from ..base.device import host_or_else
from ..base.pytrees import Array, Data, Tree, epsilon, inner, ratio, safe_sqrt

BISECTIONS = 14
NEWTON_STEPS = {4: 3, 8: 5}  # by the size of a float


def positive_root(middle: Array, product: Data) -> Array:
    """The larger root of x^2 - middle x - product, without cancellation."""
    larger = (abs(middle) + safe_sqrt(middle**2 + 4 * product)) / 2
    return jnp.where(middle >= 0, larger, ratio(product, larger))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def increasing_root(
    mismatch: Callable[[Array, Tree], Array], data: Tree, low: Array, high: Array
) -> Array:
    """The u in [low, high] at which `mismatch(u, data)` is zero, with derivatives in `data`.

    Bisection in log(1 + |u|) finds the magnitude, and Newton's method the digits. Each step of
    either gives one array, so that it is one kernel.
    """
    return on_one_axis(functools.partial(_root, mismatch))(data, low, high)


def _root(mismatch: Callable[[Array, Tree], Array], data: Tree, low: Array, high: Array) -> Array:
    first, last = (jnp.sign(end) * jnp.log1p(abs(end)) for end in (low, high))

    def stretched(w: Array) -> Array:
        return jnp.sign(w) * (jnp.exp(abs(w)) - 1)

    def bisect(middle: Array, share: Data) -> tuple[Array, None]:
        step = share * (last - first)
        return middle + jnp.where(mismatch(stretched(middle), data) > 0, -step, step), None

    def slope_at(u: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: mismatch(u, data), (u,), (jnp.ones_like(u),))

    def search(unroll: bool) -> Array:
        shares = (0.5 ** np.arange(2, BISECTIONS + 2)).astype(first.dtype)
        middle = jax.lax.scan(bisect, (first + last) / 2, shares, unroll=unroll)[0]
        start = stretched(middle)
        rounding = 4 * epsilon(start) * (25 + abs(middle))
        margin = (1 + abs(start)) * (2 * shares[-1] * (last - first) + rounding)
        least, most = jnp.maximum(start - margin, low), jnp.minimum(start + margin, high)

        def improve(_: int, u: Array) -> Array:
            return jnp.clip(u - ratio(*slope_at(u)), least, most)

        return jax.lax.fori_loop(
            0, NEWTON_STEPS[start.dtype.itemsize], improve, start, unroll=unroll
        )

    # Unrolled, a GPU fuses the steps. A CPU would only take longer to compile them.
    return host_or_else(lambda: search(False), lambda: search(True))


@increasing_root.defjvp
def _implicit_derivative(
    mismatch: Callable[[Array, Tree], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    u, data = increasing_root(mismatch, *primals), primals[0]
    # Slopes as stored numbers keep the linear part small, which every product with it repeats.
    slope, slopes = jax.grad(mismatch, (0, 1))(u, data)
    factors = jax.lax.optimization_barrier(jax.tree.map(lambda own: -ratio(own, slope), slopes))
    return u, inner(factors, tangents[0])
