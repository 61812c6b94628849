"""Terms of a matrix that depend on its eigenvalues or singular values."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.pytrees import Array, Data, Shape, Tree, inner, pytree, static
from ..base.reader import Reader
from .eigen import log_determinant, map_eigenvalues, symmetric_part
from .low_rank import floor_eigenvalues, shrink_leading_values, widths_for
from .roots import positive_root
from .singular import nuclear_norm, shrink_singular_values
from .term import Cone, Indicator, Norm, ProxTerm, coincide


class _OfSquareMatrix(ProxTerm):
    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{name} acts on a square matrix, but its variable has shape {shape}")
        return super().checked(reader, name, shape)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return [(shape[0], shape[0])]


def _floored(values: Array, floor: Array) -> Array:
    return jnp.where(values < floor, floor, values)


@pytree
class PSDCone(_OfSquareMatrix, Cone):
    """The indicator of symmetric positive semidefinite (n, n) matrices.

    >>> PSDCone().prox([[1.0, 0.0], [0.0, -1.0]]).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """

    def project(self, v: Array) -> Array:
        return map_eigenvalues(_floored, symmetric_part(v), jnp.zeros((), v.dtype))

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        return floor_eigenvalues(v, 0, last) if widths_for(len(v)) else (self.project(v), None)


@pytree
class PositiveDefinite(_OfSquareMatrix, Indicator):
    """The indicator of symmetric (n, n) matrices with no eigenvalue below `floor`.

    Its prox is the eigen-projection Phi of the paper's section 5.2.

    >>> PositiveDefinite(0.5).prox([[1.0, 0.0], [0.0, -1.0]]).tolist()
    [[1.0, 0.0], [0.0, 0.5]]
    """

    floor: Data = 1e-6

    def project(self, v: Array) -> Array:
        return map_eigenvalues(_floored, symmetric_part(v), jnp.asarray(self.floor, v.dtype))

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        is_large = widths_for(len(v))
        return floor_eigenvalues(v, self.floor, last) if is_large else (self.project(v), None)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        nearest = PSDCone().domain_support(direction)[0]
        return nearest, self.floor * jnp.trace(nearest)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return PSDCone().recession(direction)


@pytree
class NegLogDet(_OfSquareMatrix):
    """-weight log det X, on symmetric positive definite (n, n) matrices.

    >>> NegLogDet().prox([[1.0]], 2.0).tolist()
    [[2.0]]
    """

    weight: Data = 1.0
    falls_slowly = True

    def value(self, x: Array) -> Array:
        return -self.weight * log_determinant(x)

    def contains(self, x: Array) -> Data:
        return coincide(x.T, x) & jnp.isfinite(log_determinant(x))

    def kernel(self, v: Array, step: Array) -> Array:
        return map_eigenvalues(positive_root, symmetric_part(v), jnp.mean(step) * self.weight)

    def conjugate_value(self, v: Array) -> Array:
        value = -self.weight * (len(v) + log_determinant(-v / self.weight))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return PSDCone().domain_support(direction)

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return PSDCone().recession(direction)


@pytree
class StackedLogDet(ProxTerm):
    """-log det of the first `barriers` matrices of a stack. The others need only be PSD."""

    barriers: int = static()

    def weights(self, like: Array) -> np.ndarray:
        return (np.arange(len(like)) < self.barriers).astype(like.dtype)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return [(shape[1], shape[1])] * shape[0]

    def value(self, x: Array) -> Array:
        return -log_determinant(x[: self.barriers])

    def kernel(self, v: Array, step: Array) -> Array:
        return jax.vmap(NegLogDet().kernel)(v, jnp.mean(step) * self.weights(v))

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        if self.barriers == len(v) or not widths_for(v.shape[1]):
            return self.kernel(v, step), None
        rest, last = jax.vmap(PSDCone().kernel_near, (0, None, 0))(v[self.barriers :], step, last)
        return jnp.concatenate([self.kernel(v[: self.barriers], step), rest]), last

    def domain_support(self, direction: Array) -> tuple[Array, Data]:
        return direction - self.recession(direction)[0], 0.0

    def recession(self, direction: Array) -> tuple[Array, Data]:
        return jax.vmap(PSDCone().project)(direction), 0.0


@pytree
class NuclearNorm(Norm):
    """weight times the sum of the singular values of an (m, n) matrix.

    >>> NuclearNorm(1.0).prox([[4.0, 0.0], [0.0, 0.5]], 1.0).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    weight: Data = 1.0

    def checked(self, reader: Reader, name: str, shape: Shape) -> ProxTerm:
        if len(shape) != 2:
            raise ValueError(f"{name} acts on a matrix, but its variable has shape {shape}")
        return super().checked(reader, name, shape)

    def decompositions(self, shape: Shape) -> list[tuple[int, int]]:
        return [(max(shape), min(shape))]

    def value(self, x: Array) -> Array:
        return self.weight * nuclear_norm(x.T if x.shape[0] < x.shape[1] else x)

    def cost(self, x: Array, subgradient: Array) -> Array:
        return inner(x, subgradient)  # Euler's identity for a norm, which spares an SVD.

    def kernel(self, v: Array, step: Array) -> Array:
        threshold = jnp.mean(step) * self.weight
        if v.shape[0] < v.shape[1]:
            return shrink_singular_values(v.T, threshold).T
        return shrink_singular_values(v, threshold)

    def kernel_near(self, v: Array, step: Array, last: Tree) -> tuple[Array, Tree]:
        if not widths_for(min(v.shape)):
            return self.kernel(v, step), None
        is_wide = v.shape[0] < v.shape[1]
        shrunk, last = shrink_leading_values(
            v.T if is_wide else v, jnp.mean(step) * self.weight, last
        )
        return shrunk.T if is_wide else shrunk, last
