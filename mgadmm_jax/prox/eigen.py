"""Functions of a symmetric matrix's eigenvalues, with derivatives that survive repeated ones."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..base import lapack
from ..base.pytrees import Array, diagonal_of, epsilon, full_precision, max_norm

T = TypeVar("T")
ScalarMap = Callable[[Array, Array], Array]


def on_each(function: Callable[..., T]) -> Callable[..., T]:
    """A function of a matrix, which then also takes a stack of them in all its arguments."""

    @functools.wraps(function)
    def wrapped(matrix: Array, *rest: Array) -> T:
        return (function if matrix.ndim == 2 else jax.vmap(function))(matrix, *rest)

    return wrapped


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a matrix, or of each in a stack."""
    return on_each(lapack.eigh)(matrix)


@eigh.defjvp
@full_precision
def _perturbed(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """First-order perturbation theory, which needs distinct eigenvalues."""
    values, vectors = eigh(*primals)
    rotated = vectors.mT @ tangents[0] @ vectors
    own = np.eye(values.shape[-1], dtype=values.dtype)
    turns = 1 / (values[..., None, :] - values[..., None] + own) - own
    return (values, vectors), (diagonal_of(rotated), vectors @ (turns * rotated))


def recompose(values: Array, vectors: Array) -> Array:
    rows = vectors.T
    return symmetric_part(jnp.tensordot(rows * values[:, None], rows, (0, 0)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(function: ScalarMap, matrix: Array, parameter: Array) -> Array:
    """U function(d, parameter) U' for a symmetric matrix U d U'."""
    return mapped_with_spectrum(function, matrix, parameter)[0]


def mapped_with_spectrum(function: ScalarMap, matrix: Array, parameter: Array) -> tuple[Array, ...]:
    """`map_eigenvalues`, with d and U."""
    values, vectors = eigh(matrix)
    mapped = function(values, parameter)
    return jnp.where(jnp.all(mapped == values), matrix, recompose(mapped, vectors)), values, vectors


def divided_differences(function: ScalarMap, values: Array, parameter: Array) -> Array:
    """(f(d_i) - f(d_j)) / (d_i - d_j), or the mean slope where the two are too close for that."""
    mapped, slopes = jax.jvp(lambda d: function(d, parameter), (values,), (jnp.ones_like(values),))
    gaps = values[:, None] - values
    nearness = epsilon(values) ** 0.5 * abs(values) + 10 * epsilon(values) * max_norm(values)
    apart = abs(gaps) > nearness[:, None] + nearness
    quotients = (mapped[:, None] - mapped) / jnp.where(apart, gaps, 1)
    return jnp.where(apart, quotients, (slopes[:, None] + slopes) / 2)


@map_eigenvalues.defjvp
@full_precision
def _daleckii_krein(
    function: ScalarMap, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """JAX's own rule for eigenvectors divides by the gaps between eigenvalues."""
    matrix, parameter = primals
    values, vectors = eigh(matrix)
    mapped, drift = jax.jvp(lambda a: function(values, a), (parameter,), (tangents[1],))
    weights = divided_differences(function, values, parameter)
    # Fused into the products of a batch, these meet a fault in the GPU compiler of JAX 0.10.2.
    stored = jax.lax.optimization_barrier
    rotated = stored(weights * (vectors.T @ stored(tangents[0]) @ vectors) + jnp.diag(drift))
    return recompose(mapped, vectors), symmetric_part(vectors @ rotated @ vectors.T)


def _log_determinant(matrix: Array) -> Array:
    # Without the transpose, XLA adds two kernels to each step of a graphical lasso on a GPU.
    return 2 * jnp.sum(jnp.log(diagonal_of(lapack.cholesky(symmetric_part(matrix).T))))


def _inverse(matrix: Array) -> Array:
    root = lapack.forward_solve(lapack.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype))
    return jnp.tensordot(root, root, (0, 0))


@jax.custom_jvp
def log_determinant(matrix: Array) -> Array:
    """log det of a symmetric matrix, or the sum over a stack. NaN unless positive definite."""
    return jnp.sum(on_each(_log_determinant)(matrix))


@jax.custom_jvp
@full_precision
def definite_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix or of each in a stack. NaN unless positive definite."""
    return on_each(_inverse)(matrix)


log_determinant.defjvps(
    full_precision(lambda dM, _, M: jnp.vdot(definite_inverse(symmetric_part(M)), dM))
)
definite_inverse.defjvps(
    full_precision(lambda dM, inverse, _: -inverse @ symmetric_part(dM) @ inverse)
)
