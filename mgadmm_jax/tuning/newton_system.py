"""The linear systems of polishing, and where they are affordable."""

import math

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from ..base.pytrees import Array, pytree, static
from ..iteration.sparse_direct import SparseSystem
from ..operators.spectrum import dense_matrix
from ..problem.form import Form

# Beyond these sizes a dense Newton matrix would more than double the memory of a solve.
LARGEST_DENSE_ORDER = 2000
LARGEST_DENSE_DATA = 8_000_000
SPARSE_COST = 10


@pytree
class NewtonSystem:
    """Solves (Hessian of f + A' diag(rows) A + diag(entries)) d = gradient."""

    hessian: Array | None  # where it is constant and dense
    sparse: bool = static()
    cost: int = static()  # of one Newton step, in iterations

    @classmethod
    def of(cls, form: Form) -> "NewtonSystem | None":
        """None if the problem cannot be polished."""
        x, y = form.sides
        image = x.of_image.traits
        slack = not y.shapes or (y.is_slack and y.traits.flat and _is_zero(y.smooth))
        if not (len(x.shapes) == 1 and slack and image.diagonal and image.trusted):
            return None
        if not (x.prox.polyhedral and y.prox.polyhedral):
            return None
        if x.sparse_blocks:
            return cls(None, True, SPARSE_COST)
        size, A = math.prod(x.shapes[0]), x.operators[0]
        if size > LARGEST_DENSE_ORDER or A.stored > LARGEST_DENSE_DATA:
            return None
        if A.distributed or x.smooth.distributed:
            return None  # Forming the matrix would send n^2 numbers between devices.
        block = form.blocks(x)[0]
        hessian = (
            dense_matrix(block.own_curvature, block.zeros) if x.smooth.traits.quadratic else None
        )
        return cls(hessian, False, max(5, size // 8))

    def solve(
        self, form: Form, x: Array, rows: Array, entries: Array, gradient: Array, needed: Array
    ) -> Array:
        return _solve_member(self, form, x, rows, entries, gradient, needed)


def _is_zero(term: object) -> bool:
    return not jax.tree.leaves(term)


# One member at a time, and only those that need it: a batch never holds many factorisations.
@sequential_vmap
def _solve_member(
    system: NewtonSystem,
    form: Form,
    x: Array,
    rows: Array,
    entries: Array,
    gradient: Array,
    needed: Array,
) -> Array:
    def dense() -> Array:
        hessian = system.hessian
        if hessian is None:
            linear = jax.linearize(jax.grad(form.x.smooth.value), (x,))[1]
            hessian = dense_matrix(lambda d: linear((d,))[0], x)
        matrix = hessian + form.x.operators[0].gram_matrix(rows, x) + jnp.diag(entries.ravel())
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), gradient.ravel()).reshape(x.shape)

    def sparse() -> Array:
        def on_host() -> Array:
            matrix = SparseSystem.of(form.blocks(form.x)[0], rows, entries)
            return matrix.solve(gradient, jnp.ones((), x.dtype), refinements=2)

        return jax.lax.platform_dependent(cpu=on_host, default=lambda: jnp.zeros_like(x))

    return jax.lax.cond(needed, sparse if system.sparse else dense, lambda: jnp.zeros_like(x))
