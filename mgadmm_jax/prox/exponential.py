"""Projection on the exponential cone.

Outside the easy cases, v = a (u, 1, e^u) + b (1, 1 - u, -e^-u) with a, b > 0: a ray of the cone
plus the orthogonal ray of its polar. That leaves one increasing equation in u.
"""

import jax.numpy as jnp

from ..base.pytrees import Array, Shape, inner, pytree, ratio
from ..base.reader import Reader
from .curvature import Curvature, curvature_in_three_dimensions
from .roots import increasing_root
from .term import Cone

# Beyond this |u| the ray no longer changes in floating point, and u^2 still fits in float32.
LARGEST_ROOT = 1e16


@pytree
class ExponentialCone(Cone):
    """The indicator of the closure of {(r, s, t): s exp(r / s) <= t, s > 0}, for x of length 3.

    >>> ExponentialCone().prox([-1.0, -1.0, 2.0]).tolist()
    [-1.0, 0.0, 2.0]
    """

    def checked(self, reader: Reader, name: str, shape: Shape) -> "ExponentialCone":
        if shape != (3,):
            raise ValueError(f"{name} acts on shape (3,), but its variable has shape {shape}")
        return self

    def project(self, v: Array) -> Array:
        r, s, t = v
        inside = (s > 0) & (t > 0) & (r <= s * jnp.log(ratio(t, s, 1)))
        polar = (r > 0) & (t < 0) & (s - r <= r * jnp.log(ratio(-t, r, 1)))
        flat = (r <= 0) & (s <= 0)
        # The easy cases search on a harmless point, which keeps their derivatives finite.
        curved = _onto_surface(jnp.where(inside | polar | flat, 1, v))
        face = jnp.stack([r, jnp.zeros_like(s), jnp.maximum(t, 0)])
        return jnp.where(inside, v, jnp.where(polar, 0, jnp.where(flat, face, curved)))

    def curvature(self, v: Array, step: Array) -> Curvature:
        return curvature_in_three_dimensions(self.project, v, step)


def _mismatch(u: Array, v: tuple[Array, ...]) -> Array:
    """The third entry of the two rays' sum less t, times a factor that prevents overflow."""
    r, s, t = v
    a, b = ((u - 1) * r + s) / (u * (u - 1) + 1), (r - u * s) / (u * (u - 1) + 1)
    damping = jnp.exp(-abs(u))
    return jnp.where(u > 0, a - b * damping**2, a * damping**2 - b) - t * damping


def _onto_surface(v: Array) -> Array:
    r, s, t = v
    ends = jnp.where(r > 0, 1 - s / r, -jnp.inf), jnp.where(s > 0, r / s, jnp.inf)
    u = increasing_root(
        _mismatch, (r, s, t), *(jnp.clip(e, -LARGEST_ROOT, LARGEST_ROOT) for e in ends)
    )
    damping = jnp.exp(-jnp.maximum(u, 0))
    ray = u * damping, damping, jnp.exp(jnp.minimum(u, 0))
    return jnp.stack(ray) * (jnp.maximum(inner((r, s, t), ray), 0) / inner(ray, ray))
