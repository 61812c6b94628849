"""Roots of functions of one number, in closed form or in a fixed number of steps."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..base.device import host_or_else
from ..base.pytrees import Array, Data, Tree, epsilon, inner, ratio, safe_sqrt

BISECTIONS = 14
NEWTON_STEPS = 5


def positive_root(middle: Array, product: Data) -> Array:
    """The larger root of x^2 - middle x - product, without cancellation."""
    larger = (abs(middle) + safe_sqrt(middle**2 + 4 * product)) / 2
    return jnp.where(middle >= 0, larger, ratio(product, larger))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def increasing_root(
    mismatch: Callable[[Array, Tree], Array], data: Tree, low: Array, high: Array
) -> Array:
    """The u in [low, high] at which `mismatch(u, data)` is zero, with derivatives in `data`.

    Bisection in asinh(u) finds the magnitude, and Newton's method the digits.
    """

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        above = mismatch(jnp.sinh(middle), data) > 0
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    def slope_at(u: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda u: mismatch(u, data), (u,), (jnp.ones_like(u),))

    def search(unroll: bool) -> Array:
        ends = jnp.arcsinh(low), jnp.arcsinh(high)
        left, right = map(jnp.sinh, jax.lax.fori_loop(0, BISECTIONS, bisect, ends, unroll=unroll))
        margin = (right - left) / 2 + 100 * epsilon(left) * (abs(left) + abs(right))
        least, most = jnp.maximum(left - margin, low), jnp.minimum(right + margin, high)

        def improve(_: int, u: Array) -> Array:
            return jnp.clip(u - ratio(*slope_at(u)), least, most)

        return jax.lax.fori_loop(0, NEWTON_STEPS, improve, (left + right) / 2, unroll=unroll)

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
