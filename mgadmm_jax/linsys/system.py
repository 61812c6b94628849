"""A linear system with H + A'WA, and the interface of its solvers."""

import abc
import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from ..base.pytrees import Array, Data, epsilon
from ..operators.operator import Operator, Triplets
from ..operators.spectrum import LinearMap, dense_matrix
from ..operators.structured import Diagonal
from ..problem.form import Block, SparseCurvature
from ..prox.curvature import Curvature
from ..smooth.quadratic import Quadratic


def ridge_share(like: Array) -> float:
    """The share of its diagonal that is added to a singular subproblem, as a proximal term."""
    return epsilon(like) ** 0.42


def on_diagonal(values: Array, start: int = 0) -> Triplets:
    """The entries of a diagonal block that begins in this row."""
    index = start + jnp.arange(values.size, dtype=jnp.int32)
    return index, index, values.ravel()


class Hessian(abc.ABC):
    """The H of a system, in whichever form a solver asks for."""

    block: Block  # whose smooth term it belongs to
    is_zero = False
    has_exact_entries = True
    point: Array | None = None  # at which it is taken; None for a majorizer

    @abc.abstractmethod
    def apply(self, direction: Array) -> Array:
        """H times a direction."""

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """The diagonal of H, or an estimate of it."""

    def matrix(self) -> Array:
        return dense_matrix(self.apply, self.block.zeros)

    def entries(self) -> tuple[list[Triplets], Operator | None]:
        """Sparse matrices that add up to H - G'G, and G."""
        known: SparseCurvature | None = self.block.side.sparse_curvature
        if known is not None:
            return [known.square.triplets()], known.factor
        smooth, zeros = self.block.smooth, self.block.zeros
        if not isinstance(smooth, Quadratic):
            return [], None
        entries = smooth.Q.diagonal
        return [smooth.Q.triplets() if entries is None else on_diagonal(entries + zeros)], None

    def unstructured(self) -> Array | None:
        """A diagonal that stands for the part of H that the side's sparse or grid form lacks."""
        return None


@dataclasses.dataclass(frozen=True)
class Majorizer(Hessian):
    """The majorizer of (7), which is the H of an x-step. S is the user's own proximal term."""

    block: Block
    estimate: Data = None  # of the diagonal
    rest: Array | None = None
    S: Operator | None = None
    dense: Array | None = None  # the matrix, if it is at hand

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return self.S is None and self.block.is_flat and not self.block.side.of_image.terms

    def apply(self, direction: Array) -> Array:
        own = self.block.curvature(direction)
        return own if self.S is None else own + self.S.apply(direction)

    def diagonal(self) -> Array:
        return self.estimate

    def matrix(self) -> Array:
        if self.dense is not None:
            return self.dense
        if self.S is None and not self.block.side.of_image.terms:
            return self.block.own_curvature_matrix()
        return super().matrix()

    def unstructured(self) -> Array | None:
        return self.rest


@dataclasses.dataclass(frozen=True)
class System:
    """H + A'WA + diag(ridge), on arrays of the shape of the Hessian's block."""

    hessian: Hessian
    A: Operator
    weights: Curvature  # the entries of W
    ridge: Data
    product: LinearMap | None = None  # with W, unless that is diagonal
    gram: Callable[[], Array | None] = lambda: None  # A'WA, if there is a quick way to it

    @classmethod
    def with_diagonal(cls, hessian: Hessian, weights: Data, ridge: Data = 0.0) -> "System":
        """The system for the constraint of the Hessian's block, with a weight for each row."""
        block = hessian.block
        return cls(hessian, block.operator, Curvature(weights * jnp.ones_like(block.form.c)), ridge)

    @property
    def zeros(self) -> Array:
        return self.hessian.block.zeros

    def weighted(self, rows: Array) -> Array:
        return (self.product or Diagonal(self.weights.diagonal).apply)(rows)

    def coupling(self, direction: Array) -> Array:
        """The product with A'WA."""
        return self.A.adjoint(self.weighted(self.A.apply(direction)))

    def apply(self, direction: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        coupled = self.coupling(direction) + self.ridge * direction
        return scale * self.hessian.apply(direction) + sigma * coupled

    def coupling_diagonal(self) -> Array:
        """The diagonal of A'WA, as if W were diagonal."""
        return self.A.column_squares(self.weights.main_diagonal())


class Factor(abc.ABC):
    """What a solver keeps of a system: a pytree of arrays, which a plan or a loop may hold."""

    @abc.abstractmethod
    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        """The solution for scale H + sigma (A'WA + ridge). NaN if the factor has failed."""

    def solve_saddle(self, system: System, g: Array, h: Array) -> tuple[Array, Array]:
        """d and A d, for the right-hand side g + A'h. h is zero where the diagonal W is."""
        d = self.solve(system, g + system.A.adjoint(h))
        return d, system.A.apply(d)


class LinearSolver(abc.ABC):
    """A way to solve such systems. It is all structure, and is chosen once in `choice.py`."""

    @abc.abstractmethod
    def factorise(self, system: System) -> Factor:
        """The factor of a system, which serves any number of solves."""
