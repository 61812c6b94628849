"""A sparse matrix as the argument of a user's function."""

import dataclasses

import jax.numpy as jnp

from ..base.pytrees import Array, Data
from ..operators.matrices import Sparse


@dataclasses.dataclass(frozen=True)
class SparseArgument:
    """It has `F @ x`, `y @ F`, `F.T` and `F.shape`."""

    matrix: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    @property
    def T(self) -> "SparseArgument":
        return SparseArgument(self.matrix.transposed())

    def __matmul__(self, x: Data) -> Array:
        x = jnp.asarray(x)
        if self.matrix.image(x.shape) is None:
            raise ValueError(f"a sparse matrix of shape {self.shape} cannot multiply {x.shape}")
        return self.matrix.apply(x)

    def __rmatmul__(self, y: Data) -> Array:
        return (self.T @ y.T).T
