"""The linear systems of polishing, and where they are affordable."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from ..base.batching import any_member
from ..base.device import Profile, host_or_else
from ..base.pytrees import Array, Data, plus_diagonal, pytree, ratio, static
from ..iteration.sparse_direct import SparseSystem
from ..operators.krylov import conjugate_gradients
from ..operators.matrices import Dense, Sparse
from ..operators.operator import Operator
from ..operators.spectrum import LinearMap, dense_matrix
from ..problem.form import Form, Side

# Beyond this size a dense Newton matrix would more than double the memory of a solve.
LARGEST_DENSE_DATA = 8_000_000
SPARSE_COST = 10
ITERATIVE_COST = 10
# The relative residuals of conjugate gradients, for a finisher and for a derivative.
ROUGH = 0.05
FINE = 1e-8
KERNELS_PER_ITERATION = 25
SPARE_SLOTS = 3
FULL_CHUNK_ORDER = 300
SMALLEST_CHUNK = 8


@pytree
class NewtonMatrix:
    """The Hessian of f at x, plus A' diag(rows) A + diag(entries)."""

    form: Form
    x: Array
    rows: Array
    entries: Array


@pytree
class NewtonSystem:
    """A way to solve systems with a `NewtonMatrix`."""

    kind: str = static()  # "dense", "sparse", or "iterative" where there is no host factor
    cost: int = static()  # of one Newton step, in iterations
    hessian: Array | None = None  # where it is constant and dense, once prepared

    dense = property(lambda self: self.kind == "dense")
    sparse = property(lambda self: self.kind == "sparse")

    @classmethod
    def of(cls, form: Form, profile: Profile, certain: bool = False) -> "NewtonSystem | None":
        """None if the problem cannot be polished. If `certain`, a probed Hessian will not do."""
        x, y = form.sides
        image = x.of_image.traits
        if not (len(x.shapes) == 1 and (y.is_bare or not y.shapes)):
            return None
        if not (image.diagonal and image.trusted and x.prox.polyhedral and y.prox.polyhedral):
            return None
        probed = x.sparse_curvature is not None and x.sparse_curvature.completes
        sparse = x.sparse_blocks and not x.bounds_curvature and profile.host_factor
        if sparse and (x.traits.quadratic or (probed and (x.traits.trusted or not certain))):
            return cls("sparse", SPARSE_COST)
        size, A = math.prod(x.shapes[0]), x.operators[0]
        if A.distributed or x.smooth.distributed:
            return None  # Forming the matrix would send n^2 numbers between devices.
        if size <= profile.newton_up_to_order and A.stored <= LARGEST_DENSE_DATA:
            return cls("dense", max(5, _dense_cost(size, A, profile)))
        matrix_free = isinstance(A, Sparse) and x.traits.quadratic and not profile.host_factor
        return cls("iterative", ITERATIVE_COST) if matrix_free else None

    def limiting(self, profile: Profile, form: Form) -> Profile:
        """The profile with chunks small enough to hold a dense factor for each member."""
        share = 1 if not self.dense else (FULL_CHUNK_ORDER / math.prod(form.x.shapes[0])) ** 2
        chunk = max(int(share * profile.chunk), SMALLEST_CHUNK)
        return dataclasses.replace(profile, chunk=min(chunk, profile.chunk))

    def prepared(self, form: Form) -> "NewtonSystem":
        """With what all steps have in common."""
        if self.hessian is not None or not self.dense or not form.x.smooth.traits.quadratic:
            return self
        block = form.blocks(form.x)[0]
        return dataclasses.replace(self, hessian=block.own_curvature_matrix())

    def inverse(self, matrix: NewtonMatrix) -> LinearMap:
        """Factorise once, for any number of solves. They give NaN if that has failed."""
        chex.assert_equal_shape([matrix.x, matrix.entries])
        if self.dense:
            return self._dense_inverse(matrix)
        return _sparse_inverse(matrix) if self.sparse else _iterative_inverse(matrix, ROUGH)

    def saddle_inverse(self, matrix: NewtonMatrix) -> Callable[[Array, Array], tuple[Array, Array]]:
        """(g, h) -> (d, A d), where the matrix times d is g + A'h. h is zero where `rows` is.

        A sparse factor never forms A'h, whose large entries would drown g.
        """
        A, inverse, roots = matrix.form.x.operators[0], self.inverse(matrix), jnp.sqrt(matrix.rows)

        def solve(g: Array, h: Array) -> tuple[Array, Array]:
            if not self.sparse:
                d = inverse(g + A.adjoint(h))
                return d, A.apply(d)
            shift = ratio(h, roots)
            d, w = jnp.split(inverse(jnp.concatenate([g.ravel(), shift.ravel()])), [g.size])
            d = d.reshape(g.shape)
            return d, ratio(w.reshape(h.shape) + shift, roots, A.apply(d))

        return solve

    def _dense_inverse(self, matrix: NewtonMatrix) -> LinearMap:
        form, x, hessian = matrix.form, matrix.x, self.prepared(matrix.form).hessian
        if hessian is None:
            linear = jax.linearize(jax.grad(form.x.smooth.value), (x,))[1]
            hessian = dense_matrix(lambda d: linear((d,))[0], x)
        whole = hessian + _gram(form.x.operators[0], matrix.rows, x)
        whole = plus_diagonal(whole, matrix.entries.ravel())
        # LAPACK wants columns first, and the transpose of a symmetric matrix gives that for free.
        lower = jax.lax.linalg.cholesky(whole.T, symmetrize_input=False)
        return lambda v: jax.scipy.linalg.cho_solve((lower, True), v.ravel()).reshape(x.shape)


def _dense_cost(size: int, A: Operator, profile: Profile) -> int:
    if not profile.round_trips:
        return size // 8
    step = profile.factorisation * size**3 + profile.multiplication * A.stored * size
    return int(step / (KERNELS_PER_ITERATION * profile.launch))


def _gram(A: Operator, rows: Array, x: Array) -> Array:
    """A' diag(rows) A. Of many rows few are active, as a rule, and only those are multiplied."""
    slots = x.size + SPARE_SLOTS
    if not (isinstance(A, Dense) and x.ndim == 1 and len(rows) > 2 * slots):
        return A.gram_matrix(rows, x)
    counts = jnp.cumsum(rows != 0, dtype=np.int32)

    def of_active() -> Array:
        chosen = jnp.searchsorted(
            counts, np.arange(1, slots + 1, dtype=np.int32), method="scan_unrolled"
        )
        weights = rows.at[chosen].get(mode="fill", fill_value=0)
        return Dense(jnp.take(A.matrix, chosen, axis=0, mode="clip")).gram_matrix(weights, x)

    return jax.lax.cond(any_member(counts[-1] > slots), lambda: A.gram_matrix(rows, x), of_active)


def _sparse_inverse(matrix: NewtonMatrix) -> LinearMap:
    block, one = matrix.form.blocks(matrix.form.x)[0], jnp.ones((), matrix.x.dtype)
    side, entries = block.side, matrix.entries
    if not side.traits.quadratic:  # The Hessian is the known majorizer plus a diagonal.
        ones = jnp.ones_like(entries)
        entries += hessian_times(side, matrix.x, ones) - side.smooth.majorize((ones,))[0]
    system = SparseSystem.of(block, matrix.rows, entries)

    def elsewhere(v: Array) -> Array:
        """Only a derivative gets here, whose route is chosen before its device is known."""
        return _iterative_inverse(matrix, FINE)(v) if v.shape == entries.shape else v * jnp.nan

    def solve(_: Any, v: Array) -> Array:
        return host_or_else(lambda: system.solve(v, one, refinements=2), lambda: elsewhere(v))

    # Stating that this is a symmetric solve lets JAX transpose the callback.
    return lambda v: jax.lax.custom_linear_solve(lambda d: d, v, solve, symmetric=True)


def _iterative_inverse(matrix: NewtonMatrix, tolerance: float) -> LinearMap:
    block = matrix.form.blocks(matrix.form.x)[0]

    def times(d: Array) -> Array:
        bend = hessian_times(block.side, matrix.x, d)
        return bend + block.coupling(d, matrix.rows) + matrix.entries * d

    diagonal = block.own_curvature_diagonal() + block.coupling_diagonal(matrix.rows)
    return lambda v: conjugate_gradients(times, v, diagonal + matrix.entries, tolerance)


def hessian_times(side: Side, x: Array, direction: Array) -> Array:
    """The product with the Hessian of f, without what f has of A x."""
    if side.smooth.traits.quadratic:
        return side.smooth.majorize((direction,))[0]
    return jax.jvp(jax.grad(side.smooth.value), ((x,),), ((direction,),))[1][0]


def image_curvature(side: Side, image: Array) -> Data:
    """The Hessian of what f has of A x, which is diagonal wherever there is a `NewtonSystem`."""
    if not side.of_image.terms:
        return 0.0
    return jax.jvp(jax.grad(side.of_image.value), (image,), (jnp.ones_like(image),))[1]
