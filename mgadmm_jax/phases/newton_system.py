"""The linear systems of polishing, and where they are affordable."""

import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from ..base.device import host_or_else
from ..base.pytrees import Array, pytree, static
from ..iteration.sparse_direct import SparseSystem
from ..operators.spectrum import dense_matrix
from ..problem.form import Form

# Beyond these sizes a dense Newton matrix would more than double the memory of a solve.
LARGEST_DENSE_ORDER = 2000
LARGEST_DENSE_DATA = 8_000_000
SPARSE_COST = 10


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

    sparse: bool = static()
    cost: int = static()  # of one Newton step, in iterations
    hessian: Array | None = None  # where it is constant and dense, once prepared

    @classmethod
    def of(cls, form: Form) -> "NewtonSystem | None":
        """None if the problem cannot be polished."""
        x, y = form.sides
        image = x.of_image.traits
        if not (len(x.shapes) == 1 and (y.is_bare or not y.shapes)):
            return None
        if not (image.diagonal and image.trusted and x.prox.polyhedral and y.prox.polyhedral):
            return None
        if x.sparse_blocks:
            return cls(True, SPARSE_COST)
        size, A = math.prod(x.shapes[0]), x.operators[0]
        if size > LARGEST_DENSE_ORDER or A.stored > LARGEST_DENSE_DATA:
            return None
        if A.distributed or x.smooth.distributed:
            return None  # Forming the matrix would send n^2 numbers between devices.
        return cls(False, max(5, size // 8))

    def prepared(self, form: Form) -> "NewtonSystem":
        """With what all steps have in common."""
        if self.sparse or not form.x.smooth.traits.quadratic:
            return self
        block = form.blocks(form.x)[0]
        return dataclasses.replace(self, hessian=dense_matrix(block.own_curvature, block.zeros))

    def solve(self, matrix: NewtonMatrix, gradient: Array, needed: Array) -> Array:
        chex.assert_equal_shape([matrix.x, matrix.entries, gradient])
        return _solve_member(self, matrix, gradient, needed)


# One member at a time, and only those that need it: a batch never holds many factorisations.
@sequential_vmap
def _solve_member(
    system: NewtonSystem, matrix: NewtonMatrix, gradient: Array, needed: Array
) -> Array:
    form, x = matrix.form, matrix.x

    def dense() -> Array:
        hessian = system.hessian
        if hessian is None:
            linear = jax.linearize(jax.grad(form.x.smooth.value), (x,))[1]
            hessian = dense_matrix(lambda d: linear((d,))[0], x)
        whole = hessian + form.x.operators[0].gram_matrix(matrix.rows, x)
        factor = jax.lax.linalg.cholesky(
            whole + jnp.diag(matrix.entries.ravel()), symmetrize_input=False
        )
        return jax.scipy.linalg.cho_solve((factor, True), gradient.ravel()).reshape(x.shape)

    def sparse() -> Array:
        def factorised() -> Array:
            entries = SparseSystem.of(form.blocks(form.x)[0], matrix.rows, matrix.entries)
            return entries.solve(gradient, jnp.ones((), x.dtype), refinements=2)

        return host_or_else(factorised, lambda: jnp.zeros_like(x))

    return jax.lax.cond(needed, sparse if system.sparse else dense, lambda: jnp.zeros_like(x))
