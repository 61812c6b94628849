"""A dense factor in the smaller dimension, for a matrix that is a diagonal plus few rows.

H + A'WA + ridge is D + R'R, where R has the weighted rows of A and of each loss of F x. Rows of
one entry go into D. By Woodbury's identity, only I + R D^-1 R' has to be factorised. A row whose
weight is zero drops out of it, with no change of shape.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, Data, pytree, ratio, static, total
from ..operators.matrices import Sparse
from ..operators.operator import Operator
from ..operators.spectrum import dense_matrix
from ..operators.stacked import Stack, Window, extracted
from ..operators.structured import Identity
from ..problem.structure import row_blocks
from ..smooth.likelihoods import Multinomial
from ..smooth.losses import Loss
from ..smooth.parts import rows_of, summands_of
from ..smooth.term import SmoothTerm
from .dense import Cholesky, cholesky
from .system import Factor, Hessian, LinearSolver, System


@pytree
class RowSolver(LinearSolver):
    """Woodbury's identity loses digits where D is tiny, which refinement wins back."""

    refinements: int = static(default=0)

    def factorise(self, system: System) -> "RowFactor":
        blocks = _blocks(system, system.weights.main_diagonal())
        short = (K.column_squares(weights) for K, weights in blocks if K.orthogonal)
        diagonal = total([(system.zeros + system.ridge).ravel(), *short])
        R, roots = _long_rows(system, blocks)
        roots, matrices = jnp.sqrt(roots), [K.as_array() for K in R.parts]
        if len(R.parts) == 1 and isinstance(lone := R.parts[0], Sparse):
            gram = lone.transposed().gram_matrix(1 / diagonal, roots)
        elif any(matrix is None for matrix in matrices):
            gram = dense_matrix(lambda w: R.apply(R.adjoint(w) / diagonal), roots)
        else:
            scaled = jnp.concatenate(matrices) * jax.lax.rsqrt(diagonal)  # type: ignore[arg-type]
            gram = jnp.tensordot(scaled, scaled, (1, 1))
        small = cholesky(roots[:, None] * gram * roots + jnp.eye(R.rows, dtype=gram.dtype), 0)
        return RowFactor(diagonal, roots, small, self.refinements)


@pytree
class RowFactor(Factor):
    """D, the roots of the rows' weights, and the small factor. It takes no scale or sigma."""

    diagonal: Array
    roots: Array
    small: Cholesky
    refinements: int = static()

    def solve(self, system: System, right: Array, scale: Data = 1.0, sigma: Data = 1.0) -> Array:
        return self._saddle(system, right.ravel(), 0 * self.roots)[0].reshape(right.shape)

    def solve_saddle(self, system: System, g: Array, h: Array) -> tuple[Array, Array]:
        """d and A d without forming A'h, whose large entries would drown g."""
        blocks = list(row_blocks(system.A, h))
        g += total([0.0, *(K.adjoint(own) for K, own in blocks if K.orthogonal)])
        shift = _long_rows(system, blocks)[1]  # The rows of A come first.
        shift = ratio(jnp.pad(shift, (0, self.roots.size - shift.size)), self.roots)
        d, w = self._saddle(system, g, shift)
        found, images, start = ratio(w + shift, self.roots), [], 0
        for K, own in blocks:
            image = K.apply(d)
            if not K.orthogonal:
                place, start = slice(start, start + own.size), start + own.size
                image = jnp.where(self.roots[place] > 0, found[place], image)
            images.append(image)
        return d, jnp.concatenate(images)

    def _saddle(self, system: System, g: Array, shift: Array) -> tuple[Array, Array]:
        """The d and w with D d + R'w = g and R d - w = shift."""
        D, roots, small = self.diagonal, self.roots, self.small
        R = _long_rows(system, _blocks(system, system.weights.diagonal))[0]

        def correct(_: int, at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            d, w, left = at  # `left` is what is left of g
            dw = small.solve(system, roots * R.apply(d + left / D) - w - shift)
            d, w = d + (left - R.adjoint(roots * dw)) / D, w + dw
            return d, w, g - D * d - R.adjoint(roots * w)

        start = jnp.zeros_like(g), jnp.zeros_like(shift), g
        if not self.refinements:
            return correct(0, start)[:2]
        return jax.lax.fori_loop(0, 1 + self.refinements, correct, start)[:2]


def has_exact_rows(system: System) -> bool:
    """Whether the factor is that of the system. Otherwise it lacks what couples some rows."""
    block = system.hessian.block
    terms = (term for term, *_ in summands_of(block.smooth, block.zeros.shape))
    return system.product is None and not any(isinstance(term, Multinomial) for term in terms)


def _blocks(system: System, weights: Array) -> list[tuple[Operator, Array]]:
    """Maps K of the flattened variable and weights w, such that the K' diag(w) K add up."""
    shape, size = system.zeros.shape, system.zeros.size
    maps = [(system.A, weights, 0, shape), *_hessian_rows(system.hessian)]
    return [
        (Window.on(K, start, shape, size), own.ravel())
        for whole, weights, start, shape in maps
        for K, own in row_blocks(whole, weights)
    ]


def _long_rows(system: System, blocks: list[tuple[Operator, Array]]) -> tuple[Stack, Array]:
    """The blocks that are no diagonals, as one operator, and their numbers."""
    long = [(K, own) for K, own in blocks if not K.orthogonal]
    R = Stack(tuple(K for K, _ in long), tuple(own.size for _, own in long), system.zeros.size)
    return R, jnp.concatenate([jnp.zeros(0, system.zeros.dtype), *(own for _, own in long)])


def _hessian_rows(hessian: Hessian) -> Iterator[tuple[Operator, Array, int, tuple]]:
    """For each term of f, its F and the weights, with the start and the shape of its variable."""
    zeros = hessian.block.zeros
    for term, shape, weight, start in summands_of(hessian.block.smooth, zeros.shape):
        if not term.traits.flat:
            F, point = rows_of(term) or Identity(), hessian.point
            x = jnp.zeros(shape, zeros.dtype) if point is None else extracted(point, start, shape)
            own = _row_weights(term, x, is_bound=point is None)
            yield F, weight * own * jnp.ones(F.image(shape), zeros.dtype), start, shape


def _row_weights(term: SmoothTerm, x: Array, is_bound: bool) -> Data:
    """The second derivative along each row of the term's F, or along each entry of x."""
    if isinstance(term, Loss) and is_bound:
        return term.weighted(term.curvature_bound)
    if isinstance(term, Loss):
        return term.weighted(term.second_derivative(term.predictor(term.F.apply(x))))
    if rows_of(term) is not None:
        return 1.0
    if is_bound or term.traits.quadratic:
        return term.majorize(jnp.ones_like(x))
    return jnp.maximum(jax.jvp(jax.grad(term.value), (x,), (jnp.ones_like(x),))[1], 0)
