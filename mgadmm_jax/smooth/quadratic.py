"""Linear and quadratic terms."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..base.arrays import data_shape
from ..base.pytrees import Array, Data, Shape, full_precision, inner, pytree
from ..base.reader import Reader
from ..base.tangents import nonzero_tangents, partial_jvp
from ..operators.operator import Operator
from ..operators.semidefinite import read_semidefinite
from ..operators.structured import as_operator
from .term import SmoothTerm, Traits


@pytree
class Linear(SmoothTerm):
    """<q, x>, with q of the shape of x.

    >>> float(Linear([1.0, 2.0])([3.0, 1.0]))
    5.0
    """

    q: Data
    traits = Traits()

    def variable_shape(self) -> Shape | None:
        return data_shape(self.q) or None

    def checked(self, reader: Reader, name: str, layout: Any) -> "Linear":
        return Linear(reader.array(f"{name}.q", self.q, layout, broadcast=True))

    def value(self, x: Array) -> Array:
        return inner(self.q, x)

    def recession(self, direction: Array) -> tuple[Data, Array]:
        return inner(self.q, direction), jnp.zeros_like(direction)


@pytree
class Quadratic(SmoothTerm):
    """<x, Q x> / 2 + <q, x>. `Q` is a positive semidefinite (n, n) matrix, scalar or operator.

    The majorizer is Q.

    >>> float(Quadratic([[2.0, 0.0], [0.0, 0.0]], [0.0, 1.0])([3.0, 1.0]))
    10.0
    """

    Q: Data
    q: Data = None

    def variable_shape(self) -> Shape | None:
        return as_operator(self.Q).domain(None if self.q is None else data_shape(self.q) or None)

    def checked(self, reader: Reader, name: str, layout: Any) -> "Quadratic":
        q = reader.array(f"{name}.q", 0.0 if self.q is None else self.q, layout, broadcast=True)
        return Quadratic(read_semidefinite(reader, f"{name}.Q", self.Q, layout), q)

    @property
    def traits(self) -> Traits:
        return Traits(flat=False, diagonal=self.Q.diagonal is not None)

    def value(self, x: Array) -> Array:
        return _half_form(self.Q, x) + inner(self.q, x)

    def majorize(self, direction: Array) -> Array:
        return self.Q.apply(direction)

    def majorizer_diagonal(self, like: Array) -> Array:
        return self.Q.main_diagonal(like)

    def recession(self, direction: Array) -> tuple[Data, Array]:
        return inner(self.q, direction), self.Q.apply(direction)


@jax.custom_jvp
def _half_form(Q: Operator, x: Array) -> Array:
    return inner(x, Q.apply(x)) / 2


@full_precision
def _using_symmetry(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Lets `jax.grad` make one product with Q, where it would otherwise make two."""
    Q, x = primals
    image = Q.apply(x)
    slope = jnp.zeros((), x.dtype)
    if not isinstance(tangents[1], SymbolicZero):
        slope = inner(image, tangents[1])
    if changes := nonzero_tangents(tangents[0]):
        slope += partial_jvp(lambda varied: inner(x, varied.apply(x)) / 2, Q, changes)
    return inner(x, image) / 2, slope


_half_form.defjvp(_using_symmetry, symbolic_zeros=True)
