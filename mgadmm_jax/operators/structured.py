"""Operators with structure: diagonal and Gram, and the reading of any operator."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.arrays import data_shape, is_sparse
from ..base.pytrees import Array, Data, Shape, plus_diagonal, pytree, static
from ..base.reader import Reader
from .matrices import Sparse, as_matrix
from .operator import AroundOperator, Operator, SelfAdjoint, Triplets


@pytree
class Diagonal(SelfAdjoint):
    """x -> entries * x, elementwise. `entries` is a scalar or has the shape of x.

    >>> Diagonal([1.0, 2.0]).apply(jnp.ones(2)).tolist()
    [1.0, 2.0]
    """

    entries: Data

    def checked(self, reader: Reader, name: str) -> "Diagonal":
        entries = reader.array(name, self.entries)
        return Diagonal(entries.reshape(data_shape(entries)))

    def apply(self, x: Array) -> Array:
        return jnp.asarray(self.entries) * x

    def domain(self, image: Shape | None) -> Shape | None:
        return np.shape(self.entries) or image

    def image(self, domain: Shape) -> Shape | None:
        return domain if np.shape(self.entries) in ((), domain) else None

    @property
    def diagonal(self) -> Data:
        return self.entries

    def row_squares(self, weights: Array) -> Array:
        return self.entries**2 * weights

    column_squares = row_squares

    def main_diagonal(self, like: Array) -> Array:
        return self.entries * jnp.ones_like(like)

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        return _diagonal_matrix(self.column_squares(weights), like)


@pytree
class Identity(SelfAdjoint):
    """x -> x, or x -> -x. The sign is structure, so that no product is made at all."""

    sign: int = static(default=1)

    def apply(self, x: Array) -> Array:
        return x if self.sign > 0 else -x

    @property
    def diagonal(self) -> float:
        return float(self.sign)

    def row_squares(self, weights: Array) -> Array:
        return weights

    column_squares = row_squares

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        return _diagonal_matrix(weights, like)


def _diagonal_matrix(entries: Array, like: Array) -> Array:
    empty = jnp.zeros((like.size, like.size), like.dtype)
    return plus_diagonal(empty, jnp.broadcast_to(entries, like.shape).ravel())


@pytree
class Gram(SelfAdjoint):
    """x -> F'F x, without forming F'F. `F` is a (k, n) matrix or any operator.

    >>> Gram([[1.0, 2.0]]).apply(jnp.ones(2)).tolist()
    [3.0, 6.0]
    """

    F: Data

    def checked(self, reader: Reader, name: str) -> "Gram":
        return Gram(read_operator(reader, name, self.F))

    def apply(self, x: Array) -> Array:
        factor = as_operator(self.F)
        return factor.adjoint(factor.apply(x))

    def domain(self, image: Shape | None) -> Shape | None:
        return as_operator(self.F).domain(image)

    def image(self, domain: Shape) -> Shape | None:
        return None if self.F.image(domain) is None else domain

    @property
    def stored(self) -> int:
        return 2 * self.F.stored

    def main_diagonal(self, like: Array) -> Array:
        return self.F.column_squares(jnp.ones(self.F.image(like.shape), like.dtype))


@pytree
class RowsScaled(AroundOperator):
    """x -> factors * (operator x), for read data."""

    operator: Operator
    factors: Data

    def apply(self, x: Array) -> Array:
        return self.factors * self.operator.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(self.factors * y)


def rows_scaled(operator: Operator, factors: Data) -> Operator:
    entries = operator.diagonal
    return RowsScaled(operator, factors) if entries is None else Diagonal(factors * entries)


@pytree
class NoRows(Operator):
    """The constraint of a problem that has none."""

    input_shape: Shape = static()

    def apply(self, x: Array) -> Array:
        return jnp.zeros(0, x.dtype)

    def adjoint(self, y: Array) -> Array:
        return jnp.zeros(self.input_shape, y.dtype)

    def domain(self, image: Shape | None) -> Shape:
        return self.input_shape

    def image(self, domain: Shape) -> Shape:
        return (0,)

    def triplets(self) -> Triplets:
        return np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32)


def as_shape(shape: Any) -> Shape:
    """A shape given as an integer or a sequence."""
    return tuple(int(size) for size in np.atleast_1d(shape))


def as_operator(value: Data) -> Operator:
    """An operator, a matrix or a scalar as an operator, still unread."""
    if isinstance(value, Operator):
        return value
    if not is_sparse(value) and not isinstance(value, list) and np.ndim(value) == 0:
        return Diagonal(value)
    return as_matrix(value)


def read_operator(reader: Reader, name: str, value: Data, densify: bool = True) -> Operator:
    """Read anything that stands for a linear map."""
    if callable(value):
        raise TypeError(f"{name} is a callable; wrap it in operators.Function(fn, input_shape)")
    operator = as_operator(value).checked(reader, name)
    if densify and isinstance(operator, Sparse) and operator.faster_dense:
        return operator.to_dense()
    return operator


def image_shape(name: str, operator: Operator, domain: Shape) -> Shape:
    """The shape of an operator's result, or an error if it cannot act on this shape."""
    image = operator.image(domain)
    if image is None:
        raise ValueError(
            f"{name} acts on shape {operator.domain(None)}, but its variable has shape {domain}"
        )
    return image
