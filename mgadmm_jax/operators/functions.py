"""Linear maps that are given as functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ..base.pickling import HoldsFunctions
from ..base.pytrees import Array, Shape, pytree, static
from ..base.reader import Reader
from ..base.tracing import Pending
from ..interpreter.one_program import in_one_program
from .operator import Operator
from .structured import as_shape


@pytree
class MatrixFree(Operator):
    """A `Function` once read. Its callable is a leaf, so that what it captures becomes data."""

    fn: Any
    input_shape: Shape = static()
    output_shape: Shape = static()
    transposed: Any = None  # if the user has written it

    def apply(self, x: Array) -> Array:
        return self.fn(x)

    def adjoint(self, y: Array) -> Array:
        if self.transposed is not None:
            return self.transposed(y)
        return jax.linear_transpose(self.fn, jax.ShapeDtypeStruct(self.input_shape, y.dtype))(y)[0]

    def domain(self, image: Shape | None) -> Shape:
        return self.input_shape

    def image(self, domain: Shape) -> Shape | None:
        return self.output_shape if domain == self.input_shape else None


@pytree
class Function(HoldsFunctions, Operator):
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
        keeps_zero = in_one_program(lambda: self.fn(jnp.zeros(shape)) == 0)
        reader.require(
            self.fn(jnp.zeros(shape)) == 0 if keeps_zero is None else keeps_zero,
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
