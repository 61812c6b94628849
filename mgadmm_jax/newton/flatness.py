"""Whether small residuals may be misleading, so that Newton's decrement must confirm a solution.

Along a direction of little curvature a tiny gradient can be worth much of the objective. Such
directions come from columns that are nearly parallel, and from losses that level off.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..admm.scaling import Scaling
from ..base import lapack
from ..base.batching import any_member, when
from ..base.device import may_be_sharded
from ..base.pytrees import (
    Array,
    Tree,
    diagonal_of,
    epsilon,
    largest,
    nodes_of,
    plus_diagonal,
    ratio,
)
from ..base.reductions import maxima, squares, sums
from ..base.tangents import symmetric_jacobian
from ..base.tracing import Traced
from ..linsys.dense import cholesky
from ..operators.dual import Adjoint
from ..operators.matrices import Dense, Matrix
from ..operators.spectrum import dense_matrix, probe
from ..operators.spreads import FAR_SPREAD, LEAST_ENTRIES, column_spreads
from ..problem.form import Block, Form
from ..prox.calculus import Conjugate
from ..smooth.function import TracedFunction
from ..smooth.losses import Loss
from ..smooth.quadratic import Quadratic
from .standard import Standard, Units

# The pivots of a scaled Hessian that are small but not zero, as powers of the machine precision.
SMALL_PIVOTS = 0.75, 0.36
DEPENDENT = 1.65  # The pivot below which a variable has no curvature of its own.
LARGEST_FACTORISED = 250


def may_level_off(form: Form) -> bool:
    terms = nodes_of((form.x, form.y), TracedFunction | Loss)
    return any(not getattr(term, "piecewise_quadratic", False) for term in terms)


def looks_collinear(form: Form) -> Array | None:
    """Whether a column is far from zero, or a small Hessian nearly singular. None without data."""
    limit = epsilon(form.c) ** FAR_SPREAD
    spreads = list(map(column_spreads, matrices_of((form.x, form.y))))
    signs = [(spread > 0) & (spread < limit) for spread in spreads]
    for block in form.blocks(form.x) + form.blocks(form.y):
        sharded = block.smooth.distributed or block.operator.distributed
        small = block.zeros.size <= LARGEST_FACTORISED and not sharded
        if small and block.smooth.traits.trusted and not block.smooth.traits.diagonal:
            hessian = block.own_curvature_matrix()
            signs.append(_small_pivots(hessian) < 1)
            if not nodes_of(block.smooth, Quadratic):
                signs.append(_is_barely_curved(block, hessian))
    return largest(*maxima(*(sign.astype(form.c.dtype) for sign in signs))) > 0 if signs else None


def _is_barely_curved(block: Block, hessian: Array) -> Array:
    """Whether a direction that the matrix F'F seems to ignore has curvature in a product with F."""
    diagonal = diagonal_of(hessian)
    diagonal, least = jnp.where(diagonal > 0, diagonal, 1), epsilon(hessian) ** SMALL_PIVOTS[0]
    lower = lapack.cholesky(plus_diagonal(hessian, least / 100 * diagonal))
    direction = probe(diagonal) * jax.lax.rsqrt(diagonal)
    for _ in range(2):  # inverse iteration
        direction = least * lapack.cholesky_solve(lower, diagonal * direction)
    product = block.own_curvature(direction.reshape(block.zeros.shape)).ravel()
    curvature = ratio(*sums(direction * product, squares(direction, diagonal)))
    return (curvature > epsilon(hessian) ** DEPENDENT) & (curvature < 10 * least)


def matrices_of(tree: Tree) -> list[Matrix]:
    """All matrices, with the real arrays that callables have captured. A vector is a column."""
    captured = [array for traced in nodes_of(tree, Traced) for array in traced.captured]
    tables = [
        a for a in captured if a.dtype.kind == "f" and a.ndim in (1, 2) and len(a) >= LEAST_ENTRIES
    ]
    return nodes_of(tree, Matrix) + [
        Dense(a.reshape(len(a), -1), may_be_sharded(a)) for a in tables
    ]


def decorrelated(problem: Standard, units: Units, u: Array) -> Units:
    """Units from the curvature that is left to a variable or a row once the others adjust.

    Beside a free intercept, that of a column far from zero is the centred column's. With the raw
    one, a kink in its coefficient would be too stiff to cross.
    """
    smooth = problem.form.blocks(problem.form.x)[0].smooth
    product = (
        smooth.majorize
        if smooth.traits.trusted
        else symmetric_jacobian(jax.grad(smooth.value), u)[1]
    )
    hessian = dense_matrix(product, u)
    diagonal = diagonal_of(hessian)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    ridge = epsilon(u) ** DEPENDENT * diagonal
    root = cholesky(hessian, ridge).sharp_inverse_root(lambda v: product(v) + ridge * v)
    # A variable that depends exactly on those before it is held fixed.
    root *= (root**2 @ ridge < 0.1)[:, None]

    def shares(plain: Array, adjusted: Array) -> Array:
        share = ratio(plain, adjusted, 1)
        return jnp.where(share < epsilon(u) ** SMALL_PIVOTS[1], share, 1)

    columns = units.columns * shares(1 / diagonal, jnp.sum(root**2, axis=0))
    if not units.rows.size:
        return dataclasses.replace(units, columns=columns)
    adjusted = jnp.sum(jax.vmap(problem.K.apply)(root) ** 2, axis=0)
    logs = jnp.log(shares(problem.K.row_squares(1 / diagonal), adjusted))
    rows = units.rows * jnp.exp(problem.h.supported_metric(logs, jnp.mean))
    return dataclasses.replace(units, rows=rows, columns=columns)


def equation_spacing(form: Form, scaling: Scaling, constant: bool = False) -> Array | None:
    """The least angle between a few equations, if it is small but not zero, and otherwise 1.

    A violation that is this much smaller than the tolerance can buy as much as any other. What
    comes from a `constant` matrix stays outside the branch, so that XLA takes it out of a loop.
    """
    A, rows, columns = form.x.operators[0], form.c.size, scaling.columns[0][0]
    equality_rows = form.y.prox.equality_rows() if form.y.is_slack else not form.y.shapes
    is_one_vector = form.c.ndim == len(form.x.shapes) == 1
    if isinstance(A, Adjoint) and isinstance(form.x.prox, Conjugate):  # the dual of a QP
        A, (rows,), columns = A.of, form.x.shapes[0], 1 / scaling.rows
        equality_rows, is_one_vector = form.x.prox.term.equality_rows(), True
    few = 1 < rows <= LARGEST_FACTORISED and is_one_vector
    if equality_rows is False or not (few and isinstance(A, Dense)) or A.distributed:
        return None
    everywhere = ~any_member(~jnp.broadcast_to(equality_rows, rows))

    def gram() -> Array:
        scaled = A.matrix * jax.lax.rsqrt(columns)
        return jnp.tensordot(scaled, scaled, (1, 1))

    known = gram() if constant else None

    def least_angle() -> Array:
        both = everywhere[:, None] & everywhere
        return jnp.sqrt(jnp.min(_small_pivots(both * (gram() if known is None else known))))

    return when(jnp.sum(everywhere) > 1, least_angle, jnp.ones((), form.c.dtype))


def _small_pivots(gram: Array) -> Array:
    """Relative to the diagonal, with 1 in place of all others."""
    least, most = (epsilon(gram) ** power for power in SMALL_PIVOTS)
    diagonal = diagonal_of(gram)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    lower = lapack.cholesky(plus_diagonal(gram, least / 100 * diagonal))
    pivots = diagonal_of(lower) ** 2 / diagonal
    return jnp.where((pivots > least) & (pivots < most), pivots, 1)
