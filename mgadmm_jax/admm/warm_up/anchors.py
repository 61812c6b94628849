"""Points about which the prox of -log det is expanded, for one matrix or a stack.

Far from the solution an anchor comes from an eigendecomposition in float32. Near it the
eigenvectors are kept, and X = inverse(Z) makes the anchor exact. A matrix of a stack that need only
be PSD has no such inverse, and is decomposed in float64 then.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...base.pytrees import Array, Data, Tree, pytree, ratio
from ...problem.form import Form
from ...prox.eigen import definite_inverse, eigh, on_each, symmetric_part
from ...prox.roots import positive_root
from ...prox.spectral import StackedLogDet


@pytree
class Anchor:
    Z: Array
    X: Array
    rows: Array  # eigenvectors of this Z or of an earlier one, in float32
    values: Array  # of Z
    duals: Array  # the eigenvalues of X


def with_log_det(form: Form, tree: Tree) -> Tree:
    """The matrices of a stack that have the term -log det."""
    term: Any = form.y.prox
    return jax.tree.map(lambda a: a[: term.barriers], tree) if _is_mixed(form) else tree


def _is_mixed(form: Form) -> bool:
    return isinstance(form.y.prox, StackedLogDet) and form.y.prox.barriers < len(form.c)


def _decomposed(point: Anchor, sigma: Array, weights: Data, dtype: Any) -> Anchor:
    """The anchor from the prox of -log det with these weights, in this precision."""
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


def response(at: Anchor, shares: Array, u: Array) -> Array:
    """The change in Z for this change in u. One matrix at a time beats a batched product."""
    if u.ndim == 2:
        return _weighted_in_basis(at.rows, shares, u)
    return jax.lax.map(lambda parts: _weighted_in_basis(*parts), (at.rows, shares, u))
