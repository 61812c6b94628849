"""Functions of a symmetric matrix's eigenvalues, with derivatives that survive repeated ones."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..base.pytrees import Array, epsilon, max_norm

ScalarMap = Callable[[Array, Array], Array]


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def eigh(matrix: Array) -> tuple[Array, Array]:
    """An eigendecomposition that answers non-finite input with NaN: LAPACK may hang on it."""
    finite = jnp.isfinite(matrix)
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0), symmetrize_input=False)
    return jnp.where(finite.all(), values, jnp.nan), vectors


def recompose(values: Array, vectors: Array) -> Array:
    return symmetric_part((vectors * values) @ vectors.T)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(function: ScalarMap, matrix: Array, parameter: Array) -> Array:
    """U function(d, parameter) U' for a symmetric matrix U d U'."""
    values, vectors = eigh(matrix)
    mapped = function(values, parameter)
    return jnp.where(jnp.all(mapped == values), matrix, recompose(mapped, vectors))


@map_eigenvalues.defjvp
def _divided_differences(
    function: ScalarMap, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The Daleckii-Krein formula. JAX's own rule divides by the gaps between eigenvalues."""
    matrix, parameter = primals
    values, vectors = eigh(matrix)
    mapped, slopes = jax.jvp(lambda d: function(d, parameter), (values,), (jnp.ones_like(values),))
    drift = jax.jvp(lambda a: function(values, a), (parameter,), (tangents[1],))[1]
    gaps = values[:, None] - values
    nearness = epsilon(matrix) ** 0.5 * abs(values) + 10 * epsilon(matrix) * max_norm(values)
    apart = abs(gaps) > nearness[:, None] + nearness
    quotients = (mapped[:, None] - mapped) / jnp.where(apart, gaps, 1)
    weights = jnp.where(apart, quotients, (slopes[:, None] + slopes) / 2)
    rotated = weights * (vectors.T @ tangents[0] @ vectors) + jnp.diag(drift)
    return recompose(mapped, vectors), symmetric_part(vectors @ rotated @ vectors.T)


def log_determinant(matrix: Array) -> Array:
    """log det of a symmetric matrix, or NaN if it is not positive definite."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))))
