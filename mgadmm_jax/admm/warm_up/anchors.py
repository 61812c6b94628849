"""Points about which the prox of -log det is expanded, for one matrix or a stack.

Far from the solution an anchor comes from an eigendecomposition in float32. Near it the
eigenvectors are kept, and X = inverse(Z) makes the anchor exact. A matrix of a stack that need only
be PSD has no such inverse, and is decomposed in float64 then.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Array, Data, Tree, pytree, ratio
from ...problem.form import Form
from ...prox.eigen import definite_inverse, eigh, on_each, symmetric_part
from ...prox.roots import positive_root
from ...prox.spectral import StackedLogDet

LOW_RANK = 0.25


@pytree
class Anchor:
    Z: Array
    X: Array
    rows: Array  # eigenvectors of this Z or of an earlier one, in float32
    values: Array  # of Z
    duals: Array  # the eigenvalues of X


def with_log_det(form: Form, tree: Tree) -> Tree:
    """Those matrices of a stack that have the term."""
    term: Any = form.y.prox
    return jax.tree.map(lambda a: a[: term.barriers], tree) if _is_mixed(form) else tree


def _is_mixed(form: Form) -> bool:
    return isinstance(form.y.prox, StackedLogDet) and form.y.prox.barriers < len(form.c)


def _decomposed(point: Anchor, sigma: Array, weights: Data, dtype: Any) -> Anchor:
    """By the prox of -log det with these weights, in this precision."""
    u = symmetric_part(point.Z - point.X / sigma)
    (spectrum, vectors), step = eigh(u.astype(dtype)), (weights / sigma).astype(dtype)
    values, duals, rows = positive_root(spectrum, step), positive_root(-spectrum, step), vectors.mT
    Z = _recomposed(rows, values).astype(u.dtype)
    coarse = (part.astype(np.float32) for part in (rows, values, sigma * duals))
    return Anchor(Z, sigma * (Z - u), *coarse)


@on_each
def _recomposed(rows: Array, values: Array) -> Array:
    return jnp.tensordot(rows * values[:, None], rows, (0, 0))


def far_anchor(form: Form, point: Anchor, sigma: Array) -> Anchor:
    term: Any = form.y.prox
    weights = term.weights(form.c)[:, None] if _is_mixed(form) else 1
    return _decomposed(point, sigma, weights, np.float32)


def near_anchor(form: Form, point: Anchor, sigma: Array) -> Anchor:
    kept = with_log_det(form, point)
    Z = symmetric_part(kept.Z)
    kept = dataclasses.replace(kept, Z=Z, X=definite_inverse(Z))
    if not _is_mixed(form):
        return kept
    rest = _decomposed(jax.tree.map(lambda a: a[len(Z) :], point), sigma, 0, Z.dtype)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, rest)


def shares_at(at: Anchor, sigma: Array) -> Array:
    """The divided differences of the prox."""
    Z, X = (a[..., None] + a[..., None, :] for a in (at.values, at.duals))
    return ratio(Z, Z + X / sigma.astype(np.float32))


def _weighted_in_basis(rows: Array, shares: Array, matrix: Array) -> Array:
    """The matrix, with its entries in the orthonormal basis of `rows` multiplied by `shares`."""
    return jnp.tensordot(rows, (shares * (rows @ matrix @ rows.T)) @ rows, (0, 0))


def _weighted_but_for(count: int, rows: Array, shares: Array, matrix: Array) -> Array:
    """The same for less, if the shares are 1 outside their first `count` rows and columns."""
    lost = (1 - shares[:count]) * jnp.where(jnp.arange(len(rows)) < count, 0.5, 1).astype(
        rows.dtype
    )
    half = jnp.tensordot(rows[:count], (lost * (rows[:count] @ matrix @ rows.T)) @ rows, (0, 0))
    return matrix - half - half.T


def response(form: Form, at: Anchor, shares: Array, u: Array, unrolled: bool) -> Array:
    """The change in Z. One matrix at a time is faster than a batched product."""
    if u.ndim == 2:
        return _weighted_in_basis(at.rows, shares, u)
    if unrolled or not _is_mixed(form):
        return jax.lax.map(lambda parts: _weighted_in_basis(*parts), (at.rows, shares, u))
    rank = int(LOW_RANK * u.shape[-1])  # The last matrix's multiplier often has no more.
    *others, last = zip(at.rows, shares, u, strict=True)
    cheaper = functools.partial(_weighted_but_for, rank)
    moved = jax.lax.cond(at.duals[-1, rank] == 0, cheaper, _weighted_in_basis, *last)
    return jnp.stack([*(_weighted_in_basis(*parts) for parts in others), moved])
