"""The Hessian of a term's Moreau envelope, in the form that a sparse factorisation can use.

It is W = (I - J) / step, where J is the Jacobian of the prox. Newton's method gets products with W
from autodiff, for any term. Only sparse factors and preconditioners need the entries.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, pytree, ratio, static

Summation = Callable[[Array], Array]  # each entry's sum over its group


@pytree
class RankTwo:
    """Two vectors for each group of entries. The groups are disjoint, so each kind is one array."""

    flat: Array  # of unit length or zero
    steep: Array
    labels: Array  # from 0 up, or -1 outside all groups
    count: int = static()


@pytree
class Curvature:
    """W = D^1/2 (I - flat flat') D^1/2 + steep steep' on each group, for a diagonal D."""

    diagonal: Array
    groups: RankTwo | None = None
    exact: bool = static(default=True)  # or else it is an estimate, for a preconditioner

    @classmethod
    def of_one_group(cls, diagonal: Array, flat: Data = 0, steep: Data = 0) -> "Curvature":
        zero = jnp.zeros(
            jnp.broadcast_shapes(*map(jnp.shape, (diagonal, flat, steep))), diagonal.dtype
        )
        labels = jnp.zeros(zero.shape, np.int32)
        return cls(diagonal + zero, RankTwo(flat + zero, steep + zero, labels, 1))

    @classmethod
    def joined(cls, parts: Sequence["Curvature"]) -> "Curvature":
        """For arrays that are laid end to end along their first axis."""
        diagonal = jnp.concatenate([part.diagonal for part in parts])
        exact = all(part.exact for part in parts)
        if all(part.groups is None for part in parts):
            return cls(diagonal, None, exact)
        fields, count = [], 0
        for part in parts:
            zero = jnp.zeros_like(part.diagonal)
            own = part.groups or RankTwo(zero, zero, jnp.full(zero.shape, -1, np.int32), 0)
            fields.append((own.flat, own.steep, jnp.where(own.labels < 0, -1, own.labels + count)))
            count += own.count
        flat, steep, labels = map(jnp.concatenate, zip(*fields, strict=True))
        return cls(diagonal, RankTwo(flat, steep, labels, count), exact)

    def unbatched(self) -> "Curvature":
        """For the flattened copies that a `vmap` has made, each with groups of its own."""
        groups = self.groups
        if groups is not None:
            copies = len(groups.labels)
            starts = groups.count * np.arange(copies, dtype=np.int32)[:, None]
            labels = groups.labels.reshape(copies, -1) + starts
            groups = RankTwo(groups.flat, groups.steep, labels, copies * groups.count)
        return dataclasses.replace(self, groups=groups).flattened()

    def flattened(self) -> "Curvature":
        return jax.tree.map(jnp.ravel, self)

    def times(self, factor: Data) -> "Curvature":
        """factor W, for a positive scalar."""
        groups = self.groups and dataclasses.replace(
            self.groups, steep=jnp.sqrt(factor) * self.groups.steep
        )
        return Curvature(factor * self.diagonal, groups, self.exact)

    def main_diagonal(self) -> Array:
        if self.groups is None:
            return self.diagonal
        return self.diagonal * (1 - self.groups.flat**2) + self.groups.steep**2


def direction_of(vector: Array, summed: Summation = jnp.sum) -> Array:
    """The array with unit length on each group, or zero."""
    return ratio(vector, jnp.sqrt(summed(vector * vector)))


def norm_curvature(
    x: Array, weight: Data, step: Array, summed: Summation = jnp.sum
) -> tuple[Array, Array]:
    """`diagonal` and `flat` for a weighted 2-norm of each group, where its prox is x."""
    length = jnp.sqrt(summed(x * x))
    diagonal = ratio(weight, length + weight * step) + jnp.zeros_like(x)
    return diagonal, direction_of(jnp.sqrt(diagonal) * x, summed)


def cone_curvature(v: Array, projection: Array, removed: Array, step: Array) -> Curvature:
    """The curvature of a cone whose surface is alike in all directions across ray and normal.

    `removed` is the share of such a direction that the projection removes.
    """
    normal = v - projection
    inside, polar = ~jnp.any(normal), ~jnp.any(projection)
    removed, penalty = jnp.where(inside, 0, jnp.where(polar, 1, jnp.clip(removed, 0, 1))), 1 / step
    steep = jnp.sqrt((1 - removed) * penalty) * direction_of(normal)
    return Curvature.of_one_group(removed * penalty, direction_of(projection), steep)


def curvature_in_three_dimensions(
    project: Callable[[Array], Array], v: Array, step: Array
) -> Curvature:
    """Only one direction lies across the ray and the normal, so every cone is of that kind."""
    projection, jacobian = jax.linearize(project, v)
    across = direction_of(jnp.cross(projection, v - projection))
    return cone_curvature(v, projection, 1 - jnp.sum(across * jacobian(across)), step)
