"""Operators with structure: diagonal, Gram and matrix-free, and the reading of any operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import data_shape, is_sparse
from ..base.pytrees import Array, Data, Shape, pytree, static
from ..base.reader import Reader
from ..base.tracing import Pending
from .matrices import Sparse, as_matrix
from .operator import Operator, Triplets


@pytree
class Diagonal(Operator):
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

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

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


@pytree
class Identity(Operator):
    """x -> x, or x -> -x. The sign is structure, so that no product is made at all."""

    sign: int = static(default=1)

    def apply(self, x: Array) -> Array:
        return x if self.sign > 0 else -x

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def domain(self, image: Shape | None) -> Shape | None:
        return image

    def image(self, domain: Shape) -> Shape:
        return domain

    @property
    def diagonal(self) -> float:
        return float(self.sign)

    def row_squares(self, weights: Array) -> Array:
        return weights

    column_squares = row_squares


@pytree
class Gram(Operator):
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

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def domain(self, image: Shape | None) -> Shape | None:
        return as_operator(self.F).domain(image)

    def image(self, domain: Shape) -> Shape | None:
        return None if self.F.image(domain) is None else domain

    @property
    def stored(self) -> int:
        return 2 * self.F.stored

    @property
    def distributed(self) -> bool:
        return self.F.distributed

    def main_diagonal(self, like: Array) -> Array:
        return self.F.column_squares(jnp.ones(self.F.image(like.shape), like.dtype))


@pytree
class MatrixFree(Operator):
    """A `Function` once read. Its callable is a leaf, so that what it captures becomes data."""

    fn: Any
    input_shape: Shape = static()
    output_shape: Shape = static()

    def apply(self, x: Array) -> Array:
        return self.fn(x)

    def adjoint(self, y: Array) -> Array:
        return jax.linear_transpose(self.fn, jax.ShapeDtypeStruct(self.input_shape, y.dtype))(y)[0]

    def domain(self, image: Shape | None) -> Shape:
        return self.input_shape

    def image(self, domain: Shape) -> Shape | None:
        return self.output_shape if domain == self.input_shape else None


@pytree
class Function(Operator):
    """x -> fn(x), for a linear JAX function of arrays of `input_shape` that returns one array.

    The adjoint comes from `jax.linear_transpose`.

    >>> Function(jnp.diff, (3,)).adjoint(jnp.ones(2)).tolist()
    [-1.0, 0.0, 1.0]
    """

    fn: Callable[[Array], Array] = static()
    input_shape: Shape | int = static()

    def checked(self, reader: Reader, name: str) -> Operator:
        shape, output = self.domain(None), self.output()
        if not isinstance(output, jax.ShapeDtypeStruct):
            raise TypeError(f"{name}'s function must return one array; stack its parts")
        if jnp.iscomplexobj(output):
            raise TypeError(
                f"{name}'s function gives complex numbers, which only those of a Problem may; "
                "stack their real and imaginary parts"
            )
        try:
            jax.eval_shape(self.adjoint, output)
        except (AssertionError, NotImplementedError, TypeError) as error:
            raise TypeError(f"{name}'s function is not linear, so it has no adjoint") from error
        reader.require(
            self.fn(jnp.zeros(shape)) == 0,
            f"{name}'s function is not linear: it does not map zero to zero. "
            "Move the constant to c, or to the offset of .of",
        )
        pending = Pending(lambda x: self.fn(x).astype(x.dtype), (shape,))
        return MatrixFree(pending, shape, output.shape)

    def output(self) -> Any:
        """The shape and type of the function's result."""
        example = jax.ShapeDtypeStruct(self.domain(None), jnp.result_type(float))
        return jax.eval_shape(lambda x: self.fn(x), example)

    def apply(self, x: Array) -> Array:
        return self.fn(x)

    def adjoint(self, y: Array) -> Array:
        example = jax.ShapeDtypeStruct(self.domain(None), y.dtype)
        return jax.linear_transpose(lambda x: self.fn(x).astype(y.dtype), example)(y)[0]

    def domain(self, image: Shape | None) -> Shape:
        return as_shape(self.input_shape)

    def image(self, domain: Shape) -> Shape | None:
        return self.checked(Reader(), "the operator").image(domain)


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


@pytree
class Adjoint(Operator):
    """The adjoint of an operator on vectors."""

    of: Operator

    def apply(self, x: Array) -> Array:
        return self.of.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.of.apply(y)

    def domain(self, image: Shape | None) -> Shape | None:
        return self.of.image(self.of.domain(None) or image or ())

    def image(self, domain: Shape) -> Shape | None:
        return self.of.domain(domain)

    @property
    def stored(self) -> int:
        return self.of.stored

    def triplets(self) -> Triplets:
        rows, columns, values = self.of.triplets()
        return columns, rows, values

    def row_squares(self, weights: Array) -> Array:
        return self.of.column_squares(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.of.row_squares(weights)


@pytree
class OwnMetric(Operator):
    """A positive semidefinite Q, acting on a space whose inner product is <u, Q v>.

    There the adjoint of Q is the identity and <w, Q w> / 2 has gradient w. The dual of a quadratic
    program has such a block, and this form updates it without inverting Q.
    """

    Q: Operator

    def apply(self, x: Array) -> Array:
        return self.Q.apply(x)

    def adjoint(self, y: Array) -> Array:
        return y

    def domain(self, image: Shape | None) -> Shape | None:
        return image

    def image(self, domain: Shape) -> Shape:
        return domain

    def row_squares(self, weights: Array) -> Array:
        return self.Q.main_diagonal(weights)

    def column_squares(self, weights: Array) -> Array:
        return weights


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
