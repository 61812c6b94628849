"""Projection on the power cone.

Outside the easy cases the result is (x, y, sign(z) r), where x and y are roots of quadratics in r.
That leaves one equation, x^a y^(1 - a) = r, for an r between 0 and |z|.
"""

import math

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, epsilon, max_norm, pytree, ratio
from .curvature import Curvature, curvature_in_three_dimensions
from .roots import increasing_root, positive_root
from .term import Cone


@pytree
class PowerCone(Cone):
    """The indicator of x^a y^(1 - a) >= |z| with x, y >= 0, for an `exponent` a in (0, 1)."""

    exponent: Data

    def project(self, v: Array) -> Array:
        a, size = self.exponent, jax.lax.stop_gradient(max_norm(v))
        x, y, z = unit = v * ratio(1, size)
        inside = (x >= 0) & (y >= 0) & (_mean(x, y, a) >= abs(z))
        polar = (x <= 0) & (y <= 0) & (_mean(-x / a, -y / (1 - a), a) >= abs(z))
        flat = abs(z) <= epsilon(v)
        # The easy cases search on a harmless point, which keeps their derivatives finite.
        harmless = jnp.array([0, 0, 1], v.dtype)
        curved = size * _onto_surface(jnp.where(inside | polar | flat, harmless, unit), a)
        face = jnp.maximum(v, 0) * (1 - harmless)
        return jnp.where(inside, v, jnp.where(polar, 0, jnp.where(flat, face, curved)))

    def curvature(self, v: Array, step: Array) -> Curvature:
        return curvature_in_three_dimensions(self.project, v, step)


def _mean(x: Array, y: Array, a: Data) -> Array:
    return abs(x) ** a * abs(y) ** (1 - a)


def _candidate(u: Array, data: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """For r = |z| sigmoid(u), which resolves both ends of its range."""
    x, y, z, a = data
    r = abs(z) * jax.nn.sigmoid(u)
    product = r * abs(z) * jax.nn.sigmoid(-u)
    return positive_root(x, a * product), positive_root(y, (1 - a) * product), r


def _mismatch(u: Array, data: tuple[Array, ...]) -> Array:
    (x, y, r), a = _candidate(u, data), data[3]
    return jnp.log(r) - a * jnp.log(x) - (1 - a) * jnp.log(y)


def _onto_surface(v: Array, a: Data) -> Array:
    # Beyond this u the point no longer changes in floating point.
    data, end = (*v, a * jnp.ones((), v.dtype)), jnp.asarray(-2 * math.log(epsilon(v)), v.dtype)
    x, y, r = _candidate(increasing_root(_mismatch, data, -end, end), data)
    return jnp.stack([x, y, jnp.sign(v[2]) * r])
