"""Problem (1) as the iteration sees it: two sides of the same kind, and c."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Blocks, Data, Shape, pytree, static
from ..operators.dual import OwnMetric
from ..operators.factorability import SparseWork
from ..operators.matrices import Dense, Sparse
from ..operators.operator import Operator
from ..operators.spectrum import dense_matrix
from ..operators.structured import Diagonal, Gram, Identity
from ..prox.term import ProxTerm, Zero
from ..smooth.placement import PerBlock
from ..smooth.quadratic import Quadratic
from ..smooth.term import SmoothTerm, Sum, Traits


@pytree
class SparseCurvature:
    """The known majorizer of a lone block, as square + factor' factor on flattened arrays."""

    square: Sparse
    factor: Sparse
    completes: bool = static()  # whether the Hessian seems to differ from it by a diagonal alone


@dataclasses.dataclass(frozen=True)
class Grid:
    """A transform that makes the subproblem of a lone block diagonal, or a bound on it."""

    shape: Shape
    periodic: bool  # the FFT, or else the DCT
    exact: bool


@pytree
class Side:
    """p(x_1) + f(x) with the operators A_1..A_s, or the same for y. It may have no block at all.

    f(x) = smooth(x) + of_image(A x). `guess` completes the majorizer where f does not know it.
    """

    operators: tuple[Operator, ...] = ()
    shapes: tuple[Shape, ...] = static(default=())
    prox: ProxTerm = Zero()
    smooth: SmoothTerm = Sum()
    of_image: Sum = Sum()
    guess: Blocks | None = None
    sparse_work: SparseWork | None = static(default=None)  # of a lone block's sparse factor
    sparse_curvature: SparseCurvature | None = None  # needed unless `smooth` is one `Quadratic`
    grid: Grid | None = static(default=None)
    # Whether only A has that structure, so that a diagonal bound stands in for the majorizer.
    bounds_curvature: bool = static(default=False)
    # Whether the callables in `smooth` have been probed, and seem to have diagonal Hessians.
    separable: bool = static(default=False)

    @property
    def traits(self) -> Traits:
        return self.smooth.traits & self.of_image.traits

    @property
    def is_slack(self) -> bool:
        """Whether the side is one block that enters the constraint entry by entry."""
        return len(self.operators) == 1 and self.operators[0].diagonal is not None

    @property
    def is_bare(self) -> bool:
        """Whether the side is a slack without a smooth term."""
        flat = self.traits.flat and not jax.tree.leaves((self.smooth, self.of_image))
        return self.is_slack and flat

    def images(self, blocks: Blocks) -> Blocks:
        return tuple(A.apply(x) for A, x in zip(self.operators, blocks, strict=True))

    def smooth_value(self, blocks: Blocks, image: Data) -> Data:
        if not blocks:
            return 0.0
        return self.smooth.value(blocks) + (
            self.of_image.value(image) if self.of_image.terms else 0
        )

    def gradients(self, blocks: Blocks, image: Data) -> tuple[Blocks, Data]:
        """The gradients of both parts of f. The second still lacks its product with A'."""
        own = jax.grad(self.smooth.value)(blocks) if blocks else ()
        return own, jax.grad(self.of_image.value)(image) if self.of_image.terms else 0.0

    def majorize(self, direction: Blocks) -> Blocks:
        """The majorizer of `smooth`, with the guess, applied to a direction."""
        known = self.smooth.majorize(direction)
        if self.guess is None:
            return known
        return tuple(k + g * d for k, g, d in zip(known, self.guess, direction, strict=True))


def side(*blocks: tuple[Operator, Shape, SmoothTerm | None], **rest: Data) -> Side:
    """A side from each block's operator, shape and own smooth term."""
    operators, shapes, terms = zip(*blocks, strict=True)
    return Side(operators, shapes, smooth=PerBlock(tuple(t or Sum() for t in terms)), **rest)


def slack(prox: ProxTerm, like: Array, sign: int = 1) -> Side:
    """A side of one block that enters the constraint as it is, or negated."""
    return side((Identity(sign), like.shape, None), prox=prox)


def quadratic_dual_block(Q: Operator, like: Array) -> tuple[Operator, Shape, SmoothTerm]:
    """The block w of a quadratic program's dual, which costs <w, Q w> / 2 and enters as Q w."""
    one = jnp.ones((), like.dtype)
    return OwnMetric(Q), like.shape, Quadratic(Diagonal(one), 0 * one)


@pytree
class Form:
    """An instance of (1), with what its model knows of it."""

    x: Side
    y: Side
    c: Array
    sigma: Data = None  # a good first penalty
    sigma_grows: bool = static(default=False)  # whether that is too small to stay
    # Whether this is (93) or a stack of it, without equations, and scaled
    # so that Z has a unit diagonal.
    unit_log_det: bool = static(default=False)
    always_solvable: bool = static(default=False)
    bounded: bool = static(default=False)  # whether the objective is known to be, where feasible
    # False if a smooth term is undefined at points that acceleration may extrapolate to.
    extrapolates: bool = static(default=True)
    equations_move: bool = static(default=False)  # whether traced bounds say which rows are such
    dual_rank: float = static(default=math.inf)  # that some optimal PSD multiplier does not exceed
    # Iterations between checks, if fewer than the device's: an iteration costs far more than one.
    check_every: int | None = static(default=None)

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.x, self.y

    def ray_like(self, point: Any) -> Any:
        """The parts of (x, y, z) along which a ray can lie, or None if there can be no ray."""
        if self.always_solvable:
            return None
        return ((), (), point[2]) if self.bounded else point

    def zeros(self, side: Side) -> Blocks:
        return tuple(jnp.zeros(shape, self.c.dtype) for shape in side.shapes)

    def blocks(self, side: Side) -> list["Block"]:
        return [Block(self, side, index) for index in range(len(side.shapes))]


@dataclasses.dataclass(frozen=True)
class Block:
    """One block of a side, with the diagonal blocks of the operators that its subproblem sees."""

    form: Form
    side: Side
    index: int

    @property
    def operator(self) -> Operator:
        return self.side.operators[self.index]

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.side.shapes[self.index], self.form.c.dtype)

    @property
    def prox(self) -> ProxTerm:
        return self.side.prox if self.index == 0 else Zero()

    @property
    def smooth(self) -> SmoothTerm:
        """The smallest known part of the smooth term that holds all that acts on this block."""
        whole = self.side.smooth
        return whole.terms[self.index] if isinstance(whole, PerBlock) else whole

    @property
    def is_flat(self) -> bool:
        """Whether `own_curvature` is zero."""
        return self.smooth.traits.flat and self.side.guess is None

    @property
    def is_curved(self) -> bool:
        """Whether the block has curvature that can be weighed against the constraint's."""
        curved = not self.is_flat or bool(self.side.of_image.terms)
        return curved and not isinstance(self.operator, OwnMetric)

    @property
    def is_diagonal(self) -> bool:
        """Whether the subproblem's Hessian is diagonal."""
        traits = self.smooth.traits & self.side.of_image.traits
        return traits.diagonal and (self.operator.orthogonal or self.form.c.size == 0)

    def own_curvature(self, direction: Array) -> Array:
        """The majorizer, without the part that acts through A."""
        blocks = list(self.form.zeros(self.side))
        blocks[self.index] = direction
        return self.side.majorize(tuple(blocks))[self.index]

    def curvature(self, direction: Array) -> Array:
        """The majorizer of (7)."""
        own = self.own_curvature(direction)
        if not self.side.of_image.terms:
            return own
        image = self.side.of_image.majorize(self.operator.apply(direction))
        return own + self.operator.adjoint(image)

    def coupling(self, direction: Array, weights: Data) -> Array:
        """A' W A, which is the paper's A A* with a penalty for each row."""
        return self.operator.adjoint(weights * self.operator.apply(direction))

    @property
    def stored_curvature(self) -> Array | None:
        """`own_curvature` as a dense matrix, if the data holds that."""
        Q = self.smooth.Q if isinstance(self.smooth, Quadratic) else None
        return Q.matrix if isinstance(Q, Dense) and Q.shape[0] == self.zeros.size else None

    @property
    def has_stated_hessian(self) -> bool:
        """Whether the data gives the Hessian as it is, and not as F'F, which hides digits."""
        return isinstance(self.smooth, Quadratic) and not isinstance(self.smooth.Q, Gram)

    def own_curvature_matrix(self) -> Array:
        stored = self.stored_curvature
        return dense_matrix(self.own_curvature, self.zeros) if stored is None else stored

    def own_curvature_diagonal(self) -> Array:
        known = self.side.smooth.majorizer_diagonal(self.form.zeros(self.side))[self.index]
        return known if self.side.guess is None else known + self.side.guess[self.index]

    def image_curvature_diagonal(self) -> Array:
        return self.side.of_image.majorizer_diagonal(jnp.zeros_like(self.form.c))

    def curvature_diagonal(self) -> Array:
        """The diagonal of the majorizer, which may be a scalar."""
        if self.is_flat and not self.side.of_image.terms:
            return jnp.zeros((), self.form.c.dtype)
        own = self.own_curvature_diagonal()
        if not self.side.of_image.terms:
            return own
        return own + self.operator.column_squares(self.image_curvature_diagonal())

    def coupling_diagonal(self, weights: Data) -> Array:
        """The diagonal of A' W A, which may be a scalar."""
        if self.operator.diagonal is not None:
            return self.operator.column_squares(weights)
        return self.operator.column_squares(weights * jnp.ones_like(self.form.c))
