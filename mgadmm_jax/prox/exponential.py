"""Projection on the exponential cone.

Outside the easy cases, v = a (u, 1, e^u) + b (1, 1 - u, -e^-u) with a, b > 0: a ray of the cone
plus the orthogonal ray of its polar. That leaves one increasing equation in u.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, inner, pytree, ratio, total
from ..base.reader import Reader
from .curvature import Curvature, curvature_in_three_dimensions
from .roots import increasing_root
from .term import Cone

# Beyond this |u| the ray no longer changes in floating point, and u^2 still fits in float32.
LARGEST_ROOT = 1e16
_AXES = np.eye(3, dtype=bool)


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
        return _projected(v)

    def curvature(self, v: Array, step: Array) -> Curvature:
        return curvature_in_three_dimensions(self.project, v, step)


class _Projection:
    def __init__(self, v: Array) -> None:
        self._v, (r, s, t) = v, v
        logarithm = jnp.log(ratio(abs(t), jnp.where(t > 0, s, r), 1))
        self._inside = (s > 0) & (t > 0) & (r <= s * logarithm)
        self._polar = (r > 0) & (t < 0) & (s - r <= r * logarithm)
        self._flat = (r <= 0) & (s <= 0)
        # The easy cases search on a harmless point, which keeps their derivatives finite.
        self._easy = self._inside | self._polar | self._flat
        self._hard = r, s, t = tuple(jnp.where(self._easy, 1, v))
        ends = jnp.where(r > 0, 1 - s / r, -jnp.inf), jnp.where(s > 0, r / s, jnp.inf)
        self._u = u = increasing_root(
            _mismatch, self._hard, *(jnp.clip(end, -LARGEST_ROOT, LARGEST_ROOT) for end in ends)
        )
        self._down, self._up = _exponentials(u)
        self._ray = u * self._down, self._down, self._up
        self._length = jnp.maximum(inner(self._hard, self._ray), 0) / inner(self._ray, self._ray)

    def _by_case(self, inside: Data, flat: Array, curved: Array) -> Array:
        outside = jnp.where(self._polar, 0, jnp.where(self._flat, flat, curved))
        return jnp.where(self._inside, inside, outside)

    def point(self) -> Array:
        kept = jnp.where(_AXES[0] | (_AXES[2] & (self._v[2] > 0)), self._v, 0)
        return self._by_case(self._v, kept, _vector(self._ray) * self._length)

    def jacobian(self) -> Array:
        """It keeps the ray, removes the normal, and keeps a share of the direction across both."""
        u, down, up, length = self._u, self._down, self._up, self._length
        normal, (r, _, t) = (up, (1 - u) * up, -down), self._hard
        kept = length * (down**3 + up**2 * down * (1 + (1 - u) ** 2))
        removed = (r - length * self._ray[0]) * up**2 + up * down * (1 + u**2) * (length * up - t)
        share = ratio(kept, kept + jnp.maximum(removed, 0))
        along, off = inner(self._ray, self._ray), inner(normal, normal)
        ray, outward = _vector(self._ray), _vector(normal)
        curved = share * off * along * _AXES + (1 - share) * off * ray * ray[:, None]
        curved -= share * along * outward * outward[:, None]
        face = _AXES & (_AXES[0] | (_AXES[2] & (self._v[2] > 0)))
        # The division comes last, or XLA would repeat all this in each product with the result.
        return self._by_case(_AXES, face, curved) / jnp.where(self._easy, 1, along * off)


def _vector(entries: tuple[Array, ...]) -> Array:
    """XLA does not vectorise a concatenation."""
    return jnp.where(_AXES[0], entries[0], jnp.where(_AXES[1], entries[1], entries[2]))


@jax.custom_jvp
def _projected(v: Array) -> Array:
    return _Projection(v).point()


@_projected.defjvp
def _projected_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    jacobian = (projection := _Projection(*primals)).jacobian()
    return projection.point(), total(jacobian[k] * tangents[0][k] for k in range(3))


def _mismatch(u: Array, v: tuple[Array, ...]) -> Array:
    """The third entry of the two rays' sum less t, times a factor that prevents overflow."""
    r, s, t = v
    a, b, (down, up) = (u - 1) * r + s, r - u * s, _exponentials(u)
    return a * up * up - b * down * down - t * down * up * (u * (u - 1) + 1)


def _exponentials(u: Array) -> tuple[Array, Array]:
    """1 and e^u, over the larger of the two."""
    damping = jnp.exp(jnp.where(u > 0, -u, u))
    return jnp.where(u > 0, damping, 1), jnp.where(u > 0, 1, damping)
