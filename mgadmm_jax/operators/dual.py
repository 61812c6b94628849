"""The operators that a dual problem needs."""

from ..base.pytrees import Array, Shape, pytree
from .operator import Operator, SelfAdjoint, Triplets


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

    def triplets(self) -> Triplets:
        rows, columns, values = self.of.triplets()
        return columns, rows, values

    def row_squares(self, weights: Array) -> Array:
        return self.of.column_squares(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.of.row_squares(weights)


@pytree
class OwnMetric(SelfAdjoint):
    """A positive semidefinite Q, acting on a space whose inner product is <u, Q v>.

    There the adjoint of Q is the identity and <w, Q w> / 2 has gradient w. The dual of a quadratic
    program has such a block, and this form updates it without inverting Q.
    """

    Q: Operator

    def apply(self, x: Array) -> Array:
        return self.Q.apply(x)

    def adjoint(self, y: Array) -> Array:
        return y

    def row_squares(self, weights: Array) -> Array:
        return self.Q.main_diagonal(weights)

    def column_squares(self, weights: Array) -> Array:
        return weights
