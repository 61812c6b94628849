"""Functions of a tall matrix's singular values, with derivatives that survive repeated ones."""

import jax
import jax.numpy as jnp

from ..base import lapack
from ..base.batching import when
from ..base.pytrees import Array, Data, epsilon, full_precision, inner, ratio, safe_sqrt
from .eigen import eigh, map_eigenvalues
from .thresholds import kept_share


def _finite_part(matrix: Array) -> Array:
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


@jax.custom_jvp
@full_precision
def _polar_factor(tall: Array) -> Array:
    """U V' for the matrix U S V', which is a subgradient of the nuclear norm."""
    left, _, rows = lapack.thin_svd(tall)
    return left @ rows


@_polar_factor.defjvp
@full_precision
def _polar_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """It divides by sums of singular values, where the SVD's own rule has their differences."""
    left, values, rows = lapack.thin_svd(*primals)
    moved = tangents[0] @ rows.T
    within = left.T @ moved
    rotation = ratio(within - within.T, values[:, None] + values)
    return left @ rows, (left @ rotation + ratio(moved - left @ within, values)) @ rows


@jax.custom_jvp
def nuclear_norm(tall: Array) -> Array:
    """The sum of the singular values, or NaN unless the matrix is finite."""
    total = jnp.sum(lapack.singular_values(_finite_part(tall)))
    return jnp.where(jnp.isfinite(tall).all(), total, jnp.nan)


nuclear_norm.defjvps(lambda change, _, tall: inner(_polar_factor(_finite_part(tall)), change))


def _kept_share(squares: Array, threshold: Array) -> Array:
    return kept_share(safe_sqrt(squares), threshold)


def _gram(tall: Array) -> Array:
    return jnp.tensordot(tall, tall, (0, 0))


@jax.custom_jvp
def shrink_singular_values(tall: Array, threshold: Array) -> Array:
    """The matrix with each singular value lowered by `threshold`, but not below zero."""
    return shrunk_with_spectrum(tall, threshold)[0]


def is_drowned(threshold: Array, squares: Array) -> Array:
    """Whether the rounding of these squares of singular values hides the threshold."""
    return threshold**2 < epsilon(squares) ** 0.6 * jnp.max(squares)


def right_spectrum(tall: Array, by_svd: bool) -> tuple[Array, Array]:
    """The squared singular values, descending, and the right vectors. An SVD keeps more digits."""
    if by_svd:
        _, values, rows = lapack.thin_svd(_finite_part(tall))
        return values**2, rows.T
    squares, vectors = eigh(_gram(tall))
    return squares[::-1], vectors[:, ::-1]


def shrunk_with_spectrum(tall: Array, threshold: Array, margin: Data = 1) -> tuple[Array, ...]:
    """`shrink_singular_values`, with the eigenvalues and vectors of the Gram matrix.

    A `margin` brings the SVD on so much sooner.
    """

    def shrinker(squares: Array, vectors: Array) -> Array:
        return (vectors * _kept_share(squares, threshold)) @ vectors.T

    squares, vectors = eigh(_gram(tall))
    drowned, rough = is_drowned(threshold / margin, squares), shrinker(squares, vectors)
    found = when(drowned, lambda: shrinker(*right_spectrum(tall, by_svd=True)), rough)
    return tall @ found, squares, vectors


@shrink_singular_values.defjvp
@full_precision
def _through_gram_matrix(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def shrink(tall: Array, threshold: Array) -> Array:
        return tall @ map_eigenvalues(_kept_share, _gram(tall), threshold)

    return jax.jvp(shrink, primals, tangents)
