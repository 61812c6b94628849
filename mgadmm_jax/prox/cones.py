"""The second-order cone, dual cones, and products of cones laid out in one vector."""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, Tree, inner, pytree, ratio, safe_sqrt, static, total
from ..base.reader import Reader
from ..operators.stacked import extracted
from .curvature import Curvature, cone_curvature, curvature_in_three_dimensions
from .spectral import PSDCone
from .term import Cone, Reduction

LONGEST_FORMED = 6  # The Jacobian of a longer cone is only multiplied with.


@pytree
class SecondOrderCone(Cone):
    """The indicator of |u|_2 <= t, for a vector x = (t, u).

    >>> SecondOrderCone().prox([0.0, 2.0]).tolist()
    [1.0, 1.0]
    """

    def checked(self, reader: Reader, name: str, shape: Shape) -> "SecondOrderCone":
        if len(shape) != 1 or shape[0] == 0:
            raise ValueError(f"{name} acts on a vector (t, u), but its variable has shape {shape}")
        return self

    def project(self, v: Array) -> Array:
        first = np.arange(len(v)) == 0  # XLA does not vectorise a concatenation.
        t, u = v[0], jnp.where(first, 0, v)
        length = safe_sqrt(jnp.dot(u, u, precision="highest"))
        height = (t + length) / 2
        edge = jnp.where(first, height, v * ratio(height, length))
        return jnp.where(length <= t, v, jnp.where(length <= -t, 0, edge))

    def curvature(self, v: Array, step: Array) -> Curvature:
        removed = (1 - ratio(v[0], jnp.sqrt(inner(v[1:], v[1:])))) / 2
        return cone_curvature(v, self.project(v), removed, step)


@pytree
class PackedPSDCone(Cone):
    """PSD matrices as SCS packs them: the lower triangle by columns, times sqrt(2) off-diagonal."""

    order: int = static()

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return [(self.order, self.order)]

    def project(self, v: Array) -> Array:
        return self._on_matrix(lambda matrix: (PSDCone().project(matrix), None), v)[0]

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        return self._on_matrix(lambda matrix: PSDCone().kernel_near(matrix, step, last), v)

    def _on_matrix(
        self, act: Callable[[Array], tuple[Array, Tree]], v: Array
    ) -> tuple[Array, Tree]:
        rows, columns = np.triu_indices(self.order)
        position = np.zeros((self.order, self.order), np.int32)
        position[rows, columns] = position[columns, rows] = np.arange(len(rows))
        factor = np.where(rows == columns, 1, math.sqrt(2)).astype(v.dtype)
        matrix, rest = act((v / factor)[position])
        return matrix[rows, columns] * factor, rest


@pytree
class DualCone(Cone):
    """The vectors whose inner product with all of a three-dimensional `cone` is not negative."""

    cone: Cone

    def project(self, v: Array) -> Array:
        return v + self.cone.project(-v)

    def curvature(self, v: Array, step: Array) -> Curvature:
        return curvature_in_three_dimensions(self.project, v, step)


@pytree
class ProductCone(Cone):
    """Cones on pieces of one vector. Those of one kind and size are projected as one batch."""

    cones: tuple[Cone, ...]  # whose data has the copies along its first axis
    positions: tuple[Data, ...]  # for each cone, of shape (its copies, *its own shape)
    order: Data  # where each entry lies once the batches are laid end to end; None if in place

    @property
    def polyhedral(self) -> bool:
        return all(cone.polyhedral for cone in self.cones)

    def pieces(self) -> Iterator[Callable[[Array], Array]]:
        """For each cone, the function that takes the batch of its copies from a vector."""
        starts = itertools.accumulate((at.size for at in self.positions), initial=0)
        for at, start in zip(self.positions, starts, strict=False):
            if self.order is None:
                yield functools.partial(extracted, start=start, shape=at.shape)
            else:
                yield operator.itemgetter(at)

    def _batches(self, act: Callable[..., Any], *arrays: Array) -> Iterator[Any]:
        for cone, own in zip(self.cones, self.pieces(), strict=True):
            yield jax.vmap(act)(cone, *map(own, arrays))

    def _in_place(self, joined: Array) -> Array:
        return joined if self.order is None else joined[self.order]

    def each(self, act: Callable[..., Any], *vectors: Array) -> Any:
        """`act(cone, *its pieces)` for every cone, as a pytree of whole vectors."""
        return jax.tree.map(
            lambda *parts: self._in_place(jnp.concatenate([part.ravel() for part in parts])),
            *self._batches(act, *vectors),
        )

    def curvature(self, v: Array, step: Array) -> Curvature:
        def own(cone: Cone, piece: Array, steps: Array) -> Curvature:
            return cone.curvature(piece, cone.supported_metric(steps, jnp.max))

        parts = self._batches(own, v, jnp.broadcast_to(step, v.shape))
        return jax.tree.map(self._in_place, Curvature.joined([part.unbatched() for part in parts]))

    def normal_parts(self, v: Array, rows: Array) -> Array:
        pairs = zip(self.cones, self.pieces(), strict=True)
        parts = (
            jax.vmap(_normal_parts)(cone, own(v), jax.vmap(own, 1, -1)(rows)) for cone, own in pairs
        )
        return self._in_place(jnp.concatenate([part.reshape(-1, rows.shape[1]) for part in parts]))

    @jax.jit  # so that its many uses share one trace
    def project(self, v: Array) -> Array:
        return self.each(lambda cone, piece: cone.project(piece), v)

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        def near(cone: Cone, piece: Array, known: Tree) -> tuple[Array, Tree]:
            return cone.kernel_near(piece, jnp.ones((), v.dtype), known)

        batches = zip(self.cones, self.pieces(), last or itertools.repeat(None), strict=False)
        parts, last = zip(
            *(jax.vmap(near)(c, own(v), known) for c, own, known in batches), strict=True
        )
        return self._in_place(jnp.concatenate([part.ravel() for part in parts])), last

    def supported_metric(self, weights: Array, reduce: Reduction) -> Array:
        def even(cone: Cone, piece: Array) -> Array:
            return jnp.broadcast_to(cone.supported_metric(piece, reduce), piece.shape)

        return self.each(even, weights) if weights.ndim else weights

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        pairs = zip(self.cones, self.positions, strict=True)
        return [size for cone, at in pairs for size in len(at) * cone.decompositions(at.shape[1:])]

    def bounds(self, like: Array) -> tuple[Data, Data] | None:
        if not self.polyhedral:
            return None
        return self.project(jnp.full_like(like, -np.inf)), self.project(jnp.full_like(like, np.inf))

    def equality_rows(self) -> Data:
        if all(cone.equality_rows() is False for cone in self.cones):
            return False
        flags = jnp.zeros(sum(at.size for at in self.positions), bool)
        return self.each(lambda cone, piece: piece | cone.equality_rows(), flags)


def _normal_parts(cone: Cone, v: Array, rows: Array) -> Array:
    """A CPU vectorises the last axis, so that stays the long one."""
    linear = jax.linearize(cone.project, v)[1]
    if v.ndim != 1 or len(v) > LONGEST_FORMED:
        return rows - jax.vmap(linear, -1, -1)(rows)
    columns = jax.vmap(linear)(jnp.eye(len(v), dtype=v.dtype))
    return rows - total(columns[k][:, None] * rows[k] for k in range(len(v)))


def product_of_cones(pieces: Sequence[tuple[Cone, Shape]]) -> ProductCone:
    """The product of these cones, each on the next entries of a vector."""
    batches: dict[tuple, list[tuple[Cone, np.ndarray]]] = collections.defaultdict(list)
    start = 0
    for cone, shape in pieces:
        at = start + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        batches[jax.tree.structure(cone), shape].append((cone, at))
        start += at.size
    stacked = (jax.tree.map(lambda *own: np.stack(own), *copies) for copies in batches.values())
    cones, positions = zip(*stacked, strict=True)
    order = np.argsort(np.concatenate([at.ravel() for at in positions])).astype(np.int32)
    in_place = np.array_equal(order, np.arange(start))
    return ProductCone(cones, positions, None if in_place else order)
