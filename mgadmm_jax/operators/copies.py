"""An array that enters several constraints, entry by entry."""

import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, pytree
from .operator import Operator


@pytree
class Copies(Operator):
    """x -> the stack of factors[k] * x."""

    factors: Data
    orthogonal = True

    def apply(self, x: Array) -> Array:
        return self.factors * x

    def adjoint(self, y: Array) -> Array:
        return sum(self.factors * y)  # type: ignore[return-value]

    def domain(self, image: Shape | None) -> Shape:
        return self.factors.shape[1:]

    def image(self, domain: Shape) -> Shape:
        return self.factors.shape

    def row_squares(self, weights: Array) -> Array:
        return self.factors**2 * weights

    def column_squares(self, weights: Array) -> Array:
        return jnp.sum(self.row_squares(weights), axis=0)
