"""The second-order expansion of a spectral term, whose prox needs products and no eigenvectors."""

import jax.numpy as jnp

from ..base.pytrees import Array, max_norm, pytree, ratio
from .eigen import ScalarMap, divided_differences, eigh, recompose, symmetric_part
from .term import ProxTerm


def weighted_in_basis(rows: Array, shares: Array, matrix: Array) -> Array:
    """The matrix, with its entries in the orthonormal basis of `rows` multiplied by `shares`."""
    return jnp.tensordot(rows, (shares * (rows @ matrix @ rows.T)) @ rows, (0, 0))


def weighted_but_for(count: int, rows: Array, shares: Array, matrix: Array) -> Array:
    """The same for less, if the shares are 1 outside their first `count` rows and columns."""
    lost = (1 - shares[:count]) * jnp.where(jnp.arange(len(rows)) < count, 0.5, 1).astype(
        rows.dtype
    )
    half = jnp.tensordot(rows[:count], (lost * (rows[:count] @ matrix @ rows.T)) @ rows, (0, 0))
    return matrix - half - half.T


@pytree
class Expansion(ProxTerm):
    """The quadratic that matches a term at `point`, to second order.

    In the basis of `rows`, a change in the prox's argument is multiplied by `shares`. That change
    vanishes as the iteration converges, so float32 is enough for it.
    """

    point: Array
    subgradient: Array
    rows: Array  # the eigenvectors
    shares: Array  # at this step:
    step: Array

    @classmethod
    def about(cls, function: ScalarMap, parameter: Array, v: Array, step: Array) -> "Expansion":
        """At the result of the exact prox, which maps the eigenvalues of v by `function`."""
        values, vectors = eigh(symmetric_part(v))
        point = recompose(function(values, parameter), vectors)
        shares = jnp.clip(divided_differences(function, values, parameter), 0, 1)
        rows, shares = vectors.T.astype(jnp.float32), shares.astype(jnp.float32)
        return cls(point, (v - point) / step, rows, shares, step)

    @classmethod
    def blank(cls, like: Array) -> "Expansion":
        zeros, coarse = jnp.zeros_like(like), jnp.zeros(like.shape, jnp.float32)
        return cls(zeros, zeros, coarse, coarse, jnp.ones((), like.dtype))

    def kernel(self, v: Array, step: Array) -> Array:
        change = v - self.point - step * self.subgradient
        size, stretch = max_norm(change), (step / self.step).astype(jnp.float32)
        shares = self.shares / (self.shares + (1 - self.shares) * stretch)
        moved = weighted_in_basis(self.rows, shares, (change * ratio(1, size)).astype(jnp.float32))
        return self.point + size * symmetric_part(moved).astype(v.dtype)

    def value(self, x: Array) -> Array:
        raise TypeError("an expansion serves the iteration alone, and no point is judged by it")
