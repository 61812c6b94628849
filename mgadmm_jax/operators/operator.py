"""What the solver asks of a linear map."""

import abc
import math

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, Shape, inner, is_leaf, nodes_of
from ..base.reader import Reader
from .spectrum import dense_matrix, eigenvalue_bound, probe

Triplets = tuple[Data, Data, Data]


class MadeOfMaps:
    """An operator or a smooth term, whose data is by default that of the ones inside it."""

    @property
    def stored(self) -> int:
        """How many numbers a product reads, or one with the majorizer. Zero if that is unknown."""
        return sum(part.stored for part in self._inner_maps())

    @property
    def distributed(self) -> bool:
        """Whether the data may be spread over several devices."""
        return any(part.distributed for part in self._inner_maps())

    def _inner_maps(self) -> list["MadeOfMaps"]:
        fields = jax.tree.leaves(self, is_leaf=lambda node: node is not self)
        return [] if is_leaf(self) else nodes_of(fields, MadeOfMaps)


class Operator(MadeOfMaps, abc.ABC):
    """A linear map between arrays. Only `apply`, `adjoint` and the shapes are required."""

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """A x."""

    @abc.abstractmethod
    def adjoint(self, y: Array) -> Array:
        """A'y."""

    @abc.abstractmethod
    def domain(self, image: Shape | None) -> Shape | None:
        """The shape of x, given that of A x where it is known."""

    @abc.abstractmethod
    def image(self, domain: Shape) -> Shape | None:
        """The shape of A x, or None if x cannot have this shape."""

    def checked(self, reader: Reader, name: str) -> "Operator":
        """This operator with its data read."""
        return self

    def norm_bound(self, shape: Shape | None = None) -> Array:
        """An upper bound on the spectral norm, for x of this shape."""
        like = jnp.zeros(shape or self.domain(None) or ())
        like = self.adjoint(self.apply(like))
        return jnp.sqrt(eigenvalue_bound(lambda x: self.adjoint(self.apply(x)), like))

    @property
    def diagonal(self) -> Data:
        """The entries, if the map multiplies elementwise; otherwise None."""
        return None

    @property
    def orthogonal(self) -> bool:
        """Whether no two columns share a row, so that A' W A is diagonal."""
        return self.diagonal is not None

    def as_array(self) -> Array | None:
        """The matrix, if it is stored densely."""
        return None

    def triplets(self) -> Triplets:
        """Rows, columns and values of the matrix, for a sparse factorisation."""
        raise TypeError(f"a {type(self).__name__} operator has no sparse form")

    def row_squares(self, weights: Array) -> Array:
        """sum_j A_ij^2 weights_j. Without access to entries, each row gets the average."""
        sample = self.apply(jnp.sqrt(weights) * probe(weights))
        return jnp.full_like(sample, inner(sample, sample) / max(sample.size, 1))

    def column_squares(self, weights: Array) -> Array:
        """sum_i A_ij^2 weights_i. Without access to entries, each column gets the average."""
        sample = self.adjoint(jnp.sqrt(weights) * probe(weights))
        return jnp.full_like(sample, inner(sample, sample) / max(sample.size, 1))

    def main_diagonal(self, like: Array) -> Array:
        """The diagonal of a self-adjoint map. Without access to entries, its average."""
        sample = probe(like)
        return jnp.full_like(like, inner(sample, self.apply(sample)) / math.prod(like.shape))

    def gram_matrix(self, weights: Array, like: Array) -> Array:
        """A' diag(weights) A as a dense matrix on flattened x."""
        return dense_matrix(lambda x: self.adjoint(weights * self.apply(x)), like)


class SelfAdjoint(Operator):
    """A self-adjoint map. By default it acts on arrays of any shape."""

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def domain(self, image: Shape | None) -> Shape | None:
        return image

    def image(self, domain: Shape) -> Shape | None:
        return domain


class AroundOperator(Operator):
    """A map with the shapes of the `operator` that it holds."""

    operator: Operator

    def domain(self, image: Shape | None) -> Shape | None:
        return self.operator.domain(image)

    def image(self, domain: Shape) -> Shape | None:
        return self.operator.image(domain)
